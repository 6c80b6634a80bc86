//! The recording mount: passthrough, recorder and pipeline, put together.

mod background;
mod commands;
mod open;
mod protocol;
mod recorder;
mod recover;
mod service;
mod shell;
pub mod store_commands;

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};

pub use open::RecordingOptions;
pub use protocol::{Location, RecordingRequest, RecordingStatus};
pub use recorder::RUN_LEADER;
use recorder::{Memory, Observer, Pass, Recorder};
use shell::LiveAndPast;

use crate::beneath::Root;
use crate::history::past::{self, Past};
use crate::maintain::Pipeline;
use crate::opcode::{Event, Process, Seq};
use crate::os::mirror::Mirror;
use crate::passthrough::Passthrough;
use crate::shell::{Invalidations, Stale};
use crate::{Context, Result};

/// A directory with its store. It works mounted or not.
pub struct Recording {
    pub pipeline: Arc<Pipeline>,
    root: Arc<Root>,
    observer: Arc<Observer>,
    shell: Arc<LiveAndPast>,
    invalidations: Invalidations,
    ttl: Duration,
    /// Background threads hold it for reading while they work.
    working: RwLock<()>,
    /// One command at a time names or rewrites history.
    editing: Mutex<()>,
    /// Set once it is mounted.
    mirror: OnceLock<Mirror>,
}

impl Recording {
    fn assemble(
        pipeline: Pipeline,
        root: Root,
        memory: Memory<'_>,
        past: Option<past::PastNodes>,
        ttl: Duration,
    ) -> Self {
        let pipeline = Arc::new(pipeline);
        let root = Arc::new(root);
        let invalidations = Invalidations::default();
        let defaults = pipeline.store.config().default_ignores;
        let recorder = Mutex::new(Recorder::new(root.clone(), pipeline.raw.clone(), memory, defaults));
        let observer = Arc::new(Observer { recorder, raw: pipeline.raw.clone() });
        let flushed = pipeline.clone();
        let shell = Arc::new(LiveAndPast {
            live: Passthrough::new(root.clone(), observer.clone(), invalidations.clone(), ttl),
            past: Past::new(&pipeline.store.dir, Box::new(move || flushed.flush()), past),
        });
        Self {
            pipeline,
            root,
            observer,
            shell,
            invalidations,
            ttl,
            working: RwLock::default(),
            editing: Mutex::default(),
            mirror: OnceLock::new(),
        }
    }

    /// Runs `work` on the recorder between two changes.
    fn between_changes<T>(&self, work: impl FnOnce(&mut Recorder) -> Result<T>) -> Result<T> {
        self.shell.live.exclusively(|| work(&mut self.observer.recorder.lock()))
    }

    /// Records whatever bypassed the mount, then `event`, with no change in between. Returns its seq.
    /// What is found is put down to the process named `finder`.
    fn catch_up(&self, finder: &str, event: Event, on_path: &dyn Fn(usize)) -> Result<Seq> {
        // Most of a backlog is settled before writers are held up.
        let _ = self.pipeline.flush();
        let seq = self.between_changes(|recorder| {
            let history = self.pipeline.flush().and_then(|()| self.pipeline.history()).ok();
            let process = Process::none(finder);
            recorder.aligner.align_all(&Pass { process: &process, history: history.as_ref(), on_path })?;
            recorder.note(&Process::default(), event)
        });
        self.refresh_kernel();
        let seq = self.pipeline.track("a change behind the mount's back is not recorded", seq)?;
        self.pipeline.raw.sync()?;
        Ok(seq)
    }

    /// As [`Self::catch_up`] for a command, after which the mount shows what the disk has.
    fn checkpoint_with(&self, event: Event) -> Result<Seq> {
        let seq = self.catch_up(Process::OUTSIDE, event, &|_| ())?;
        self.shell.live.revalidate();
        self.invalidations.wait();
        self.pipeline.flush()?;
        Ok(seq)
    }

    /// Drops from the kernel's cache what was found to have bypassed the mount.
    fn refresh_kernel(&self) {
        let bypassed = self.observer.recorder.lock().take_bypassed();
        for path in &bypassed {
            self.shell.live.invalidate_path(path);
        }
    }

    /// History was rewritten, so nothing that was cached of it may be served again.
    fn reset_past(&self) {
        for node in self.shell.past.reset() {
            self.invalidations.push(Stale::Node(node));
        }
        self.invalidations.wait();
        self.pipeline.settled.ring();
    }

    fn sync_directory(&self) -> Result<()> {
        rustix::fs::syncfs(self.root.fd()).context(|| "cannot sync the directory")
    }
}
