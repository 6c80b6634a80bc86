//! The one writer of a store's backup. It lives in the daemon, or else in the command that has the store.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use serde::{Deserialize, Serialize};

use super::aws::AccessKeys;
use super::bucket::Interrupt;
use super::fetch::{self, Mended};
use super::key::Key;
use super::manifest::Chain;
use super::names::{MANIFESTS, ObjectName};
use super::notes::{BackupNotes, BackupSettings, Losses};
use super::parallel::{OnProgress, Transferred};
use super::plan::is_due_for_gathering;
use super::remote::Remote;
use super::session::{AwaitRewrite, Sender, Session};
use super::source::Source;
use super::standing::Lag;
use crate::disk::Disk;
use crate::opcode::Seq;
use crate::os::bell::Bell;
use crate::store::Store;
use crate::store::raw::Raw;
use crate::{Context, Error, ErrorKind, Result};

/// How long a command's question is held before it is told the progress. An upgrade waits for that.
const ANSWER_WITHIN: Duration = Duration::from_millis(200);
/// Of commands that have gone without their answer.
const MOST_ORDERS: usize = 1000;

/// A command's wish that the backup be whole and up to date now. It is sent again until it is answered, so it
/// outlasts the daemon.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct ShippingOrder {
    /// When the command began, in nanoseconds, and its pid.
    pub id: (i64, u32),
    pub keys: Option<AccessKeys>,
    /// The objects that a check has found damaged.
    pub damaged: BTreeSet<ObjectName>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum ShippingProgress {
    Busy(Transferred),
    /// The backup has this moment.
    Done(Seq),
}

/// How new settings are tried before they are kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Trial {
    Skip,
    /// The place must have this store's backup.
    Resume,
    /// Or else none, and is then claimed.
    Claim,
}

/// What one or more orders ask for.
#[derive(Clone, Default)]
pub(crate) struct Errand {
    pub damaged: BTreeSet<ObjectName>,
    /// They take the place of the daemon's only once they have worked.
    pub keys: Option<AccessKeys>,
}

enum OrderState {
    Waiting(Errand),
    Taken,
    Answered(Result<Seq>),
}

#[derive(Default)]
struct Board {
    orders: BTreeMap<(i64, u32), OrderState>,
    transferred: Transferred,
    /// Of the last attempt.
    error: Option<Error>,
    failures: u64,
}

pub(crate) struct Shipper {
    store_dir: PathBuf,
    raw: Arc<Raw>,
    /// Rung when there may be something to send.
    pub due: Bell,
    /// Rung when someone is waiting, so that no pause is in order.
    pub urgent: Bell,
    /// From the variables of the last command that had any.
    keys: Mutex<Option<AccessKeys>>,
    /// Locked while the place is being written to. `None` until first used, and after an error.
    session: Mutex<Option<Session>>,
    interrupt: Interrupt,
    board: Mutex<Board>,
    answered: Condvar,
}

impl Shipper {
    pub(crate) fn new(store_dir: &Path, raw: Arc<Raw>) -> Self {
        Self {
            store_dir: store_dir.into(),
            raw,
            due: Bell::default(),
            urgent: Bell::default(),
            keys: Mutex::default(),
            session: Mutex::default(),
            interrupt: Interrupt::default(),
            board: Mutex::default(),
            answered: Condvar::new(),
        }
    }

    /// Why the last attempt failed.
    pub(crate) fn error(&self) -> Option<Error> {
        self.board.lock().error.clone()
    }

    /// How many attempts have failed so far.
    pub(crate) fn failures(&self) -> u64 {
        self.board.lock().failures
    }

    pub(crate) fn keys(&self) -> Option<AccessKeys> {
        self.keys.lock().clone()
    }

    pub(crate) fn take_keys(&self, keys: Option<AccessKeys>) {
        if keys.is_some() {
            *self.keys.lock() = keys;
        }
    }

    /// Keeps `settings`, if they pass `trial`. When it returns, no request is under way by the old ones.
    pub(crate) fn set(&self, settings: &BackupSettings, keys: Option<AccessKeys>, trial: Trial) -> Result<()> {
        self.raw.check_store()?;
        self.interrupting(|slot| {
            let connect = || self.connect(settings, keys.clone().or_else(|| self.keys()));
            let session = match trial {
                Trial::Skip => None,
                Trial::Resume => Some(Session::resume(connect()?, &self.store_dir)?),
                Trial::Claim => {
                    if let Some(path) = settings.place.directory() {
                        prepare_directory(path)?;
                    }
                    Some(Session::begin(connect()?, &self.store_dir)?)
                }
            };
            settings.save(&self.store_dir)?;
            if session.is_some() {
                self.take_keys(keys);
            }
            self.board.lock().error = None;
            *slot = session;
            Ok(())
        })
    }

    fn interrupting(&self, change: impl FnOnce(&mut Option<Session>) -> Result<()>) -> Result<()> {
        let mut session = loop {
            self.interrupt.store(true, Ordering::Relaxed);
            if let Some(session) = self.session.try_lock_for(ANSWER_WITHIN) {
                break session;
            }
        };
        self.interrupt.store(false, Ordering::Relaxed);
        *session = None;
        let changed = change(&mut session);
        self.hurry();
        changed
    }

    /// Has [`Self::work`] called without a pause.
    pub(crate) fn hurry(&self) {
        self.due.ring();
        self.urgent.ring();
    }

    /// Leaves `order` for the thread that calls [`Self::work`], and says how far that has come.
    pub(crate) fn order(&self, order: ShippingOrder) -> Result<ShippingProgress> {
        let mut board = self.board.lock();
        if !board.orders.contains_key(&order.id) {
            if board.orders.len() >= MOST_ORDERS {
                board.orders.pop_first();
            }
            board.orders.insert(order.id, OrderState::Waiting(Errand { damaged: order.damaged, keys: order.keys }));
            self.hurry();
        }
        let is_open = |board: &mut Board| !matches!(board.orders.get(&order.id), Some(OrderState::Answered(_)));
        self.answered.wait_while_for(&mut board, is_open, ANSWER_WITHIN);
        if !is_open(&mut board)
            && let Some(OrderState::Answered(outcome)) = board.orders.remove(&order.id)
        {
            return outcome.map(ShippingProgress::Done);
        }
        Ok(ShippingProgress::Busy(board.transferred))
    }

    /// Answers the orders, or else sends what is new. With neither, it makes no request, and returns `false`.
    pub(crate) fn work(&self, await_rewrite: AwaitRewrite<'_>) -> Result<bool> {
        let mut errand: Option<Errand> = None;
        for state in self.board.lock().orders.values_mut() {
            if let OrderState::Waiting(asked) = state {
                let errand = errand.get_or_insert_default();
                errand.damaged.append(&mut asked.damaged);
                errand.keys = asked.keys.take().or(errand.keys.take());
                *state = OrderState::Taken;
            }
        }
        let on_progress = &|transferred| self.board.lock().transferred = transferred;
        let outcome = match &errand {
            Some(errand) => self.ship_for_certain(errand, await_rewrite, on_progress).map(Some),
            None => self.ship_news(await_rewrite, on_progress),
        };
        let is_interrupted = outcome.is_err() && self.interrupt.load(Ordering::Relaxed);
        let mut board = self.board.lock();
        board.transferred = Transferred::default();
        board.error = outcome.clone().err().filter(|_| !is_interrupted);
        board.failures += u64::from(board.error.is_some());
        for state in board.orders.values_mut().filter(|state| matches!(state, OrderState::Taken)) {
            *state = if is_interrupted {
                OrderState::Waiting(errand.clone().unwrap_or_default())
            } else {
                OrderState::Answered(outcome.clone().map(Option::unwrap_or_default))
            };
        }
        self.answered.notify_all();
        if is_interrupted {
            self.hurry();
            return Ok(true);
        }
        outcome.map(|shipped| shipped.is_some())
    }

    fn ship_news(&self, await_rewrite: AwaitRewrite<'_>, on_progress: OnProgress<'_>) -> Result<Option<Seq>> {
        let mut slot = self.session.lock();
        let Some(settings) = BackupSettings::load_if_on(&self.store_dir)? else { return Ok(None) };
        // A failure that a command has run into may be over.
        if self.error().is_none() && !self.has_work(slot.as_ref(), &settings) {
            return Ok(None);
        }
        let session = slot.take();
        self.raw.check_store()?;
        let session = match session {
            Some(session) => session,
            None => Session::resume(self.connect(&settings, self.keys())?, &self.store_dir)?,
        };
        let session = session.ship(Sender { raw: &self.raw, await_rewrite, on_progress })?;
        Ok(Some(slot.insert(session).chain().seq()))
    }

    /// In doubt it has, and the attempt then says what is wrong.
    fn has_work(&self, session: Option<&Session>, settings: &BackupSettings) -> bool {
        let notes = BackupNotes::of(&self.store_dir, &settings.place);
        let Some(chain) = session.map(|session| session.chain().clone()).or_else(|| notes.chain()) else { return true };
        let lag = Source::open(&self.store_dir).and_then(|source| Lag::of(&source, Some(&chain)));
        !matches!(lag, Ok(Lag::Nothing))
            || is_due_for_gathering(&chain)
            || notes.intentions().tidied != chain.newest().base
    }

    /// Takes nothing for granted: the place is asked what it has, and what it has lost is sent again.
    pub(crate) fn ship_for_certain(
        &self,
        errand: &Errand,
        await_rewrite: AwaitRewrite<'_>,
        on_progress: OnProgress<'_>,
    ) -> Result<Seq> {
        let mut slot = self.session.lock();
        *slot = None;
        self.raw.check_store()?;
        let Some(settings) = BackupSettings::load_if_on(&self.store_dir)? else {
            return Err(
                Error::of(ErrorKind::Invalid, "the backup has been turned off").hint("`everfs backup` turns it on")
            );
        };
        let remote = self.connect(&settings, errand.keys.clone().or_else(|| self.keys()))?;
        let mut session = Session::resume(remote, &self.store_dir)?;
        session.look_for_losses(&errand.damaged)?;
        let session = session.ship(Sender { raw: &self.raw, await_rewrite, on_progress })?;
        session.leave_receipt()?;
        self.take_keys(errand.keys.clone());
        Ok(slot.insert(session).chain().seq())
    }

    /// Puts back what the store has lost and the backup has. `hold_store` keeps the store's files from changing.
    pub(crate) fn mend<Guard>(
        &self,
        store: &Store,
        keys: Option<AccessKeys>,
        hold_store: impl FnOnce() -> Guard,
    ) -> Result<Mended> {
        let mut mended = Mended::default();
        self.raw.check_store()?;
        // A shipment could delete the objects that are wanted.
        self.interrupting(|_| {
            let Some(settings) = BackupSettings::load(&self.store_dir)? else { return Ok(()) };
            let _held = hold_store();
            let Some(chain) = self.chain_to_mend_from(&settings, store)? else { return Ok(()) };
            mended = self.fetch_damaged(&settings, keys, &chain)?;
            // What mounting and checking add to the journal is sent only with the next change.
            let offered = BackupNotes::of(&self.store_dir, &settings.place).intentions().offered;
            let is_none_on_its_way = offered.last().is_none_or(|hash| *hash == chain.last().hash);
            let has_every_change = chain.seq() == store.head()?.seq;
            if has_every_change && is_none_on_its_way && store.drop_broken_frames(chain.newest().journal)? {
                mended.repairs.push("gave up the damaged end of the journal, which had no change to a file".into());
            }
            Ok(())
        })?;
        Ok(mended)
    }

    /// A rewrite drops what is damaged, and the backup would follow it and delete the good copy. So this puts that
    /// back first, and returns whether there was any. The store's files must not change meanwhile.
    pub(crate) fn mend_before_rewrite(&self, store: &Store) -> Result<bool> {
        // Settings that do not read show in `status`, and must not keep a full disk full.
        let Ok(Some(settings)) = BackupSettings::load(&self.store_dir) else { return Ok(false) };
        let generation = store.head()?.generation;
        let Some(chain) = self.chain_to_mend_from(&settings, store)? else {
            Losses::note(&self.store_dir, generation, Source::open(&self.store_dir)?.has_broken_chunks()?)?;
            return Ok(false);
        };
        let mended = self.fetch_damaged(&settings, None, &chain)?;
        // One that is on has answered, and so has nothing better.
        Losses::note(&self.store_dir, generation, !settings.is_on && !mended.warnings.is_empty())?;
        for said in mended.repairs.iter().chain(&mended.warnings) {
            tracing::warn!("{said}");
        }
        Ok(!mended.repairs.is_empty())
    }

    /// What the backup has of the store's files as they are now.
    fn chain_to_mend_from(&self, settings: &BackupSettings, store: &Store) -> Result<Option<Chain>> {
        let generation = store.head()?.generation;
        let chain = BackupNotes::of(&self.store_dir, &settings.place).own_chain(&self.store_dir)?;
        Ok(chain.filter(|chain| !chain.is_claim() && chain.newest().generation == generation))
    }

    fn fetch_damaged(&self, settings: &BackupSettings, keys: Option<AccessKeys>, chain: &Chain) -> Result<Mended> {
        let damaged = fetch::damaged_parts(chain, &self.store_dir);
        if damaged.is_empty() {
            return Ok(Mended::default());
        }
        let fetched = self.connect(settings, keys.or_else(|| self.keys())).and_then(|remote| {
            // An object that is missing because the wrong disk is attached must not pass for lost.
            remote.reading(|_| Ok(()))?;
            fetch::mend(&remote, damaged, &self.store_dir, &chain.newest().head())
        });
        if !settings.is_on
            && let Err(error) = fetched
        {
            let warning = format!("the backup, which is off, may have what is damaged here: {error}");
            return Ok(Mended { repairs: Vec::new(), warnings: vec![warning] });
        }
        fetched.context(|| "the store is damaged, and its backup is needed to mend it").map_err(|error| {
            let hint = error.hint.clone().unwrap_or_else(|| "try again".into());
            error.hint(format!(
                "{hint}. After `everfs backup --off`, this goes ahead, and a later backup needs another URL"
            ))
        })
    }

    fn connect(&self, settings: &BackupSettings, keys: Option<AccessKeys>) -> Result<Remote> {
        Remote::connect(&settings.place, Key::load(&settings.key_file)?, keys.as_ref(), self.interrupt.clone())
    }
}

fn prepare_directory(path: &Path) -> Result<()> {
    std::fs::DirBuilder::new().recursive(true).mode(0o700).create(path.join(MANIFESTS)).cannot("create", path)?;
    Disk::real().sync(path)?;
    Disk::real().sync(path.parent().unwrap_or(path))
}
