//! One random workload, on both sides.

use std::collections::BTreeMap;
use std::fmt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use everfs_testkit::tree::{self, Found};
use everfs_testkit::{Sandbox, Tree, text};

use super::actor::{Actor, OTHER, OWNER, ROOT, User};
use super::call::{Call, Repertoire};
use super::subject::{PLAIN, Subject};
use super::worker::SUCCESS;
use crate::{Result, ensure};

/// A longer walk mostly ends in a tree on which every call fails.
const CALLS: usize = 150;
/// A time before this was given by a call, and any other by the clock.
const GIVEN_TIMES: i64 = 1_000_000;

pub(super) struct Round {
    pub seed: u64,
    pub repertoire: Repertoire,
}

/// One user on both sides.
struct Pair {
    user: User,
    on_disk: Actor,
    on_mount: Actor,
}

impl Round {
    /// Of its directory on either side.
    pub(super) fn name(&self) -> String {
        format!("seed-{}", self.seed)
    }

    pub(super) fn play(&self, sandbox: &Sandbox, subject: Subject, tally: &mut Tally) -> Result<()> {
        let repertoire = self.repertoire;
        let users: &[User] = if rustix::process::geteuid().is_root() { &[ROOT, OWNER, OTHER] } else { &[OWNER] };
        let mut pairs = Vec::new();
        for &user in users {
            let start = |side: &str| Actor::start(sandbox, user, &sandbox.path(side).join(self.name()), repertoire);
            pairs.push(Pair { user, on_disk: start(PLAIN)?, on_mount: start(subject.mountpoint())? });
        }

        let mut random = fastrand::Rng::with_seed(self.seed);
        let mut transcript = format!("with seed {}, after these calls:\n", self.seed);
        for _ in 0..CALLS {
            let pair = &mut pairs[random.usize(..users.len())];
            let seed = random.u64(..);
            let expected = pair.on_disk.call(seed)?;
            let actual = pair.on_mount.call(seed)?;
            let has_succeeded = expected.starts_with(SUCCESS);
            tally.count(pair.user, has_succeeded);
            if has_succeeded || expected != actual {
                transcript += &format!("{}: {:?}\n", pair.user.name, Call::from_seed(seed, repertoire));
            }
            if let Some(diff) = text::diff("result", &expected, &actual) {
                return Err(format!("{transcript}{diff}").into());
            }
            self.compare_trees(sandbox, subject).map_err(|diff| format!("{transcript}{diff}"))?;
        }
        Ok(())
    }

    pub(super) fn compare_trees(&self, sandbox: &Sandbox, subject: Subject) -> Result<()> {
        let plain = sandbox.path(PLAIN).join(self.name());
        let mounted = sandbox.path(subject.mountpoint()).join(self.name());
        Tree::read(&mounted)?.compare(&Tree::read(&plain)?, "tree")?;
        match text::diff("links and times", &self.links_and_times(&plain)?, &self.links_and_times(&mounted)?) {
            Some(diff) => Err(diff.into()),
            None => Ok(()),
        }
    }

    /// What a [`Tree`] leaves out. Disks count the links of a directory in different ways.
    fn links_and_times(&self, root: &Path) -> Result<String> {
        let mut lines = String::new();
        for Found { path, metadata } in tree::walk(root, &[])? {
            // A network disk changes a directory again when a file that was deleted from it is closed.
            if metadata.is_dir() && !self.repertoire.local_disk {
                continue;
            }
            let links = if metadata.is_dir() { String::new() } else { format!(" links {}", metadata.nlink()) };
            let time = if metadata.mtime() < GIVEN_TIMES { metadata.mtime().to_string() } else { "lately".into() };
            lines += &format!("{}{links} modified {time}\n", path.display());
        }
        Ok(lines)
    }
}

#[derive(Default)]
struct Outcomes {
    succeeded: usize,
    failed: usize,
}

/// By user.
#[derive(Default)]
pub(super) struct Tally(BTreeMap<&'static str, Outcomes>);

impl Tally {
    fn count(&mut self, user: User, has_succeeded: bool) {
        let outcomes = self.0.entry(user.name).or_default();
        if has_succeeded {
            outcomes.succeeded += 1;
        } else {
            outcomes.failed += 1;
        }
    }

    /// Two sides that both keep a user out would agree on everything.
    pub(super) fn check(&self) -> Result<()> {
        for (user, outcomes) in &self.0 {
            ensure!(outcomes.succeeded > 0, "no call by {user} succeeded, so nothing was shown");
        }
        Ok(())
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let describe = |(user, Outcomes { succeeded, failed }): (_, &Outcomes)| {
            format!("{succeeded} results and {failed} errors for {user}")
        };
        write!(f, "the same {}", self.0.iter().map(describe).collect::<Vec<_>>().join(", "))
    }
}
