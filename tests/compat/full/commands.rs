//! What is done with the site that `record.sh` makes. Each line is bash, and `!` marks one that must fail.

/// None of the first part adds to history, so even its seqs and times must be the same.
pub(crate) const READINGS: &str = "
    everfs list
    everfs list --json
    everfs -C d status
    everfs -C d status --json
    everfs -C d log
    everfs -C d log --json
    everfs -C d log papers/old
    everfs -C d log --deleted
    everfs -C d log --deleted --json
    everfs -C d log --since middle -n 2 --json
    everfs -C d ops
    everfs -C d ops --json
    everfs -C d mark --list
    everfs -C d mark --list --json
    everfs -C d undo --list
    everfs -C d diff
    everfs -C d diff --from early --to middle
    everfs -C d diff --from early --stat
    everfs -C d show secret --at early
    everfs -C d show link
    everfs -C d show long --at middle | cksum
    ! everfs -C d show nothing
    ! everfs -C d show notes --at nowhen
    everfs -C d verify
    everfs -C d restore --at early --dry-run
    everfs -C d restore --at early --dry-run --json
    everfs -C d undo 1 --dry-run
    everfs -C d undo 1 --dry-run --json
    ! everfs -C d undo 2
    everfs -C d undo 1
    cat d/list d/papers/old; ls -b d

    everfs workspace w
    everfs -C w status
    everfs -C w status --json
    everfs -C w diff
    everfs -C w diff --stat
    git -C w status --porcelain --ignored
    everfs -C w discard --yes
    cat w/README; ls w
    everfs unmount w

    everfs workspace p
    everfs -C p status --json
    everfs -C p diff
    cat p/secret; ls -b p
    everfs unmount p";

/// Commands that talk to one daemon. The first line mounts.
///
/// The quick form also sends a line's requests without running the line. So a line that talks does
/// nothing else, and no reply depends on what an earlier command did in its own process.
pub(crate) fn conversation(name: &str) -> &'static str {
    match name {
        "record" => RECORD,
        "git" => GIT,
        "workspace" => WORKSPACE,
        "past-workspace" => PAST_WORKSPACE,
        other => panic!("there is no conversation {other}"),
    }
}

pub(crate) const CONVERSATIONS: [&str; 4] = ["record", "git", "workspace", "past-workspace"];

/// A run's leader sends its last request after the command has returned. `cat` waits for it.
const RECORD: &str = "
    everfs mount d
    echo three >> d/notes
    everfs sync d
    everfs list --json
    everfs -C d status
    everfs -C d status --json
    everfs -C d log notes --json
    everfs -C d mark one
    everfs -C d mark two --json
    ! everfs -C d mark one
    ! everfs -C d mark 10m
    everfs -C d mark one --delete
    ! everfs -C d mark one --delete
    everfs -C d mark --list
    everfs -C d run -- touch touched 9>&1 | cat
    ! everfs -C d run -- false 9>&1 | cat
    everfs -C d undo 3
    everfs -C d restore notes --at early --json
    ! everfs -C d forget notes --yes
    ! everfs -C d forget nothing --yes
    everfs -C d forget secret --yes | cut -d: -f1
    everfs -C d prune --max-size 1G
    everfs -C d prune --before middle
    everfs -C d verify
    everfs -C d verify --repair
    ! everfs -C d commit -m no
    ! everfs upgrade d --binary nowhere
    everfs upgrade d
    everfs upgrade d --json
    ! cd d; everfs unmount || exit
    everfs unmount d";

const GIT: &str = "
    everfs git --repo r --mountpoint m
    git -C r branch later v1
    everfs sync m
    cat m/branches/later/README
    everfs list --json
    everfs -C m status
    everfs -C m status --json
    ! everfs -C m log
    ! everfs -C m discard --yes
    ! everfs upgrade m --binary nowhere
    everfs upgrade m --json
    ! cd m; everfs unmount || exit
    everfs unmount m";

const WORKSPACE: &str = "
    everfs workspace w
    everfs sync w
    everfs list --json
    everfs -C w status
    everfs -C w status --json
    everfs -C w diff
    everfs -C w discard --yes
    echo four > w/README
    everfs -C w commit -m four --branch work
    everfs -C w status --json
    git -C w symbolic-ref HEAD refs/heads/unborn
    ! everfs -C w discard --yes
    ! everfs -C w mark no
    ! everfs upgrade w --binary nowhere
    everfs upgrade w --json
    ! cd w; everfs unmount || exit
    everfs unmount w";

const PAST_WORKSPACE: &str = "
    everfs workspace p
    everfs -C p status --json
    everfs -C p diff
    ! everfs -C p commit -m past
    everfs -C p commit -m past --repo ../r --branch past
    everfs -C p discard --yes
    everfs upgrade p --json
    everfs unmount p";

/// Every request that the release has.
pub(crate) const REQUESTS: [&str; 20] = [
    "AwaitExit",
    "Mode",
    "Service.Changes",
    "Service.Checkpoint",
    "Service.Committed",
    "Service.Describe",
    "Service.Discard",
    "Service.Flush",
    "Service.Forget",
    "Service.Locate",
    "Service.Mark",
    "Service.Prune",
    "Service.RunEnd",
    "Service.RunGone",
    "Service.RunStart",
    "Service.Unmark",
    "Service.Verify",
    "Status",
    "Sync",
    "Upgrade",
];
