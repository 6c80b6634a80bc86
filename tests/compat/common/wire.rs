//! A relay on the control socket of a site's one mount.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde_json::Value;

use super::site::Site;
use super::transcript::{Exchange, Step};

pub(crate) fn control_socket(site: &Site) -> PathBuf {
    let files = site.sandbox.path("run/everfs").read_dir().unwrap().map(|entry| entry.unwrap().path());
    let mut sockets: Vec<PathBuf> = files.filter(|path| path.extension().is_some_and(|kind| kind == "sock")).collect();
    assert_eq!(sockets.len(), 1, "{sockets:?}");
    sockets.remove(0)
}

/// Sends a request, and gives each reply as it comes.
pub(crate) fn ask(socket: &Path, request: &Value) -> impl Iterator<Item = Value> + use<> {
    let mut stream = UnixStream::connect(socket).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(300))).unwrap();
    stream.write_all(format!("{request}\n").as_bytes()).unwrap();
    BufReader::new(stream).lines().map_while(Result::ok).map(|line| serde_json::from_str(&line).unwrap())
}

/// Given a request that has no replies yet, the replies that the command gets instead of the daemon's.
type Substitute = dyn Fn(&Exchange) -> Option<Vec<Value>> + Send + Sync;

struct Relay {
    daemon: PathBuf,
    substitute: Box<Substitute>,
    /// Each has its own lock, because a reply may come after its step has ended.
    heard: Mutex<Vec<Arc<Mutex<Exchange>>>>,
}

pub(crate) struct Tap<'a> {
    site: &'a Site,
    relay: Arc<Relay>,
}

impl<'a> Tap<'a> {
    /// Takes the socket's place. Every request still reaches the daemon, so that its work is done.
    pub(crate) fn new(site: &'a Site, substitute: Box<Substitute>) -> Self {
        let socket = control_socket(site);
        let daemon = socket.with_extension("daemon");
        std::fs::rename(&socket, &daemon).unwrap();
        let listener = UnixListener::bind(socket).unwrap();
        let relay = Arc::new(Relay { daemon, substitute, heard: Mutex::default() });
        let accepting = relay.clone();
        std::thread::spawn(move || {
            for command in listener.incoming() {
                let relay = accepting.clone();
                std::thread::spawn(move || relay.pass_on(command.unwrap()));
            }
        });
        Self { site, relay }
    }

    pub(crate) fn run(&self, command: &str) -> Step {
        let mut step = Step::run(self.site, command);
        for exchange in self.relay.heard.lock().drain(..) {
            let text = serde_json::to_string(&*exchange.lock()).unwrap();
            step.exchanges.push(serde_json::from_str(&self.site.without_sandbox(&text)).unwrap());
        }
        step
    }
}

impl Relay {
    fn pass_on(&self, mut command: UnixStream) {
        let Some(Ok(line)) = BufReader::new(&command).lines().next() else { return };
        let exchange = Exchange { request: serde_json::from_str(&line).unwrap(), replies: Vec::new() };
        let mut substitutes = (self.substitute)(&exchange).unwrap_or_default().into_iter();
        let replies = ask(&self.daemon, &exchange.request);
        let exchange = Arc::new(Mutex::new(exchange));
        self.heard.lock().push(exchange.clone());
        for reply in replies {
            let reply = substitutes.next().unwrap_or(reply);
            exchange.lock().replies.push(reply.clone());
            // A command whose unmount failed has gone before the second reply.
            let _ = command.write_all(format!("{reply}\n").as_bytes());
        }
    }
}
