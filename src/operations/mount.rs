//! Starting a recording mount or a Git mount.
//!
//! An upgrade or a restart repeats the daemon's first command line, so these are also where a process
//! finds that it has been left a mount.

use std::os::fd::RawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::io::Errno;

use super::invocation::{Invocation, Notice};
use super::launch::{self, Attachment, Launch, MountTurn};
use super::mounts::{self, Mount};
use super::recorded::Recorded;
pub(crate) use super::remembered::{Elsewhere, MountChoices};
use super::{detached, foreground};
use crate::daemon::{Inherited, Mode};
use crate::fuse::MountOptions;
pub(crate) use crate::git::Settings as GitSettings;
use crate::git::{self, GitMount, Repository};
use crate::os::{claims, holders, paths};
use crate::record::{Recording, RecordingOptions};
use crate::store::{Config, Store, registry};
use crate::{Error, ErrorKind, Result, text};

/// After an import that took this long, locks and sockets are looked for again.
const LONG_IMPORT: Duration = Duration::from_millis(200);

/// What to do when a lock, a database, a socket or a pipe in the directory is in use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum OnClaims {
    Refuse,
    MountAnyway,
}

/// Where the choices that a request leaves open come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Defaults {
    Remembered,
    Reset,
}

pub(crate) struct RecordRequest {
    /// Without it, the recorded directory that the invocation stands in, or else the one it stands in.
    pub dir: Option<PathBuf>,
    pub store: Option<PathBuf>,
    pub channel: Option<String>,
    pub max_size: Option<u64>,
    pub keep_pijul: bool,
    pub choices: MountChoices,
    pub defaults: Defaults,
    pub on_claims: OnClaims,
    pub attachment: Attachment,
}

pub(crate) enum RecordReply {
    /// The mount at this path is ready.
    Started(PathBuf),
    /// The mount at this path was recording the directory as asked.
    AlreadyRecording(PathBuf),
    /// This process was the daemon, and the mount has ended.
    Ended,
}

/// Starts recording a directory. `progress` is called for each path that is looked at, with how
/// many more are known to be waiting. It is dropped when all have been.
pub(crate) fn record(invocation: &Invocation, request: RecordRequest, progress: impl Fn(usize)) -> Result<RecordReply> {
    if let Some(inherited) = Inherited::find(None, None)? {
        launch::resume::<Recording>(inherited)?;
        return Ok(RecordReply::Ended);
    }
    let dir = chosen_directory(invocation, request.dir.as_deref())?;
    let mut options = RecordingOptions {
        mountpoint: None,
        store: invocation.resolve_optional(request.store.as_deref())?,
        channel: request.channel.clone(),
        max_size: request.max_size,
        keep_pijul: request.keep_pijul,
        quiet_ms: std::env::var("EVERFS_QUIET_MS").ok().and_then(|ms| ms.parse().ok()),
        dir: dir.clone(),
    };
    let mut given = request.choices.clone();
    if let Some(mountpoint) = &mut given.mountpoint {
        mountpoint.0 = invocation.resolve(&mountpoint.0)?;
    }
    let turn = MountTurn::wait_for(invocation, &dir);
    if let Some(mount) = recording_of(&dir)?
        && records_as_asked(&mount, &options, &given, request.defaults)?
    {
        if request.attachment == Attachment::Foreground {
            // A unit that ends without having been ready has failed, and would be started again.
            let _ = foreground::tell_systemd();
        }
        return Ok(RecordReply::AlreadyRecording(mount.mountpoint));
    }

    make_way(invocation, &dir)?;
    let choices = completed(invocation, &options, &given, request.defaults)?;
    options.mountpoint = choices.mountpoint.clone().map(|mountpoint| mountpoint.0);
    check_claims(invocation, &dir, request.on_claims)?;
    if let Some(mountpoint) = &options.mountpoint {
        mounts::prepare_empty(invocation, mountpoint)?;
    }
    let mut advice = advice(&dir, &choices)?;
    if options.store.is_none()
        && let Some(renamed) = registry::displaced_by(&dir)
    {
        advice.push(Notice::HistoryTakenFrom(renamed));
    }

    let mountpoint = choices.mountpoint_of(&dir);
    let launch = Launch { attachment: request.attachment, allow_other: choices.allow_other };
    let mount_options = MountOptions { suid: choices.suid, dev: choices.dev, ..MountOptions::default() };
    launch.start_in_turn(turn, mountpoint, mount_options, || {
        let start = Instant::now();
        let recording = Recording::begin(&options, &progress)?;
        drop(progress);
        if start.elapsed() > LONG_IMPORT && request.on_claims == OnClaims::Refuse {
            check_claims(invocation, &dir, OnClaims::Refuse)?;
        }
        if request.attachment == Attachment::Foreground {
            remember(invocation, &dir, &choices);
        }
        // Each program's own mask comes with its request. The store is private by its top directory.
        rustix::process::umask(rustix::fs::Mode::empty());
        for notice in recording.warnings().into_iter().map(Notice::Warning).chain(advice) {
            invocation.notify(notice);
        }
        Ok(Arc::new(recording))
    })?;
    if request.attachment == Attachment::Foreground {
        return Ok(RecordReply::Ended);
    }
    // Only now, so that choices which the system refuses do not come back.
    remember(invocation, &dir, &choices);
    Ok(RecordReply::Started(mountpoint.into()))
}

fn remember(invocation: &Invocation, dir: &Path, choices: &MountChoices) {
    if let Err(error) = registry::store_for(dir).and_then(|store| choices.remember_in(&store)) {
        invocation.notify(Notice::Warning(format!("the options of this mount are not remembered: {error}")));
    }
}

/// The directory that an optional DIR argument means.
pub(super) fn chosen_directory(invocation: &Invocation, dir: Option<&Path>) -> Result<PathBuf> {
    let path = mounts::resolve_impatiently(invocation, dir)?;
    if dir.is_some() {
        return Ok(path);
    }
    if let Some(mount) = Mount::holding(&path)? {
        let store = mount.impatient().store();
        let config = store.and_then(|store| Config::load(&store));
        // With `--mountpoint`, the directory is another.
        return Ok(config.map_or(mount.mountpoint, |config| config.dir));
    }
    Ok(Recorded::search(invocation, &path)?.map_or(path, |recorded| recorded.top))
}

/// What a run mounts when nothing around `here` has been recorded. Git looks for its repository
/// only as far up as the mount goes, and a command may change any part of it.
pub(super) fn directory_for_run(here: &Path) -> Result<PathBuf> {
    let data_home = paths::data_home()?;
    // A home directory may be a repository of settings, and cannot be recorded into itself.
    let top = repository_top(here).filter(|top| !data_home.starts_with(top));
    Ok(top.unwrap_or(here).into())
}

/// The top of the working tree that Git finds from `dir`.
fn repository_top(dir: &Path) -> Option<&Path> {
    let device = dir.metadata().ok()?.dev();
    let mut reachable = dir.ancestors().take_while(|above| above.metadata().is_ok_and(|meta| meta.dev() == device));
    reachable.find(|above| above.join(".git/HEAD").exists() || above.join(".git").is_file())
}

/// The live mount that records exactly `dir`, in place or elsewhere.
pub(super) fn recording_of(dir: &Path) -> Result<Option<Mount>> {
    if let Some(mount) = Mount::live_holding(dir)? {
        let is_recording = mount.mountpoint == dir && mount.impatient().client.mode()? == Mode::Record;
        return Ok(is_recording.then_some(mount));
    }
    let store = registry::store_for(dir)?;
    let is_in_use = Store::open(&store).is_err_and(|error| error.is(Errno::WOULDBLOCK));
    if is_in_use { Mount::recording_into(&store) } else { Ok(None) }
}

fn records_as_asked(
    mount: &Mount,
    options: &RecordingOptions,
    given: &MountChoices,
    defaults: Defaults,
) -> Result<bool> {
    let store = mount.impatient().store()?;
    let config = Config::load(&store)?;
    let current = MountChoices::of_mount(&mount.listing, &options.dir);
    let wanted = match defaults {
        Defaults::Remembered => given.or(&current),
        Defaults::Reset => given.clone(),
    };
    Ok(wanted.for_directory(&options.dir) == current
        && options.store.as_ref().is_none_or(|wanted| *wanted == store)
        && options.channel.as_ref().is_none_or(|wanted| *wanted == config.channel)
        && options.max_size.is_none_or(|wanted| wanted == config.max_size)
        && !(options.keep_pijul && config.prunes_pijul))
}

/// The choices that were given, and the defaults for the rest.
fn completed(
    invocation: &Invocation,
    options: &RecordingOptions,
    given: &MountChoices,
    defaults: Defaults,
) -> Result<MountChoices> {
    let dir = &options.dir;
    let store = match &options.store {
        Some(store) => Some(store.clone()),
        None => registry::find(dir)?,
    };
    let alone = given.clone().for_directory(dir);
    let Some(store) = store else { return Ok(alone) };
    if defaults == Defaults::Reset {
        return Ok(alone);
    }
    let choices = given.or(&MountChoices::remembered_in(&store)?).for_directory(dir);
    if choices != alone {
        invocation.notify(Notice::ChoicesRemembered(choices.clone()));
    }
    Ok(choices)
}

/// Clears a dead mount from `dir`, waits for a daemon that is ending, and refuses if any other mount
/// is in the way.
pub(super) fn make_way(invocation: &Invocation, dir: &Path) -> Result<()> {
    mounts::clear(invocation, dir)?;
    mounts::refuse_outer_mount(dir)?;
    mounts::refuse_inner_mounts(dir)?;
    match registry::find(dir)? {
        Some(store) => detached::await_end(&store),
        None => Ok(()),
    }
}

pub(super) fn check_claims(invocation: &Invocation, dir: &Path, on_claims: OnClaims) -> Result<()> {
    let claims = claims::in_directory(dir)?;
    if claims.is_empty() {
        return Ok(());
    }
    if on_claims == OnClaims::MountAnyway {
        invocation.notify(Notice::ClaimsSplit(claims));
        return Ok(());
    }
    let lines: String = claims.iter().map(|claim| format!("\n  {claim}")).collect();
    let message = format!(
        "{} was not mounted, because locks, sockets and pipes do not reach across a mount:{lines}",
        text::path(dir)
    );
    Err(Error::of(ErrorKind::InUse, message).hint(
        "end these programs, mount, and start them again; `everfs mount --force` goes ahead, and can corrupt a database",
    ))
}

/// What is worth saying about a new mount of `dir`.
fn advice(dir: &Path, choices: &MountChoices) -> Result<Vec<Notice>> {
    let mut notices = Vec::new();
    if choices.mountpoint.is_none() {
        let programs = holders::beneath(dir)?;
        if !programs.is_empty() {
            notices.push(Notice::ProgramsBeneath(programs));
        }
    }
    if let Some(awaited) = claims::awaited_pipes(dir) {
        notices.push(Notice::PipesAwaited(awaited));
    }
    if !dir.join(".git").exists()
        && let Some(top) = dir.parent().and_then(repository_top)
    {
        notices.push(Notice::PartOfRepository(top.into()));
    }
    Ok(notices)
}

/// Gives the notices of a mount that systemd has made, which would otherwise only reach its journal.
pub(super) fn advise(invocation: &Invocation, dir: &Path) -> Result<()> {
    let choices = MountChoices::remembered_in(&registry::store_for(dir)?)?;
    for notice in advice(dir, &choices)? {
        invocation.notify(notice);
    }
    Ok(())
}

/// The recorded directory around `here`. It is mounted first if need be, and then this process leaves its directory.
pub(super) fn ensure(invocation: &Invocation, here: &Path) -> Result<Recorded> {
    let top = match Recorded::search(invocation, here)? {
        Some(recorded) if recorded.mount().is_some() => return Ok(recorded),
        Some(recorded) => recorded.top,
        None => directory_for_run(here)?,
    };
    in_child_process(&top)?;
    invocation.notify(Notice::MountedForRun(top));
    Recorded::find(invocation, here)
}

/// Mounts `dir` as it was last time. A daemon repeats its command line when it is upgraded or
/// restarted, so that has to be a `mount`. Its warnings and its error go to standard error.
pub(super) fn in_child_process(dir: &Path) -> Result<()> {
    std::env::set_current_dir("/")?;
    let mut mount = Command::new(std::env::current_exe()?);
    mount.arg("mount").arg(dir).stdin(Stdio::null()).stdout(Stdio::null());
    if !mount.status()?.success() {
        return Err(Error::new(format!("{} could not be mounted", text::path(dir))));
    }
    Ok(())
}

pub(crate) struct GitRequest {
    pub repo: PathBuf,
    pub mountpoint: PathBuf,
    pub settings: GitSettings,
    pub ref_ttl: Duration,
    /// Offer `.upgrade`.
    pub upgrade_file: bool,
    /// Where upgrade state is passed, if not in memory.
    pub state_file: Option<PathBuf>,
    /// An inherited FUSE device to carry on with.
    pub takeover: Option<RawFd>,
    pub launch: Launch,
}

/// Mounts every commit of a repository.
pub(crate) fn git(invocation: &Invocation, request: GitRequest) -> Result<()> {
    if let Some(inherited) = Inherited::find(request.takeover, request.state_file.as_deref())? {
        return launch::resume::<GitMount>(inherited);
    }
    let repository = Repository::open(&invocation.resolve(&request.repo)?)?;
    let mountpoint = invocation.resolve(&request.mountpoint)?;
    let state_file = invocation.resolve_optional(request.state_file.as_deref())?.unwrap_or_default();
    repository.check_mountpoint(&mountpoint)?;
    if state_file.starts_with(&mountpoint) {
        return Err(
            Error::of(ErrorKind::Invalid, "the state file is inside the mountpoint").hint("choose a path outside it")
        );
    }
    mounts::prepare_empty(invocation, &mountpoint)?;

    let GitRequest { settings, ref_ttl, upgrade_file, launch, .. } = request;
    let options = git::GitOptions { repository, settings, ref_ttl, upgrade_file, state_file };
    let mount_options = MountOptions { read_only: !upgrade_file, ..MountOptions::default() };
    launch.start(&mountpoint, mount_options, || Ok(Arc::new(GitMount::open(options)?)))
}
