__everfs_prompt() {
    emulate -L zsh
    setopt no_auto_pushd
    local verdict=0 said previous=$OLDPWD
    said=$(exec everfs prompt -- "$PWD" 2>/dev/null) || verdict=$?
    if ((verdict == 10)) && builtin cd -q -- "$PWD" 2>/dev/null; then
        OLDPWD=$previous
    fi
    if [[ -n $said && $said != "${__everfs_said-}" ]]; then
        print -ru2 -- "$said"
    fi
    typeset -g __everfs_said=$said
}
# First, so that what else makes the prompt sees the directory through the mount.
typeset -ga precmd_functions
precmd_functions=(__everfs_prompt ${precmd_functions:#__everfs_prompt})
