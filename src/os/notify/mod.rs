//! Being told of changes in directories, by fanotify or by inotify.

mod fanotify;
mod inotify;

use std::os::fd::OwnedFd;

use rustix::event::{EventfdFlags, PollFd, PollFlags};
use rustix::io::{Errno, Result};
use smallvec::SmallVec;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mechanism {
    /// It tells this process's changes from those of others.
    Fanotify,
    Inotify,
}

impl Mechanism {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Fanotify => "fanotify",
            Self::Inotify => "inotify",
        }
    }
}

/// How events name their directory.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct DirKey(SmallVec<[u8; 32]>);

/// Whose change an event reports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Author {
    ThisProcess,
    /// Only root is told which.
    Another {
        pid: Option<u32>,
    },
    Unknown,
}

/// What happened. The kernel merges events, so it may be several things, in any order.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Happened {
    /// The name was made, or something was moved to it.
    pub arrived: bool,
    pub deleted: bool,
    pub moved_away: bool,
    pub written: bool,
    /// A descriptor or a mapping that allowed writing was given up.
    pub closed: bool,
    /// The watched directory itself is gone.
    pub watch_ended: bool,
}

impl Happened {
    pub(crate) fn add(&mut self, other: Self) {
        self.arrived |= other.arrived;
        self.deleted |= other.deleted;
        self.moved_away |= other.moved_away;
        self.written |= other.written;
        self.closed |= other.closed;
        self.watch_ended |= other.watch_ended;
    }

    /// Whether the name may now lead to something else.
    pub(crate) fn changes_name(self) -> bool {
        self.arrived || self.deleted || self.moved_away
    }
}

pub(crate) struct DirEvent<'a> {
    pub dir: DirKey,
    /// Empty for the directory itself.
    pub name: &'a [u8],
    pub happened: Happened,
    pub author: Author,
}

pub(crate) enum Notification<'a> {
    Event(DirEvent<'a>),
    /// The queue was full, or held something that is not understood.
    Lost,
}

/// The kernel's queue of events for the directories that were added to it.
pub(crate) struct EventQueue {
    mechanism: Mechanism,
    queue: OwnedFd,
    retired: OwnedFd,
}

impl EventQueue {
    pub(crate) fn open(mechanism: Mechanism) -> Result<Self> {
        let queue = match mechanism {
            Mechanism::Fanotify => fanotify::open()?,
            Mechanism::Inotify => inotify::open()?,
        };
        Ok(Self { mechanism, queue, retired: rustix::event::eventfd(0, EventfdFlags::CLOEXEC)? })
    }

    pub(crate) fn mechanism(&self) -> Mechanism {
        self.mechanism
    }

    /// Reports changes to `dir` and to what is directly in it, until it is deleted. Adding it again does no harm.
    pub(crate) fn add(&self, dir: &OwnedFd) -> Result<DirKey> {
        match self.mechanism {
            Mechanism::Fanotify => fanotify::add(&self.queue, dir),
            Mechanism::Inotify => inotify::add(&self.queue, dir),
        }
    }

    /// Gives `take` every event that was queued before this call, and never waits.
    pub(crate) fn drain(&self, take: &mut dyn FnMut(Notification<'_>)) {
        // Far more than a queue holds. It ends the call even if events come faster than they are read.
        const MOST_READS: usize = 4096;
        let mut buffer = [0; 16 << 10];
        for _ in 0..MOST_READS {
            let parsed = match rustix::io::read(&self.queue, &mut buffer) {
                Err(Errno::AGAIN) => return,
                Err(Errno::INTR) => continue,
                Err(_) => None,
                Ok(length) if self.mechanism == Mechanism::Fanotify => fanotify::parse(&buffer[..length], take),
                Ok(length) => inotify::parse(&buffer[..length], take),
            };
            if parsed.is_none() {
                break;
            }
        }
        take(Notification::Lost);
    }

    /// Sleeps until there may be events. Returns `false` once the queue is retired.
    pub(crate) fn wait(&self) -> bool {
        let mut both = [PollFd::new(&self.queue, PollFlags::IN), PollFd::new(&self.retired, PollFlags::IN)];
        let _ = rustix::event::poll(&mut both, None);
        both[1].revents().is_empty()
    }

    pub(crate) fn retire(&self) {
        let _ = rustix::io::write(&self.retired, &1u64.to_ne_bytes());
    }
}

/// The `N` bytes at `offset`.
fn bytes_at<const N: usize>(bytes: &[u8], offset: usize) -> Option<[u8; N]> {
    bytes.get(offset..)?.first_chunk().copied()
}

fn until_nul(bytes: &[u8]) -> &[u8] {
    bytes.split(|&byte| byte == 0).next().unwrap_or_default()
}
