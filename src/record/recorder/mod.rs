//! Keeps history in step with a directory. Each part uses only those listed before it.
//!
//! | Part | Job |
//! |---|---|
//! | [`emitter`] | Journals an opcode, and applies it to the ledger |
//! | [`ignoring`] | The ignore rules in force |
//! | [`capture`], [`disk_node`] | Record one node as the disk has it |
//! | [`aligner`] | Makes history agree with the disk, for one path or a whole tree |
//! | [`interrupted`] | Records what a daemon changed just before it died |
//! | [`preparer`] | Before a change: aligns what it touches, and claims journal space |
//! | [`callers`], [`edits`], [`translator`] | After a change: who made it, and its opcodes |

mod aligner;
mod callers;
mod capture;
mod disk_node;
mod edits;
mod emitter;
mod ignoring;
mod interrupted;
mod preparer;
mod translator;

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use aligner::Aligner;
pub use aligner::Pass;
use callers::Callers;
pub use callers::RUN_LEADER;
use emitter::Emitter;
pub use emitter::FRAME;
use ignoring::RulesInForce;
use preparer::Preparer;
use translator::Translator;

use crate::beneath::{Root, Stat};
use crate::opcode::{Event, Process, RelPath, RunId, Seq};
use crate::passthrough::{Change, FsObserver};
use crate::shell::{Caller, FsResult};
use crate::store::ledger::Ledger;
use crate::store::raw::Raw;
use crate::{Result, text};

/// What a hot upgrade carries over.
#[derive(Default, Serialize, Deserialize)]
pub struct Memory<'a> {
    ledger: Cow<'a, Ledger>,
    /// The `.everfsignore` in force.
    rules: Vec<u8>,
    runs: BTreeMap<u32, RunId>,
    unread: BTreeSet<RelPath>,
    rescan: bool,
}

impl Memory<'_> {
    pub fn of(ledger: Ledger) -> Self {
        Self { ledger: Cow::Owned(ledger), ..Self::default() }
    }
}

/// The parts, put together under one lock.
pub struct Recorder {
    pub aligner: Aligner,
    pub callers: Callers,
    /// The recorded path of the node that the current change is about, as it was prepared.
    subject: Option<RelPath>,
}

impl Recorder {
    pub fn new(root: Arc<Root>, raw: Arc<Raw>, memory: Memory<'_>) -> Self {
        let aligner = Aligner {
            root,
            emitter: Emitter::new(raw, memory.ledger.into_owned()),
            rules: RulesInForce::new(memory.rules),
            unread: memory.unread,
            rescan: memory.rescan,
        };
        Self { aligner, callers: Callers::new(memory.runs), subject: None }
    }

    pub fn memory(&self) -> Memory<'_> {
        Memory {
            ledger: Cow::Borrowed(self.aligner.ledger()),
            rules: self.aligner.rules.file().to_vec(),
            runs: self.callers.runs.clone(),
            unread: self.aligner.unread.clone(),
            rescan: self.aligner.rescan,
        }
    }

    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = self.aligner.rules.problems().to_vec();
        if let Some(first) = self.aligner.unread.first() {
            let paths = text::count(self.aligner.unread.len(), "path");
            warnings.push(format!("{paths} cannot be read and is not recorded, such as {first}"));
        }
        warnings
    }

    /// Appends an event that is no opcode, and returns the current seq.
    pub fn note(&mut self, process: &Process, event: Event) -> Result<Seq> {
        self.aligner.emitter.note(process, event)
    }

    /// The paths that were found changed behind the mount's back since the last call.
    pub fn take_bypassed(&mut self) -> Vec<RelPath> {
        self.aligner.emitter.take_bypassed()
    }

    /// `ledger` must hold the tree that history ends with.
    pub fn replace_ledger(&mut self, ledger: Ledger) {
        self.aligner.emitter.ledger = ledger;
    }

    fn before(&mut self, change: &Change<'_>) -> Result<()> {
        self.subject = Preparer { aligner: &mut self.aligner }.prepare(change)?;
        Ok(())
    }

    fn after(&mut self, caller: Caller, change: &Change<'_>, stat: &Stat) -> Result<()> {
        let mut translator = Translator { aligner: &mut self.aligner, callers: &mut self.callers, caller };
        let recorded = translator.translate(change, self.subject.take(), stat);
        if let Err(error) = &recorded {
            tracing::error!("a change was made but not recorded, and is reported as failed: {error}");
            self.aligner.rescan = true;
        }
        recorded
    }
}

/// The recorder as the passthrough's observer.
pub struct Observer {
    pub recorder: Mutex<Recorder>,
    /// Apart from the recorder, so that `fsync` holds up no writer.
    pub raw: Arc<Raw>,
}

impl FsObserver for Observer {
    fn before(&self, change: &Change<'_>) -> FsResult<()> {
        Ok(self.recorder.lock().before(change)?)
    }

    fn after(&self, caller: Caller, change: &Change<'_>, stat: &Stat) -> FsResult<()> {
        Ok(self.recorder.lock().after(caller, change, stat)?)
    }

    fn sync(&self) -> FsResult<()> {
        Ok(self.raw.sync()?)
    }
}
