//! The repository as the rest of the program sees it: jobs are given to a worker, and nobody has to wait for one.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use super::child::WorkerProcess;
use super::files::{self, NotedPosition};
use super::job::{Job, JobReport, JobRunner, PijulTask};
use super::room;
use crate::Result;
use crate::disk::Disk;
use crate::opcode::Seq;
use crate::store::Head;

/// The longest that one call waits for the worker.
const POLL: Duration = Duration::from_millis(100);
/// In the background, a job is followed by a rest of this many times its CPU time.
const REST_FACTOR: u32 = 3;
const MAX_REST: Duration = Duration::from_secs(10);
/// The background leaves the worker alone for this long after a command has asked for it.
const COMMANDS_TURN: Duration = Duration::from_secs(1);

static IS_THE_COMMAND: AtomicBool = AtomicBool::new(false);

/// Says that this program has the worker's command. Tests and benchmarks that link the library
/// have not, so there jobs are done in the calling thread, on the disk that it was given.
pub(crate) fn use_worker_processes() {
    IS_THE_COMMAND.store(true, Ordering::Relaxed);
}

/// Who wants the work done.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Urgency {
    /// It gets a low priority, and a quarter of a core.
    Background,
    /// A command is waiting.
    Awaited,
}

enum Engine {
    InThread(Box<JobRunner>),
    Process { worker: WorkerProcess, urgency: Urgency },
}

/// A job that the worker has been given.
struct PendingJob {
    /// Of the history that it reads.
    generation: Option<u64>,
}

/// Dropping it ends its worker, and with it any job.
pub(crate) struct PijulRepository {
    disk: Disk,
    store_dir: PathBuf,
    channel: String,
    /// It has come at least this far.
    seq: Seq,
    /// Whether a worker has found it in order, and selected the channel.
    was_opened: bool,
    /// Only while there is work.
    engine: Option<Engine>,
    pending: Option<PendingJob>,
    /// Until when the background gives no job.
    rests_until: Instant,
    last_awaited: Option<Instant>,
}

impl PijulRepository {
    /// The first job creates the repository if there is none.
    pub(crate) fn new(disk: &Disk, store_dir: &Path, channel: &str) -> Self {
        Self {
            disk: disk.clone(),
            store_dir: store_dir.into(),
            channel: channel.into(),
            seq: files::position(store_dir),
            was_opened: false,
            engine: None,
            pending: None,
            rests_until: Instant::now(),
            last_awaited: None,
        }
    }

    /// How far it has come. A job that is going on may take it further.
    pub(crate) fn seq(&self) -> Seq {
        self.seq
    }

    /// Makes sure that the worker will not resume from before [`Self::seq`], even after a power cut.
    pub(crate) fn hold_position(&self) -> Result<()> {
        self.disk.sync(&NotedPosition::path(&self.store_dir))?;
        self.disk.sync(&files::dot_dir(&self.store_dir))
    }

    /// Whether it is known to need no work to be at `seq`.
    pub(crate) fn has_reached(&self, seq: Seq) -> bool {
        self.was_opened && self.seq >= seq
    }

    /// Ends any job, and finds out exactly where that leaves the repository, which is created if there is none.
    pub(crate) fn come_to_rest(&mut self) -> Result<()> {
        let is_known = self.was_opened && self.pending.is_none();
        self.end_worker();
        if !is_known {
            self.was_opened = false;
            self.finish(PijulTask::Advance { until: Seq::ZERO, ripe: 0 })?;
        }
        Ok(())
    }

    /// Whether a job is going on.
    pub(crate) fn is_at_work(&self) -> bool {
        self.pending.is_some()
    }

    /// Whether the background should leave it alone for now.
    pub(crate) fn is_resting(&self) -> bool {
        let is_a_commands_turn = self.last_awaited.is_some_and(|at| at.elapsed() < COMMANDS_TURN);
        is_a_commands_turn || (self.pending.is_none() && Instant::now() < self.rests_until)
    }

    /// Works for a moment on the saves up to `until` that were made before the time `ripe`.
    /// Returns whether there may be more to do.
    pub(crate) fn advance(&mut self, until: Seq, ripe: i64, urgency: Urgency) -> Result<bool> {
        if urgency == Urgency::Awaited {
            self.last_awaited = Some(Instant::now());
        }
        // That job may have had another goal, so its end says nothing of this one.
        let was_pending = self.pending.is_some();
        if !was_pending && until > self.seq {
            room::check(&self.store_dir, 0).inspect_err(|_| self.end_worker())?;
        }
        let Some(report) = self.work_on(PijulTask::Advance { until, ripe }, urgency)? else { return Ok(true) };
        if urgency == Urgency::Background {
            self.rests_until = Instant::now() + (report.cpu * REST_FACTOR).min(MAX_REST);
        }
        let has_more = self.seq < until && (report.advanced || was_pending);
        if !has_more {
            self.end_worker();
        }
        Ok(has_more)
    }

    /// Checks every change against its hash, and the channel's tree against history at the same
    /// seq, at which no save may be half done. Returns the number of changes.
    pub(crate) fn check(&mut self) -> Result<u64> {
        self.end_worker();
        Ok(self.finish(PijulTask::Check)?.changes)
    }

    fn finish(&mut self, task: PijulTask) -> Result<JobReport> {
        loop {
            if let Some(report) = self.work_on(task, Urgency::Awaited)? {
                self.end_worker();
                return Ok(report);
            }
        }
    }

    /// Ends the worker if it has no job.
    pub(crate) fn end_idle_worker(&mut self) {
        if self.pending.is_none() {
            self.end_worker();
        }
    }

    fn end_worker(&mut self) {
        self.engine = None;
        self.pending = None;
        self.last_awaited = None;
    }

    /// Begins `task`, unless a job is going on. `None` if there is no report yet.
    fn work_on(&mut self, task: PijulTask, urgency: Urgency) -> Result<Option<JobReport>> {
        match self.give_and_wait(task, urgency) {
            Ok(Some(report)) => {
                self.pending = None;
                self.seq = report.seq;
                self.was_opened = true;
                Ok(Some(report))
            }
            Ok(None) => Ok(None),
            Err(error) => {
                let was_pruned = self.pending.as_ref().is_some_and(|job| job.generation != self.generation());
                self.end_worker();
                self.was_opened = false;
                if was_pruned {
                    return Ok(None);
                }
                // A full disk shows as anything up to a SIGBUS.
                room::check(&self.store_dir, 0)?;
                Err(error)
            }
        }
    }

    fn give_and_wait(&mut self, task: PijulTask, urgency: Urgency) -> Result<Option<JobReport>> {
        let job = Job { store_dir: self.store_dir.clone(), channel: self.channel.clone(), task };
        let engine = match self.engine.take() {
            Some(engine) if self.pending.is_some() || engine.suits(urgency) => engine,
            earlier => {
                drop(earlier);
                Engine::start(&self.disk, urgency)?
            }
        };
        let generation = self.generation();
        match self.engine.insert(engine) {
            Engine::InThread(runner) => runner.run(&job).map(Some),
            Engine::Process { worker, .. } => {
                if self.pending.is_none() {
                    worker.give(&job);
                    self.pending = Some(PendingJob { generation });
                }
                worker.wait(POLL)
            }
        }
    }

    fn generation(&self) -> Option<u64> {
        Head::load(&self.store_dir).ok().map(|head| head.generation)
    }
}

impl Engine {
    fn start(disk: &Disk, urgency: Urgency) -> Result<Self> {
        if !IS_THE_COMMAND.load(Ordering::Relaxed) {
            return Ok(Self::InThread(Box::new(JobRunner::new(disk.clone()))));
        }
        Ok(Self::Process { worker: WorkerProcess::start()?, urgency })
    }

    /// A process cannot take back the priority that it has given up.
    fn suits(&self, wanted: Urgency) -> bool {
        match self {
            Self::InThread(_) => true,
            Self::Process { urgency, .. } => *urgency == wanted,
        }
    }
}
