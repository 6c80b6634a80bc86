//! A daemon's life, from mounting to exit.

use std::os::fd::OwnedFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender};

use nix::sys::signal::{SigSet, Signal};
use parking_lot::{Mutex, RwLock};

use super::running::{DaemonEvent, Running};
use super::service::{Service, Upgrader};
use super::state::Identity;
use super::{commands, protocol, socket, upgrade};
use crate::Result;
use crate::fuse::{self, Handshake, MountOptions, Session};
use crate::os::sys;

pub struct Daemon {
    pub(super) running: Arc<Running>,
    events: Receiver<DaemonEvent>,
}

fn handled_signals() -> SigSet {
    SigSet::from_iter([Signal::SIGUSR2, Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP])
}

/// Readies this process to be a daemon. Signals are left to the daemon's own thread: threads
/// inherit that, and so does the next binary.
pub fn prepare_process() -> Result<()> {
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
    pub fn mount(service: Arc<dyn Service>, mountpoint: &Path, options: MountOptions) -> Result<Self> {
        let socket = socket::socket_path(mountpoint)?;
        let listener = socket::listen(&socket)?;
        std::fs::write(socket.with_extension("pid"), format!("{}\n", std::process::id()))?;
        let binary = std::env::current_exe()?;
        let device = fuse::mount(&socket, mountpoint, options)?;
        let started = Handshake::with_kernel(&device, options.allow_other).and_then(|handshake| {
            Self::start(Identity { socket, binary, handshake, upgrades: 0 }, service, device, listener)
        });
        if started.is_err() {
            let _ = fuse::unmount(mountpoint, true);
        }
        started
    }

    pub(super) fn start(
        identity: Identity,
        service: Arc<dyn Service>,
        device: OwnedFd,
        listener: UnixListener,
    ) -> Result<Self> {
        let (sender, events) = std::sync::mpsc::channel();

        let unmounts = sender.clone();
        let on_unmount = move || {
            let _ = unmounts.send(DaemonEvent::Unmounted);
        };
        let session =
            Session::start(device, &identity.handshake, service.shell(), service.invalidations(), on_unmount)?;

        let upgrades = sender.clone();
        service.clone().start(Upgrader(Arc::new(move |binary| {
            let _ = upgrades.send(DaemonEvent::Upgrade { binary: Some(binary), client: None });
        })))?;

        let running = Arc::new(Running {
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
        crate::spawn("control", move || commands::accept_forever(&controlled))?;
        Ok(Self { running, events })
    }

    /// Serves until the mount is gone. The caller should then exit, which releases waiting clients.
    pub fn run(self) -> Result<()> {
        for event in &self.events {
            match event {
                DaemonEvent::Upgrade { binary, client } => self.upgrade(binary, client),
                DaemonEvent::Terminate => self.leave()?,
                DaemonEvent::Unmounted => break,
            }
        }
        self.finish()
    }

    /// Returns only when the upgrade has failed.
    fn upgrade(&self, binary: Option<PathBuf>, client: Option<UnixStream>) {
        let client = client.map(Arc::new);
        let error = upgrade::replace_process(&self.running, binary, client.as_ref());
        tracing::error!("{error}");
        *self.running.upgrade_error.lock() = Some(error.message.clone());
        if let Some(client) = client {
            protocol::reply::<()>(&client, &Err(error));
        }
    }

    /// Unmounts on a signal. A busy mount is detached, and recorded until its last user lets go
    /// or a second signal comes.
    fn leave(&self) -> Result<()> {
        // A second signal finds the mount detached. Ending then is as safe as being killed.
        let mountpoint = self.running.mountpoint()?;
        fuse::unmount(&mountpoint, false).or_else(|error| {
            tracing::warn!("{error}; detaching it, and serving the programs that still use it");
            fuse::unmount(&mountpoint, true)
        })
    }

    fn finish(&self) -> Result<()> {
        let running = &self.running;
        std::mem::forget(running.commands.write());
        // After a lazy unmount, a newer daemon may be using the same runtime files.
        let pid_file = running.identity.socket.with_extension("pid");
        if std::fs::read_to_string(&pid_file).is_ok_and(|text| text.trim().parse() == Ok(std::process::id())) {
            let _ = std::fs::remove_file(&running.identity.socket);
            let _ = std::fs::remove_file(pid_file);
        }
        let outcome = running.service.stop();
        for client in running.waiting.lock().iter() {
            protocol::reply(client, &outcome);
        }
        outcome
    }
}
