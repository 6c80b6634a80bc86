# shellcheck shell=bash
__everfs_prompt() {
    local last=$? verdict=0 said previous=${OLDPWD-}
    said=$(exec everfs prompt -- "$PWD" 2>/dev/null) || verdict=$?
    if ((verdict == 10)) && builtin cd -- "$PWD" 2>/dev/null; then
        OLDPWD=$previous
    fi
    if [[ $said && $said != "${__everfs_said-}" ]]; then
        printf '%s\n' "$said" >&2
    fi
    __everfs_said=$said
    return "$last"
}
# First, so that what else makes the prompt sees the directory through the mount.
if [[ ${PROMPT_COMMAND[*]-} != *__everfs_prompt* ]]; then
    PROMPT_COMMAND=__everfs_prompt${PROMPT_COMMAND:+$'\n'$PROMPT_COMMAND}
fi
