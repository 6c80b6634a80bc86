//! A daemon's life, from mounting to exit.

use std::io::BufReader;
use std::os::fd::OwnedFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender};

use nix::sys::signal::{SigSet, Signal};
use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::control::{self, Request};
use super::{Service, Upgrader};
use crate::fuse::{self, Handshake, MountOptions, Session};
use crate::os::sys;
use crate::{Error, Result, text};

pub(super) enum Event {
    Upgrade { binary: Option<PathBuf>, client: Option<UnixStream> },
    Terminate,
    Unmounted,
}

/// What a daemon knows about its mount, whatever the kind.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Identity {
    #[serde(with = "text::any_path")]
    pub socket: PathBuf,
    /// What an upgrade runs when it is not told otherwise.
    #[serde(with = "text::any_path")]
    pub binary: PathBuf,
    pub handshake: Handshake,
    pub upgrades: u64,
}

pub(super) struct Shared {
    pub identity: Identity,
    pub service: Arc<dyn Service>,
    pub session: Session,
    pub listener: Arc<UnixListener>,
    /// Commands hold it for reading, so an upgrade or an exit never cuts one short.
    pub commands: RwLock<()>,
    /// Clients that wait for the exit.
    pub waiting: Mutex<Vec<Arc<UnixStream>>>,
    upgrade_error: Mutex<Option<String>>,
    events: Sender<Event>,
}

pub struct Daemon {
    pub(super) shared: Arc<Shared>,
    events: Receiver<Event>,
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

impl Daemon {
    /// Mounts `service` and starts serving it. Call [`prepare_process`] before any thread exists.
    pub fn mount(service: Arc<dyn Service>, mountpoint: &Path, options: MountOptions) -> Result<Self> {
        let socket = control::socket_path(mountpoint)?;
        let listener = control::listen(&socket)?;
        std::fs::write(socket.with_extension("pid"), format!("{}\n", std::process::id()))?;
        let binary = std::env::current_exe()?;
        let device = fuse::mount(&socket, mountpoint, options)?;
        Handshake::with_kernel(&device, options.allow_other)
            .and_then(|handshake| {
                Self::start(Identity { socket, binary, handshake, upgrades: 0 }, service, device, listener)
            })
            .inspect_err(|_| drop(fuse::unmount(mountpoint, true)))
    }

    pub(super) fn start(
        identity: Identity,
        service: Arc<dyn Service>,
        device: OwnedFd,
        listener: UnixListener,
    ) -> Result<Self> {
        let (sender, events) = std::sync::mpsc::channel();
        let unmounted = sender.clone();
        let on_unmount = move || drop(unmounted.send(Event::Unmounted));
        let session =
            Session::start(device, &identity.handshake, service.shell(), service.invalidations(), on_unmount)?;
        service.clone().start(Upgrader(sender.clone()))?;
        let shared = Arc::new(Shared {
            identity,
            service,
            session,
            listener: Arc::new(listener),
            commands: RwLock::default(),
            waiting: Mutex::default(),
            upgrade_error: Mutex::default(),
            events: sender.clone(),
        });
        crate::spawn("signals", move || {
            while let Ok(signal) = handled_signals().wait() {
                let upgrade = Event::Upgrade { binary: None, client: None };
                let _ = sender.send(if signal == Signal::SIGUSR2 { upgrade } else { Event::Terminate });
            }
        })?;
        let control = shared.clone();
        crate::spawn("control", move || control.accept_forever())?;
        Ok(Self { shared, events })
    }

    /// Serves until the mount is gone. The caller should then exit, which releases waiting clients.
    pub fn run(self) -> Result<()> {
        let shared = &self.shared;
        for event in &self.events {
            match event {
                Event::Upgrade { binary, client } => {
                    let client = client.map(Arc::new);
                    let error = shared.upgrade(binary, client.clone());
                    tracing::error!("{error}");
                    *shared.upgrade_error.lock() = Some(error.message.clone());
                    if let Some(client) = client {
                        let _ = control::send(&client, &Err::<Value, Error>(error));
                    }
                }
                // A second signal finds the mount detached. Ending then is as safe as being killed.
                Event::Terminate => shared.leave(&shared.mountpoint()?)?,
                Event::Unmounted => break,
            }
        }
        shared.finish()
    }
}

impl Shared {
    /// Asked of the kernel each time, because a parent directory may have been renamed.
    pub(super) fn mountpoint(&self) -> Result<PathBuf> {
        let mount = fuse::mounts()?.into_iter().find(|mount| mount.source == self.identity.socket && mount.is_everfs);
        mount.map(|mount| mount.mountpoint).ok_or_else(|| Error::new("the mount has been detached"))
    }

    /// Unmounts on a signal. A busy mount is detached, and recorded until its last user lets go
    /// or a second signal comes.
    fn leave(&self, mountpoint: &Path) -> Result<()> {
        fuse::unmount(mountpoint, false).or_else(|error| {
            tracing::warn!("{error}; detaching it, and serving the programs that still use it");
            fuse::unmount(mountpoint, true)
        })
    }

    fn finish(&self) -> Result<()> {
        std::mem::forget(self.commands.write());
        // After a lazy unmount, a newer daemon may be using the same runtime files.
        let pid = self.identity.socket.with_extension("pid");
        if std::fs::read_to_string(&pid).is_ok_and(|text| text.trim().parse() == Ok(std::process::id())) {
            let _ = std::fs::remove_file(&self.identity.socket);
            let _ = std::fs::remove_file(pid);
        }
        let outcome = self.service.stop();
        for client in self.waiting.lock().iter() {
            let _ = control::send(client, &outcome.clone().map(|()| Value::Null));
        }
        outcome
    }

    fn accept_forever(self: Arc<Self>) {
        loop {
            let served = self.listener.accept().map_err(Error::from).and_then(|(stream, _)| {
                let shared = self.clone();
                crate::spawn("command", move || {
                    if let Err(error) = shared.answer(stream) {
                        tracing::debug!("a command went unanswered: {error}");
                    }
                })
            });
            if let Err(error) = served {
                tracing::error!("cannot accept a command: {error}");
                std::thread::sleep(std::time::Duration::from_millis(100));
            }
        }
    }

    fn answer(&self, stream: UnixStream) -> Result<()> {
        let peer = rustix::net::sockopt::socket_peercred(&stream)?.uid;
        if !peer.is_root() && peer != rustix::process::geteuid() {
            return control::send(&stream, &Err::<Value, Error>(Error::new("this mount belongs to another user")));
        }
        let request = control::receive(&mut BufReader::new(&stream));
        let _command = self.commands.read();
        let reply = match request {
            Ok(None) => return Ok(()),
            Err(_) => Err(control::unknown_command()),
            Ok(Some(Request::Mode)) => Ok(json!(self.service.mode())),
            Ok(Some(Request::Status)) => self.status(),
            Ok(Some(Request::Sync)) => self.service.sync().map(|()| Value::Null),
            Ok(Some(Request::Service(request))) => self.service.request(request),
            Ok(Some(Request::Upgrade(binary))) => {
                let binary = Some(binary).filter(|binary| !binary.as_os_str().is_empty());
                let _ = self.events.send(Event::Upgrade { binary, client: Some(stream) });
                return Ok(());
            }
            Ok(Some(Request::AwaitExit)) => {
                self.waiting.lock().push(Arc::new(stream.try_clone()?));
                Ok(Value::Null)
            }
        };
        control::send(&stream, &reply)
    }

    fn status(&self) -> Result<Value> {
        let mut status = Map::new();
        status.insert("mode".into(), json!(self.service.mode()));
        status.insert("mounted".into(), true.into());
        text::put_path(&mut status, "mountpoint", &self.mountpoint()?);
        status.insert("pid".into(), std::process::id().into());
        status.insert("version".into(), env!("CARGO_PKG_VERSION").into());
        status.insert("upgrades".into(), self.identity.upgrades.into());
        if let Some(error) = self.upgrade_error.lock().clone() {
            status.insert("upgrade_error".into(), error.into());
        }
        text::put_path(&mut status, "log", &self.identity.socket.with_extension("log"));
        status.extend(self.service.status()?);
        status.insert("requests".into(), json!(self.session.requests()));
        Ok(status.into())
    }
}
