function __everfs_prompt --on-event fish_prompt
    # Without everfs, fish would complain at every prompt.
    command -q everfs; or return 0
    set -l said (command everfs prompt -- $PWD 2>/dev/null)
    if test $status -eq 10
        builtin cd $PWD 2>/dev/null
    end
    if test -n "$said"; and test "$said" != "$__everfs_said"
        printf '%s\n' $said >&2
    end
    set -g __everfs_said $said
end
