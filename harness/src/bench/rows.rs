//! What is measured, against what, and the target for each.

#[derive(Clone, Copy, PartialEq)]
pub enum Unit {
    Microseconds,
    Bytes,
}

pub struct Row {
    /// With underscores, it names the function in trials.sh.
    pub name: &'static str,
    pub title: &'static str,
    /// One trial for each in every round.
    pub trials: &'static [&'static str],
    pub subject: &'static str,
    /// Without one, the target is the subject's own value.
    pub baseline: Option<&'static str>,
    pub target: f64,
    pub unit: Unit,
    /// What requests are counted per, where that is not a file of the tree.
    pub per: Option<(usize, &'static str)>,
}

const fn filesystems(name: &'static str, title: &'static str, baseline: &'static str, target: f64) -> Row {
    let trials = &["disk", "bindfs", "fuse-overlayfs", "everfs"];
    Row {
        name,
        title,
        trials,
        subject: "everfs",
        baseline: Some(baseline),
        target,
        unit: Unit::Microseconds,
        per: None,
    }
}

const fn pair(name: &'static str, title: &'static str, trials: &'static [&'static str; 2], target: f64) -> Row {
    Row { trials, subject: trials[1], ..filesystems(name, title, trials[0], target) }
}

pub const ROWS: &[Row] = &[
    filesystems("untar", "untar", "fuse-overlayfs", 0.6),
    filesystems("rm", "rm -rf", "fuse-overlayfs", 0.6),
    Row { per: Some((16384, "write")), ..filesystems("small-writes", "64 MB in 4 kB writes", "fuse-overlayfs", 0.6) },
    Row { per: Some((256, "write")), ..filesystems("large-writes", "256 MB in 1 MB writes", "fuse-overlayfs", 1.5) },
    filesystems("stat", "warm stat walk", "disk", 1.5),
    filesystems("grep", "warm grep -r", "disk", 1.5),
    filesystems("git-status", "warm git status", "disk", 1.5),
    Row { per: Some((1, "build")), ..filesystems("build", "clean build of aho-corasick", "disk", 1.15) },
    pair("first-mount", "first mount", &["git", "everfs"], 1.5),
    Row { trials: &["everfs"], ..pair("sync", "sync after the untar", &["untar", "sync"], 2.0) },
    pair("git-cold", "Git mount, cold grep -r", &["git-worktree", "everfs"], 1.5),
    pair("git-warm", "Git mount, warm grep -r", &["disk", "everfs"], 1.3),
    Row { trials: &["everfs"], ..pair("pijul-save", "CPU time per save", &["100th", "5000th"], 2.0) },
    pair("history-mount", "mount, by opcodes", &["100k", "1M"], 2.0),
    pair("history-show", "show, by opcodes", &["100k", "1M"], 2.0),
    pair("history-log", "log PATH, by opcodes", &["100k", "1M"], 2.0),
    pair("import-time", "import time, by files", &["1x", "10x"], 12.0),
    Row { unit: Unit::Bytes, ..pair("import-memory", "import peak memory, by files", &["1x", "10x"], 12.0) },
    Row {
        trials: &["everfs"],
        baseline: None,
        unit: Unit::Bytes,
        ..filesystems("inode-memory", "memory per known inode", "", 1000.0)
    },
];
