//! Setting a directory's backup, waiting for it and checking it.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

use super::invocation::{Invocation, Notice};
use super::progress::Task;
use super::recorded::{Mounting, Recorded, StoreOwner};
use crate::backup::{
    self, AccessKeys, BackupNotes, BackupSettings, Errand, Key, OnProgress, Place, Remote, ShippingOrder,
    ShippingProgress, Transferred, Trial,
};
pub(crate) use crate::backup::{BackupCheck, PlaceOptions};
use crate::maintain::Pipeline;
use crate::opcode::Seq;
use crate::os::confine;
use crate::record::RecordingRequest;
use crate::store::{Config, Head, Store};
use crate::time::Time;
use crate::{Error, ErrorKind, Result, text};

/// What is not given is as it was set before.
pub(crate) struct BackupRequest {
    pub url: Option<String>,
    pub key_file: Option<PathBuf>,
    pub options: PlaceOptions,
}

/// How far a command goes with the backup that it has set.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum BackupGoal {
    /// The daemon does the rest. Without a daemon, this is the same as `Complete`.
    Begun,
    Complete,
    /// All of it is also read, and what is damaged is sent again.
    Repaired,
}

pub(crate) struct BackupReply {
    pub url: String,
    /// The moment that it has, if that was waited for.
    pub seq: Option<Seq>,
    /// How many damaged objects were replaced.
    pub repaired: usize,
}

impl BackupRequest {
    /// `before` is needed only for what is not given.
    fn settings(&self, invocation: &Invocation, before: Result<Option<BackupSettings>>) -> Result<BackupSettings> {
        let is_complete = self.url.is_some() && self.key_file.is_some();
        let before = if is_complete { before.unwrap_or_default() } else { before? };
        let place = match (&self.url, &before) {
            (Some(url), _) => {
                Place::parse(url, &invocation.here()?, &self.options, before.as_ref().map(|set| &set.place))?
            }
            (None, Some(before)) => before.place.refreshed(&self.options)?,
            (None, None) => return Err(no_backup()),
        };
        let key_file = match (&self.key_file, before) {
            (Some(path), _) => invocation.resolve(path)?,
            (None, Some(before)) => before.key_file,
            (None, None) => {
                return Err(Error::of(ErrorKind::Invalid, "a backup is encrypted, and needs a key")
                    .hint("add --key-file FILE, outside the directory; a new key is made if the file is missing"));
            }
        };
        Ok(BackupSettings { place, key_file, is_on: true })
    }

    fn trial(&self, goal: BackupGoal, is_place_as_before: bool) -> Trial {
        if self.url.is_some() {
            return Trial::Claim;
        }
        let is_as_before = self.key_file.is_none() && is_place_as_before;
        if is_as_before && goal != BackupGoal::Begun { Trial::Skip } else { Trial::Resume }
    }
}

fn no_backup() -> Error {
    Error::of(ErrorKind::NotFound, "this directory has no backup")
        .hint("`everfs backup URL --key-file FILE` starts one")
}

/// Keeps the directory's history copied from now on.
pub(crate) fn backup(invocation: &Invocation, request: &BackupRequest, goal: BackupGoal) -> Result<BackupReply> {
    confine::require_unconfined()?;
    let recorded = Recorded::here(invocation)?;
    let before = BackupSettings::load(&recorded.store);
    let settings = request.settings(invocation, before.clone())?;
    let before = before.unwrap_or_default();
    check_layout(&recorded, &settings)?;
    let trial = request.trial(goal, before.as_ref().is_some_and(|before| before.place == settings.place));
    let is_key_new = trial == Trial::Claim && request.key_file.is_some() && make_key_if_missing(&settings)?;
    if is_key_new {
        invocation.notify(Notice::KeyMade(settings.key_file.clone()));
    }
    if trial != Trial::Skip || before.as_ref() != Some(&settings) {
        set(&recorded, &settings, trial)?;
    }
    let is_first = before.is_none_or(|before| before.key_file != settings.key_file);
    if is_first && !is_key_new {
        invocation.notify(Notice::KeyNeeded(settings.key_file.clone()));
    }
    if trial != Trial::Skip && settings.place.depends_on_variables() {
        invocation.notify(Notice::CredentialsOnlyInVariables);
    }
    let mut reply = BackupReply { url: settings.place.to_string(), seq: None, repaired: 0 };
    if goal != BackupGoal::Begun || recorded.mount().is_none() {
        reply.repaired = BackupNotes::of(&recorded.store, &settings.place).count_damaged();
        reply.seq = Some(wait(&recorded, BTreeSet::new())?);
    }
    if goal == BackupGoal::Repaired {
        let damaged = read_back(invocation, &settings, Some(&recorded.store))?.damaged;
        reply.repaired += damaged.len();
        reply.seq = Some(wait(&recorded, damaged)?);
    }
    Ok(reply)
}

/// Neither the key nor the backup may be lost along with what they are to bring back.
fn check_layout(recorded: &Recorded, settings: &BackupSettings) -> Result<()> {
    let dir = Config::load(&recorded.store)?.dir;
    let key = text::path(&settings.key_file);
    let invalid = |message: String, hint: &str| Err(Error::of(ErrorKind::Invalid, message).hint(hint));
    for (outer, what) in
        [(&dir, "the recorded directory"), (&recorded.top, "the mount"), (&recorded.store, "its store")]
    {
        if settings.key_file.starts_with(outer) {
            let message = format!("the key {key} lies inside {what}, and would be lost with it");
            return invalid(message, "keep it outside, as in --key-file ~/.config/everfs/backup.key");
        }
        if settings.place.directory().is_some_and(|path| path.starts_with(outer)) {
            let message = format!("{} lies inside {what}, and would be lost with it", settings.place);
            return invalid(message, "give a directory on another disk");
        }
    }
    if settings.place.directory().is_some_and(|path| settings.key_file.starts_with(path)) {
        let message = format!("the key {key} lies inside the backup, where any reader of that would find it");
        return invalid(message, "keep it outside, as in --key-file ~/.config/everfs/backup.key");
    }
    if !is_lasting(&settings.key_file) {
        return invalid(
            format!("the key {key} is not a plain file"),
            "the daemon reads it again each time that it starts",
        );
    }
    Ok(())
}

/// Not a directory, nor a pipe or descriptor that only this command has.
pub(super) fn is_lasting(key_file: &Path) -> bool {
    !key_file.starts_with("/proc") && key_file.metadata().map_or(true, |file| file.is_file())
}

/// Returns whether it was missing.
fn make_key_if_missing(settings: &BackupSettings) -> Result<bool> {
    if settings.key_file.symlink_metadata().is_ok() {
        return Key::load(&settings.key_file).map(|_| false);
    }
    if backup::has_backup(&settings.place)? {
        let key = text::path(&settings.key_file);
        let message = format!("there is no key {key}, and a new one would not open the backup at {}", settings.place);
        return Err(Error::of(ErrorKind::NotFound, message).hint("give the key of that backup, or another URL"));
    }
    Key::create(&settings.key_file).map(|()| true)
}

fn set(recorded: &Recorded, settings: &BackupSettings, trial: Trial) -> Result<()> {
    let keys = if settings.is_on { keys_for(settings)? } else { None };
    let request = RecordingRequest::SetBackup { settings: Box::new(settings.clone()), keys: keys.clone(), trial };
    recorded.ask_store(&request, |pipeline| pipeline.backup.set(settings, keys, trial))
}

fn keys_for(settings: &BackupSettings) -> Result<Option<AccessKeys>> {
    if settings.place.directory().is_some() { Ok(None) } else { AccessKeys::from_variables() }
}

/// Makes a task of `work`, which reports its bytes.
pub(super) fn transferring<T>(
    invocation: &Invocation,
    doing: &'static str,
    work: impl FnOnce(OnProgress<'_>) -> T,
) -> T {
    let latest = Arc::new(Mutex::new(Transferred::default()));
    let shown = latest.clone();
    let share_done = move || {
        let Transferred { done, total } = *shown.lock();
        (total > 0).then(|| done as f64 / total as f64)
    };
    let _ongoing = invocation.begin(Task { doing, share_done: Box::new(share_done) });
    work(&|transferred| *latest.lock() = transferred)
}

/// Returns the moment that the backup then has, which is no earlier than the call.
fn wait(recorded: &Recorded, damaged: BTreeSet<backup::ObjectName>) -> Result<Seq> {
    transferring(&recorded.invocation, "backing up", |on_progress| ship(recorded, damaged, on_progress))
}

fn ship(recorded: &Recorded, damaged: BTreeSet<backup::ObjectName>, on_progress: OnProgress<'_>) -> Result<Seq> {
    let ship = |pipeline: &Pipeline| {
        pipeline.flush()?;
        pipeline.backup.ship_for_certain(
            &Errand { damaged: damaged.clone(), keys: None },
            &|| pipeline.flush(),
            on_progress,
        )
    };
    let mount = match recorded.owner()? {
        StoreOwner::Daemon(mount) => mount,
        // History is worth keeping even if its directory is gone.
        StoreOwner::ThisProcess(store)
            if matches!(recorded.mounting, Mounting::Unmounted) && !recorded.top.exists() =>
        {
            return ship(&Pipeline::recover(store)?);
        }
        StoreOwner::ThisProcess(store) => return ship(&recorded.open_recording(store)?.pipeline),
    };
    mount.flush_mappings();
    let _: Seq = mount.client.service(&RecordingRequest::Checkpoint)?;
    let keys = keys_for(&BackupSettings::load(&recorded.store)?.ok_or_else(no_backup)?)?;
    let order = ShippingOrder { id: (Time::now().as_nanos(), std::process::id()), keys, damaged };
    let request = RecordingRequest::AwaitBackup(order);
    loop {
        match mount.client.service(&request)? {
            ShippingProgress::Busy(transferred) => on_progress(transferred),
            ShippingProgress::Done(seq) => return Ok(seq),
        }
    }
}

/// What has been sent stays where it is. Returns its URL.
pub(crate) fn turn_off(invocation: &Invocation) -> Result<String> {
    let recorded = Recorded::here(invocation)?;
    let settings = BackupSettings { is_on: false, ..BackupSettings::load(&recorded.store)?.ok_or_else(no_backup)? };
    set(&recorded, &settings, Trial::Skip)?;
    Ok(settings.place.to_string())
}

/// Reads all of a backup, and changes nothing there. Given a URL and a key, it needs no recorded directory.
pub(crate) fn check(invocation: &Invocation, request: &BackupRequest) -> Result<(String, BackupCheck)> {
    let store = match Recorded::here(invocation) {
        Ok(recorded) => Some(recorded.store),
        Err(_) if request.url.is_some() => None,
        Err(error) => return Err(error),
    };
    let settings = request.settings(invocation, store.as_deref().map_or(Ok(None), BackupSettings::load))?;
    let checked = read_back(invocation, &settings, store.as_deref())?;
    if let Some(store) = &store {
        report_lag(invocation, store, "`everfs backup --wait` brings it up to date");
    }
    Ok((settings.place.to_string(), checked))
}

fn read_back(invocation: &Invocation, settings: &BackupSettings, store: Option<&Path>) -> Result<BackupCheck> {
    let remote = Remote::open(&settings.place, Key::load(&settings.key_file)?)?;
    transferring(invocation, "reading the backup", |on_progress| backup::check(&remote, store, on_progress))
}

pub(super) fn report_lag(invocation: &Invocation, store: &Path, remedy: &str) {
    if let Some(lag) = backup::Lag::of_store(store).ok().and_then(backup::Lag::describe) {
        invocation.notify(Notice::Warning(format!("the backup {lag}; {remedy}")));
    }
}

/// Has the backup follow a prune or a forget at once, or says that it has not.
pub(super) fn follow_rewrite(invocation: &Invocation, recorded: &Recorded) {
    let Ok(Some(settings)) = BackupSettings::load(&recorded.store) else { return };
    let url = settings.place.to_string();
    let outcome = if settings.is_on { wait(recorded, BTreeSet::new()) } else { Err(Error::new("it is turned off")) };
    invocation.notify(match outcome {
        Ok(_) => Notice::BackupFollowed(url),
        Err(error) => Notice::Warning(format!(
            "the backup at {url} still has what was dropped, until `everfs backup --wait` succeeds: {error}"
        )),
    });
    if BackupNotes::of(&recorded.store, &settings.place).has_other_places() {
        let warning =
            "a place or disk that had the backup earlier keeps what was dropped, until you back up to it again";
        invocation.notify(Notice::Warning(warning.into()));
    }
}

/// A lost head cannot be mended: the backup's would cut off whatever has not been sent.
pub(super) fn require_head(store: &Path) -> Result<()> {
    // A store that is gone altogether is another matter.
    let Some(error) = Head::load(store).err().filter(|_| Store::exists(store)) else { return Ok(()) };
    Err(error.hint(match BackupSettings::load(store) {
        Ok(Some(BackupSettings { place, .. })) => {
            format!("the files are untouched; `everfs recover {place} NEW-DIR` gives the history of the backup")
        }
        _ => "the files are untouched; move the store aside, and mount again to start a new history".into(),
    }))
}

/// Puts back what the store has lost and the backup has. Returns what it did.
pub(super) fn mend_store(invocation: &Invocation, recorded: &Recorded) -> Result<Vec<String>> {
    let Some(settings) = BackupSettings::load(&recorded.store)? else { return Ok(Vec::new()) };
    let request = RecordingRequest::MendFromBackup { keys: keys_for(&settings)? };
    let mended = recorded.ask_store(&request, |pipeline| pipeline.mend_from_backup(None))?;
    for warning in mended.warnings {
        invocation.notify(Notice::Warning(warning));
    }
    Ok(mended.repairs)
}
