//! A daemon's life, from mounting to exit.

use std::os::fd::OwnedFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender};
use std::time::{Duration, Instant};

use nix::sys::signal::{SigSet, Signal};
use parking_lot::{Mutex, RwLock};

use super::keeper::Keeper;
use super::running::{DaemonEvent, Running};
use super::service::{Service, Upgrader};
use super::state::{Identity, MirroredDaemon};
use super::unanswered::{Begun, UnansweredCommands};
use super::{commands, protocol, socket, upgrade};
use crate::Result;
use crate::fuse::{self, Handshake, InFlight, MountOptions, Session};
use crate::os::mirror::{MirrorTable, Word};
use crate::os::processes::ProcessId;
use crate::os::{holders, sys};
use crate::shell::NodeId;

/// After a signal to end, how long programs that still use the mount are served.
const GRACE: Duration = Duration::from_secs(3);

/// All that a daemon starts from, whether its mount is new or was another daemon's.
pub(super) struct DaemonParts {
    pub keeper: Keeper,
    pub identity: Identity,
    pub service: Arc<dyn Service>,
    pub device: OwnedFd,
    pub listener: UnixListener,
    pub in_flight: InFlight,
    /// Where the mount is, if no daemon has served it yet.
    pub new_mount: Option<PathBuf>,
}

pub(crate) struct Daemon {
    pub(super) running: Arc<Running>,
    events: Receiver<DaemonEvent>,
}

pub(crate) fn handled_signals() -> SigSet {
    SigSet::from_iter([Signal::SIGUSR2, Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP])
}

/// Readies this process to be a daemon. Signals are left to the daemon's own thread: threads
/// inherit that, and so does the next binary.
pub(crate) fn prepare_process() -> Result<()> {
    sys::limit_kept_memory();
    let mut blocked = handled_signals();
    // A file size limit should fail one write, not end the daemon.
    blocked.add(Signal::SIGXFSZ);
    Ok(blocked.thread_block()?)
}

fn forward_signals(events: &Sender<DaemonEvent>) {
    while let Ok(signal) = handled_signals().wait() {
        let event = match signal {
            Signal::SIGUSR2 => DaemonEvent::Upgrade { binary: None, client: None },
            _ => DaemonEvent::Terminate,
        };
        let _ = events.send(event);
    }
}

impl Daemon {
    /// Mounts `service` and starts serving it. Call [`prepare_process`] before any thread exists.
    pub(crate) fn mount(
        keeper: Keeper,
        service: Arc<dyn Service>,
        mountpoint: &Path,
        options: MountOptions,
    ) -> Result<Self> {
        let socket = socket::socket_path(mountpoint)?;
        let listener = socket::listen(&socket)?;
        socket::write_pid_file(&socket)?;
        let binary = std::env::current_exe()?;
        let device = fuse::mount(&socket, mountpoint, options)?;
        let started = Handshake::with_kernel(&device).and_then(|handshake| {
            let identity = Identity { socket, binary, handshake, upgrades: 0 };
            let in_flight = InFlight::new(&keeper.mirror);
            service.mirror_into(&keeper.mirror);
            let new_mount = Some(mountpoint.into());
            Self::start(DaemonParts { keeper, identity, service, device, listener, in_flight, new_mount })
        });
        if started.is_err() {
            let _ = fuse::unmount(mountpoint, true);
        }
        started
    }

    /// The service is in the keeper's mirror already.
    pub(super) fn start(parts: DaemonParts) -> Result<Self> {
        let DaemonParts { keeper, identity, service, device, listener, in_flight, new_mount } = parts;
        let mirror = keeper.mirror.clone();
        let mirrored = MirroredDaemon {
            identity: identity.clone(),
            device: mirror.keep(&device),
            listener: mirror.keep(&listener),
        };
        mirror.put(MirrorTable::Daemon, 0, &mirrored);
        keeper.take_charge();

        let (sender, events) = std::sync::mpsc::channel();

        let unmounts = sender.clone();
        let on_unmount = move || {
            let _ = unmounts.send(DaemonEvent::Unmounted);
        };
        let invalidations = service.invalidations();
        let shell = service.shell();
        let session =
            Session::start(device, &identity.handshake, shell, invalidations, in_flight, new_mount, on_unmount)?;

        let upgrades = sender.clone();
        service.clone().start(Upgrader(Arc::new(move |binary| {
            let _ = upgrades.send(DaemonEvent::Upgrade { binary: Some(binary), client: None });
        })))?;

        let running = Arc::new(Running {
            keeper,
            unanswered: UnansweredCommands::of(&mirror)?,
            identity,
            service,
            session,
            listener: Arc::new(listener),
            commands: RwLock::default(),
            waiting: Mutex::default(),
            upgrade_error: Mutex::default(),
            events: sender.clone(),
        });
        crate::spawn("signals", move || forward_signals(&sender))?;
        let controlled = running.clone();
        crate::spawn("control", move || commands::accept_forever(&controlled, &controlled.listener))?;
        let controlled = running.clone();
        crate::spawn("control", move || commands::accept_without_directory(&controlled))?;
        mirror.set(Word::Serving, 1);
        Ok(Self { running, events })
    }

    /// Serves until the mount is gone. The caller should then exit, which releases waiting clients.
    pub(crate) fn run(self) -> Result<()> {
        for event in &self.events {
            match event {
                DaemonEvent::Upgrade { binary, client } => self.upgrade(binary, client),
                DaemonEvent::Terminate => return self.leave(),
                DaemonEvent::Unmounted => break,
            }
        }
        self.finish()
    }

    /// Returns only when the upgrade has failed.
    fn upgrade(&self, binary: Option<PathBuf>, client: Option<(UnixStream, Begun)>) {
        let (client, _begun) = client.unzip();
        let client = client.map(Arc::new);
        let error = upgrade::replace_process(&self.running, binary, client.as_ref());
        tracing::error!("{error}");
        *self.running.upgrade_error.lock() = Some(error.message.clone());
        if let Some(client) = client {
            protocol::reply::<()>(&client, &Err(error));
        }
    }

    /// Unmounts on a signal. A busy mount is detached, and its users are served for a moment longer.
    fn leave(&self) -> Result<()> {
        // A successor would not know that it is to end.
        self.running.keeper.dismiss();
        let mountpoint = self.running.mountpoint();
        // Beforehand, because the kernel lets go of a mount that a container or a bind mount holds.
        let holders = match &mountpoint {
            Ok(mountpoint) => holders::listed(&holders::of_mount(mountpoint).unwrap_or_default()),
            Err(_) => holders::listed(&holders::served_by(ProcessId(std::process::id()))),
        };
        let holders = if holders.is_empty() { "a program that cannot be seen".into() } else { holders };
        if let Ok(mountpoint) = mountpoint
            && let Err(error) = fuse::unmount(&mountpoint, false)
        {
            tracing::warn!("{error}; detaching it, although it is in use by {holders}");
            // This makes the kernel send the stores to mappings that it still holds.
            if let Ok(root) = std::fs::File::open(&mountpoint) {
                let _ = rustix::fs::syncfs(root);
            }
            if let Err(error) = fuse::unmount(&mountpoint, true) {
                tracing::error!("{error}");
            }
        }
        let deadline = Instant::now() + GRACE;
        while let Ok(event) = self.events.recv_timeout(deadline.saturating_duration_since(Instant::now())) {
            if matches!(event, DaemonEvent::Unmounted) {
                return self.finish();
            }
        }
        // Requests are still coming, so there is no finishing. Ending here is as safe as being killed.
        tracing::warn!("ending, although the mount is still in use by {holders}");
        self.withdraw();
        Ok(self.running.service.shell().fsync(NodeId::ROOT, false)?)
    }

    /// From here on, nothing restarts this daemon and no command finds it.
    fn withdraw(&self) {
        let socket = &self.running.identity.socket;
        self.running.keeper.dismiss();
        // After a lazy unmount, a newer daemon may be using the same runtime files.
        let pid_file = socket.with_extension("pid");
        if std::fs::read_to_string(&pid_file).is_ok_and(|text| text.trim().parse() == Ok(std::process::id())) {
            let _ = std::fs::remove_file(socket);
            let _ = std::fs::remove_file(pid_file);
        }
    }

    fn finish(&self) -> Result<()> {
        let running = &self.running;
        std::mem::forget(running.commands.write());
        self.withdraw();
        let outcome = running.service.stop();
        for client in running.waiting.lock().iter() {
            protocol::reply(client, &outcome);
        }
        outcome
    }
}
