//! What a recording offers to the daemon and to commands.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::Recording;
use super::recorder::{FRAME, Memory};
use crate::beneath::Root;
use crate::daemon::{Mode, Service, Upgrader, control};
use crate::history::check_mark_name;
use crate::history::past;
use crate::maintain::{Pipeline, PruneCause, VerifyMode};
use crate::opcode::{Event, Process, RelPath, RunId, Seq};
use crate::os::handover::{Handover, KeptFd};
use crate::passthrough::{Nodes, SavedNodes};
use crate::shell::{Invalidations, Shell};
use crate::store::Store;
use crate::store::ledger::Ledger;
use crate::store::raw::{Raw, Tail};
use crate::{Error, Result, disk, pijul, text};

#[derive(Debug, Serialize, Deserialize)]
pub enum Request {
    /// Answered with a [`Location`].
    Locate,
    /// Settle what has been recorded, so that it can be read.
    Flush,
    /// Record what bypassed the mount, end every save, and settle. Answered with the seq.
    Checkpoint,
    Mark(String),
    Unmark(String),
    /// From the process that will start the command. Answered with the run's id.
    RunStart {
        leader: u32,
        command: Vec<String>,
    },
    RunEnd {
        run: RunId,
        status: i32,
    },
    /// The last process of a run has gone.
    RunGone {
        leader: u32,
    },
    Prune {
        before: Option<Seq>,
        max_size: Option<u64>,
    },
    Forget(RelPath),
    Verify {
        repair: bool,
    },
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Location {
    #[serde(with = "text::any_path")]
    pub store: PathBuf,
}

/// What a hot upgrade carries over. The rest is read from the store, as after a crash.
#[derive(Serialize, Deserialize)]
struct Saved<'a> {
    store: Location,
    lock: KeptFd,
    root: KeptFd,
    ttl: Duration,
    tail: Tail,
    nodes: SavedNodes<'a>,
    past: past::PastNodes,
    recorder: Memory<'a>,
}

impl Request {
    /// Whether it needs the directory, and not only the store.
    pub fn needs_directory(&self) -> bool {
        !matches!(
            self,
            Self::Locate | Self::Flush | Self::Unmark(_) | Self::Prune { .. } | Self::Verify { repair: false }
        )
    }
}

/// Serves the requests that need no directory.
pub fn serve_from_store(pipeline: &Pipeline, request: Request) -> Result<Value> {
    let note = |event| {
        pipeline.raw.reserve_urgently(FRAME).and_then(|()| pipeline.raw.append(&Process::default(), event, None, &[]))
    };
    Ok(match request {
        Request::Locate => json!(Location { store: pipeline.store.dir.clone() }),
        Request::Flush => json!(pipeline.flush()?),
        Request::Unmark(name) => {
            pipeline.flush()?;
            if pipeline.history()?.mark(&name)?.is_none() {
                return Err(Error::new(format!("there is no mark named {}", text::escape(name.as_bytes())))
                    .hint("`everfs mark --list` shows the marks"));
            }
            note(Event::Unmark(name))?;
            json!(pipeline.flush()?)
        }
        Request::Prune { before, max_size } => {
            pipeline.store.configure(|config| config.max_size = max_size.unwrap_or(config.max_size))?;
            let mut pruned = pipeline.prune(before, PruneCause::Asked)?;
            if pruned.before.is_some() {
                pipeline.sync(note(Event::Boundary)?)?;
                pruned.bytes_after = disk::usage(&pipeline.store.dir);
            }
            json!(pruned)
        }
        Request::Verify { repair } => {
            let mode = if repair { VerifyMode::Repair } else { VerifyMode::Check };
            json!(pipeline.verify(note(Event::Boundary)?, mode)?)
        }
        _ => return Err(Error::new("that needs the directory")),
    })
}

/// The fields of `everfs status` that the store alone can give.
pub fn offline_status(store_dir: &Path, seq: Seq) -> Result<Map<String, Value>> {
    let config = crate::store::Config::load(store_dir)?;
    let mut status = Map::new();
    text::put_path(&mut status, "dir", &config.dir);
    status.insert("seq".into(), seq.into());
    status.insert("pijul_seq".into(), pijul::position(store_dir).into());
    text::put_path(&mut status, "store", store_dir);
    status.insert("store_bytes".into(), disk::usage(store_dir).into());
    status.insert("max_bytes".into(), config.max_size.into());
    text::put_path(&mut status, "pijul", &pijul::dir(store_dir));
    status.insert("channel".into(), config.channel.into());
    Ok(status)
}

impl Recording {
    /// Carries on from what [`Service::save`] returned.
    pub fn resume(state: &[u8]) -> Result<Self> {
        let saved: Saved<'_> = postcard::from_bytes(state)?;
        let store = Arc::new(Store::resume(&saved.store.store, saved.lock.take()?.into())?);
        let pipeline = Pipeline::new(store.clone(), Raw::resume(&store, saved.tail)?);
        let root = Root::from_fd(saved.root.take()?)?;
        let this = Self::assemble(pipeline, root, saved.recorder, Some(saved.past), saved.ttl);
        *this.shell.live.nodes() = Nodes::restore(saved.nodes)?;
        Ok(this)
    }

    /// Parses `state` as [`Self::resume`] does, and touches no descriptor.
    pub fn check_state(state: &[u8]) -> Result<()> {
        Ok(postcard::from_bytes::<Saved<'_>>(state).map(drop)?)
    }

    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = self.pipeline.problems();
        // A long capture holds the recorder, and is no reason to hold up `status`.
        warnings.extend(
            self.observer
                .recorder
                .try_lock_for(Duration::from_millis(200))
                .into_iter()
                .flat_map(|recorder| recorder.warnings()),
        );
        warnings
    }

    pub fn serve(&self, request: Request) -> Result<Value> {
        let rewrites = matches!(request, Request::Prune { .. } | Request::Forget(_) | Request::Verify { repair: true });
        let _editing =
            (rewrites || matches!(request, Request::Mark(_) | Request::RunStart { .. })).then(|| self.editing.lock());
        let reply = match request {
            Request::Checkpoint => self.checkpoint(Event::Boundary).map(Value::from),
            Request::Mark(name) => self.mark(name).map(Value::from),
            Request::RunStart { leader, command } => self.start_run(leader, command).map(Value::from),
            Request::RunEnd { run, status } => self
                .between_changes(|recorder| {
                    recorder.note(&Process::default(), Event::RunEnd { run, status })?;
                    recorder.note(&Process::default(), Event::Boundary)
                })
                .map(Value::from),
            Request::RunGone { leader } => Ok(self.observer.recorder.lock().callers.runs.remove(&leader).into()),
            Request::Forget(path) => self.forget(&path),
            Request::Verify { repair: true } => self.repair(),
            other => serve_from_store(&self.pipeline, other),
        };
        if rewrites {
            self.reset_past();
        }
        reply
    }

    fn mark(&self, name: String) -> Result<Seq> {
        check_mark_name(&name)?;
        self.pipeline.flush()?;
        if let Some(mark) = self.pipeline.history()?.mark(&name)? {
            return Err(Error::new(format!(
                "the mark {} already exists, at {}",
                text::escape(name.as_bytes()),
                mark.seq
            ))
            .hint("choose another name, or remove it with `everfs mark --delete`"));
        }
        self.checkpoint(Event::Mark(name))
    }

    fn start_run(&self, leader: u32, command: Vec<String>) -> Result<RunId> {
        // What bypassed the mount before now is not the run's doing.
        self.checkpoint(Event::Boundary)?;
        let run = RunId(self.pipeline.store.config().runs.0 + 1);
        self.pipeline.store.configure(|config| config.runs = run)?;
        self.between_changes(|recorder| {
            let outer = recorder.callers.identify_anew(leader);
            recorder.note(&outer, Event::RunStart { run, command })?;
            recorder.callers.runs.insert(leader, run);
            Ok(run)
        })
    }

    fn forget(&self, path: &RelPath) -> Result<Value> {
        let seq = self.checkpoint(Event::Boundary)?;
        let forgotten = self.pipeline.forget(path)?;
        self.pipeline.sync(seq)?;
        Ok(json!(forgotten))
    }

    fn repair(&self) -> Result<Value> {
        let first = self.pipeline.verify(
            self.between_changes(|recorder| recorder.note(&Process::default(), Event::Boundary))?,
            VerifyMode::Repair,
        )?;
        if !first.content_lost {
            return Ok(json!(first));
        }
        // Files whose recorded content no longer reads are recorded anew, which stores the same
        // chunks again and so mends every version that shares them.
        self.between_changes(|recorder| {
            self.pipeline.flush()?;
            let history = self.pipeline.history()?;
            Ledger::load(&history.index, history.seq, Seq::ZERO).map(|ledger| recorder.ledger = ledger)
        })?;
        let mut second = self.pipeline.verify(self.checkpoint(Event::Boundary)?, VerifyMode::Repair)?;
        second.repairs.splice(
            ..0,
            first.repairs.into_iter().chain(["recorded the damaged files anew, where they still exist".into()]),
        );
        Ok(json!(second))
    }
}

impl Service for Recording {
    fn mode(&self) -> Mode {
        Mode::Record
    }

    fn shell(&self) -> Arc<dyn Shell> {
        self.shell.clone()
    }

    fn invalidations(&self) -> Invalidations {
        self.invalidations.clone()
    }

    fn start(self: Arc<Self>, _: Upgrader) -> Result<()> {
        self.start_background()
    }

    fn status(&self) -> Result<Map<String, Value>> {
        let mut status = offline_status(&self.pipeline.store.dir, self.pipeline.raw.cut())?;
        let _ =
            self.pipeline.track("size limit", self.pipeline.check_size(status["store_bytes"].as_u64().unwrap_or(0)));
        status.insert("warnings".into(), self.warnings().into());
        Ok(status)
    }

    fn sync(&self) -> Result<()> {
        let seq = self.checkpoint(Event::Boundary)?;
        self.sync_directory()?;
        self.pipeline.sync(seq)
    }

    fn request(&self, request: Value) -> Result<Value> {
        self.serve(control::parse(request)?)
    }

    fn while_resting(&self, upgrade: &mut dyn FnMut() -> Result<()>) -> Result<()> {
        // Work that is cut short is redone, as after a crash, so there is no need to wait for long.
        let _resting = self.working.try_write_for(Duration::from_secs(5));
        // A rescan is the exception: it appends to the raw journal, whose end is being handed over.
        let _no_rescan = self.editing.lock();
        upgrade()
    }

    fn save(&self, handover: &mut Handover) -> Result<Vec<u8>> {
        let (recorder, nodes) = (self.observer.recorder.lock(), self.shell.live.nodes());
        let saved = Saved {
            store: Location { store: self.pipeline.store.dir.clone() },
            lock: handover.keep(self.pipeline.store.lock_file().try_clone()?)?,
            root: handover.keep(self.root.fd().try_clone()?)?,
            ttl: self.ttl,
            tail: self.pipeline.raw.hand_over()?,
            nodes: nodes.save(handover)?,
            past: self.shell.past.known(),
            recorder: recorder.memory(),
        };
        Ok(postcard::to_stdvec(&saved)?)
    }

    fn stop(&self) -> Result<()> {
        let _resting = self.working.try_write_for(Duration::from_secs(5));
        self.sync_directory()?;
        let seq = self.between_changes(|recorder| recorder.note(&Process::default(), Event::Flushed))?;
        self.pipeline.raw.sync()?;
        // Nothing is lost if this fails: the raw journal has it all.
        if let Err(error) = self.pipeline.sync(seq) {
            tracing::warn!("stopping with work left for the next mount: {error}");
        }
        Ok(())
    }
}
