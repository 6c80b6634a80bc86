//! The daemon's end of the control socket. Each command gets a thread.

use std::io::BufReader;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;
use std::time::Duration;

use super::protocol::{self, DaemonRequest, DaemonStatus, Payload, reply};
use super::running::{DaemonEvent, Running};
use super::socket;
use crate::os::confine;
use crate::os::mirror::Word;
use crate::os::sys::{self, Peer};
use crate::{Error, ErrorKind, Result};

pub(super) fn accept_forever(daemon: &Arc<Running>, listener: &UnixListener) {
    loop {
        if let Err(error) = accept(daemon, listener) {
            tracing::error!("cannot accept a command: {error}");
            std::thread::sleep(Duration::from_millis(100));
        }
    }
}

/// Serves the commands that no longer find the socket, because logging out has removed its directory.
pub(super) fn accept_without_directory(daemon: &Arc<Running>) {
    match socket::listen_without_directory(&daemon.identity.socket) {
        Ok(listener) => accept_forever(daemon, &listener),
        Err(error) => tracing::warn!("commands will not reach this daemon if its runtime directory goes: {error}"),
    }
}

fn accept(daemon: &Arc<Running>, listener: &UnixListener) -> Result<()> {
    let (stream, _) = listener.accept()?;
    let daemon = daemon.clone();
    crate::spawn("command", move || answer(&daemon, stream))?;
    Ok(())
}

fn is_permitted(peer: &Peer) -> bool {
    peer.uid == 0 || peer.uid == rustix::process::geteuid().as_raw()
}

fn answer(daemon: &Running, stream: UnixStream) {
    let Some(peer) = sys::peer_of(&stream).ok().filter(is_permitted) else {
        return reply::<()>(&stream, &Err(protocol::another_users_mount()));
    };
    let request = match protocol::receive(&mut BufReader::new(&stream)) {
        Ok(Some(request)) => request,
        Ok(None) => return,
        Err(_) => return reply::<()>(&stream, &Err(protocol::unknown_command())),
    };
    let _command = daemon.commands.read();
    daemon.renew_runtime_files();
    match request {
        DaemonRequest::Mode => reply(&stream, &Ok(daemon.service.mode())),
        DaemonRequest::Status => reply(&stream, &status(daemon)),
        DaemonRequest::Sync => reply(&stream, &daemon.service.sync()),
        DaemonRequest::Service(request) => serve(daemon, &stream, request.sent_by(peer.pid), peer.pid),
        DaemonRequest::Upgrade(_) if confine::is_confined(peer.pid) => reply::<()>(&stream, &Err(confine::refusal())),
        DaemonRequest::Upgrade(binary) => {
            let Some(begun) = daemon.unanswered.begin(peer.pid, &"upgrade") else {
                return reply::<()>(&stream, &Err(interrupted("the old binary is serving again; its log says more")));
            };
            let binary = Some(binary).filter(|binary| !binary.as_os_str().is_empty());
            let _ = daemon.events.send(DaemonEvent::Upgrade { binary, client: Some((stream, begun)) });
        }
        DaemonRequest::AwaitExit => {
            let stream = Arc::new(stream);
            daemon.waiting.lock().push(stream.clone());
            reply(&stream, &Ok(()));
        }
    }
}

fn serve(daemon: &Running, stream: &UnixStream, request: Payload, sender: u32) {
    if !daemon.service.is_open_to_confined(&request) && confine::is_confined(sender) {
        return reply::<()>(stream, &Err(confine::refusal()));
    }
    let Some(advice) = daemon.service.advice_if_interrupted(&request) else {
        return reply(stream, &daemon.service.request(request));
    };
    match daemon.unanswered.begin(sender, &request) {
        Some(_begun) => reply(stream, &daemon.service.request(request)),
        None => reply::<()>(stream, &Err(interrupted(advice))),
    }
}

fn interrupted(advice: &str) -> Error {
    Error::of(ErrorKind::Daemon, "the daemon died in the middle of this command, and has been replaced").hint(advice)
}

fn status(daemon: &Running) -> Result<DaemonStatus<Payload>> {
    let upgrade_error = daemon.upgrade_error.lock().clone();
    Ok(DaemonStatus {
        mode: daemon.service.mode(),
        mounted: true,
        mountpoint: daemon.mountpoint()?,
        pid: std::process::id(),
        version: env!("CARGO_PKG_VERSION").into(),
        upgrades: daemon.identity.upgrades,
        restarts: daemon.keeper.mirror.get(Word::Restarts),
        keeper_pid: daemon.keeper.pid(),
        upgrade_error,
        log: daemon.identity.socket.with_extension("log"),
        details: daemon.service.status()?,
        requests: daemon.session.requests().into_iter().map(|(name, count)| (name.into(), count)).collect(),
    })
}
