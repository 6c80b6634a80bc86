//! Notices that refs have changed, so that the kernel need not wait for its entries to expire.

use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};

use super::Repository;

pub(crate) struct Watcher {
    /// `None` where inotify cannot be had. `--ref-ttl` then does the work alone.
    inotify: Option<OwnedFd>,
    repository: Repository,
    /// The watches on Git directories, where most changes are not about refs.
    git_dir_watches: Vec<i32>,
}

fn start_inotify() -> Option<OwnedFd> {
    match inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK) {
        Ok(inotify) => Some(inotify),
        Err(error) => {
            tracing::warn!("cannot watch refs ({error}); --ref-ttl applies");
            None
        }
    }
}

fn watch(inotify: &OwnedFd, dir: &Path) -> Option<i32> {
    let changes = WatchFlags::CREATE | WatchFlags::DELETE | WatchFlags::MOVE | WatchFlags::CLOSE_WRITE;
    inotify::add_watch(inotify, dir, changes | WatchFlags::ONLYDIR).ok()
}

fn watch_tree(inotify: &OwnedFd, dir: &Path) {
    watch(inotify, dir);
    let Ok(entries) = std::fs::read_dir(dir) else { return };
    for entry in entries.flatten() {
        if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
            watch_tree(inotify, &entry.path());
        }
    }
}

impl Watcher {
    /// `inotify` is the previous binary's, if there was one.
    pub(crate) fn new(repository: Repository, inotify: Option<OwnedFd>) -> Self {
        let inotify = inotify.or_else(start_inotify);
        Self { inotify, repository, git_dir_watches: Vec::new() }
    }

    pub(crate) fn descriptor(&self) -> Option<&OwnedFd> {
        self.inotify.as_ref()
    }

    /// Watches every directory that holds refs now.
    pub(crate) fn arm(&mut self) {
        let Some(inotify) = &self.inotify else { return };
        let Repository { git_dir, common_dir, .. } = &self.repository;
        self.git_dir_watches = [git_dir, common_dir].iter().filter_map(|dir| watch(inotify, dir)).collect();
        for dir in [common_dir.join("refs"), common_dir.join("reftable"), git_dir.join("reftable")] {
            watch_tree(inotify, &dir);
        }
    }

    /// Sleeps until something happens or `timeout` passes, and returns whether refs may have changed.
    pub(crate) fn wait(&mut self, timeout: Duration) -> bool {
        let Some(inotify) = &self.inotify else {
            std::thread::sleep(timeout);
            return false;
        };
        let timeout = Timespec::try_from(timeout).ok();
        let _ = rustix::event::poll(&mut [PollFd::new(inotify, PollFlags::IN)], timeout.as_ref());

        let mut buffer = [MaybeUninit::uninit(); 4096];
        let mut events = inotify::Reader::new(inotify, &mut buffer);
        let mut changed = false;
        let mut may_have_new_dirs = false;
        while let Ok(event) = events.next() {
            if !self.is_about_refs(&event) {
                continue;
            }
            changed = true;
            if event.events().intersects(ReadFlags::ISDIR | ReadFlags::QUEUE_OVERFLOW) {
                may_have_new_dirs = true;
            }
        }
        if may_have_new_dirs {
            self.arm();
        }
        changed
    }

    fn is_about_refs(&self, event: &inotify::Event<'_>) -> bool {
        let name = event.file_name().unwrap_or_default().to_bytes();
        if self.git_dir_watches.contains(&event.wd()) {
            matches!(name, b"HEAD" | b"packed-refs" | b"refs")
        } else {
            !name.ends_with(b".lock")
        }
    }
}
