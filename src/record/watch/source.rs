//! Which mechanism reports changes, and why it is not a better one.

use std::sync::Arc;

use rustix::io::Errno;

use crate::Error;
use crate::beneath::Root;
use crate::os::notify::{EventQueue, Mechanism};

/// `inotify` or `none` rules out what is better.
const VARIABLE: &str = "EVERFS_WATCH";

#[derive(Default)]
pub(super) struct WatchSource {
    queue: Option<Arc<EventQueue>>,
    obstacles: Vec<String>,
}

impl WatchSource {
    pub(super) fn best_for(root: &Root) -> Self {
        let mut this = Self::default();
        if let Some(disk) = root.filesystem().shared_name() {
            this.obstacles.push(format!("the directory is on {disk}, which can change without notice"));
            return this;
        }
        match std::env::var(VARIABLE).as_deref() {
            Ok("none") => this.obstacles.push(format!("{VARIABLE} is none")),
            Ok("inotify") => {
                this.obstacles.push(format!("{VARIABLE} is inotify"));
                this.open(Mechanism::Inotify);
            }
            _ => this.open(Mechanism::Fanotify),
        }
        this
    }

    pub(super) fn is_untried(&self) -> bool {
        self.queue.is_none() && self.obstacles.is_empty()
    }

    pub(super) fn queue(&self) -> Option<&Arc<EventQueue>> {
        self.queue.as_ref()
    }

    pub(super) fn obstacles(&self) -> Option<String> {
        (!self.obstacles.is_empty()).then(|| self.obstacles.join("; "))
    }

    /// The present mechanism has refused a directory.
    pub(super) fn fall_back(&mut self, errno: Errno) {
        if let Some(queue) = self.queue.take() {
            queue.retire();
            self.give_up(queue.mechanism(), errno);
        }
    }

    fn open(&mut self, mechanism: Mechanism) {
        match EventQueue::open(mechanism) {
            Ok(queue) => self.queue = Some(Arc::new(queue)),
            Err(errno) => self.give_up(mechanism, errno),
        }
    }

    fn give_up(&mut self, mechanism: Mechanism, errno: Errno) {
        self.obstacles.push(explain(mechanism, errno));
        if mechanism == Mechanism::Fanotify {
            self.open(Mechanism::Inotify);
        }
    }
}

fn explain(mechanism: Mechanism, errno: Errno) -> String {
    let name = mechanism.name();
    match (mechanism, errno) {
        (Mechanism::Fanotify, Errno::NOSPC) => "the limit fs.fanotify.max_user_marks is reached".into(),
        (Mechanism::Fanotify, Errno::MFILE) => "the limit fs.fanotify.max_user_groups is reached".into(),
        (Mechanism::Inotify, Errno::NOSPC) => "the limit fs.inotify.max_user_watches is reached".into(),
        (Mechanism::Inotify, Errno::MFILE) => "the limit fs.inotify.max_user_instances is reached".into(),
        (_, Errno::PERM | Errno::NOSYS | Errno::INVAL) => format!("this kernel or container does not allow {name}"),
        (_, Errno::XDEV | Errno::NODEV | Errno::OPNOTSUPP) => format!("{name} does not work on this filesystem"),
        _ => format!("{name} failed: {}", Error::from(errno)),
    }
}
