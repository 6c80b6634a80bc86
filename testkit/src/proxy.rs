//! An HTTP server on loopback that counts requests, and hands each to a closure. It stands between a client and the
//! S3 server, or in place of a server. Nothing here panics.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

const PATIENCE: Duration = Duration::from_secs(120);

type Handler = Arc<dyn Fn(&mut Exchange) -> io::Result<()> + Send + Sync>;

/// One request that has come in.
#[derive(Clone, Debug)]
pub struct Request {
    /// The request line and the headers.
    pub head: String,
    /// With the body.
    pub bytes: u64,
}

impl Request {
    pub fn method(&self) -> &str {
        self.head.split(' ').next().unwrap_or_default()
    }

    pub fn target(&self) -> &str {
        self.head.split(' ').nth(1).unwrap_or_default()
    }

    pub fn is_listing(&self) -> bool {
        self.target().contains("list-type=")
    }
}

/// A request, and the connection on which it came. That is closed when the handler returns.
pub struct Exchange {
    pub request: Request,
    pub body: Vec<u8>,
    client: TcpStream,
}

impl Exchange {
    /// Sends the head and the first `length` bytes of the body on to `server`.
    pub fn send(&self, server: SocketAddr, length: usize) -> io::Result<TcpStream> {
        let mut stream = TcpStream::connect(server)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_nodelay(true)?;
        stream.write_all(format!("{}connection: close\r\n\r\n", self.request.head).as_bytes())?;
        stream.write_all(&self.body[..length.min(self.body.len())])?;
        Ok(stream)
    }

    /// The server's whole answer.
    pub fn ask(&self, server: SocketAddr) -> io::Result<Vec<u8>> {
        let mut answer = Vec::new();
        self.send(server, self.body.len())?.read_to_end(&mut answer)?;
        Ok(answer)
    }

    /// Does what a sound proxy does.
    pub fn pass(&mut self, server: SocketAddr) -> io::Result<()> {
        let answer = self.ask(server)?;
        self.write(&answer)
    }

    pub fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.client.write_all(bytes)
    }

    pub fn answer(&mut self, status: u16, body: &str) -> io::Result<()> {
        let length = body.len();
        self.write(
            format!("HTTP/1.1 {status} Made up\r\ncontent-length: {length}\r\nconnection: close\r\n\r\n{body}")
                .as_bytes(),
        )
    }

    /// Says nothing until the client gives up.
    pub fn stall(&mut self) {
        let _ = self.client.read_to_end(&mut Vec::new());
    }
}

struct Shared {
    handler: Mutex<Handler>,
    requests: Mutex<Vec<Request>>,
    is_ending: AtomicBool,
}

pub struct Proxy {
    address: SocketAddr,
    shared: Arc<Shared>,
}

fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Proxy {
    /// It answers 404 until it is told otherwise.
    pub fn start() -> io::Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        let handler: Handler = Arc::new(|exchange| exchange.answer(404, ""));
        let shared =
            Arc::new(Shared { handler: Mutex::new(handler), requests: Mutex::default(), is_ending: false.into() });
        let proxy = Self { address: listener.local_addr()?, shared: shared.clone() };
        std::thread::Builder::new().spawn(move || {
            for client in listener.incoming().flatten() {
                if shared.is_ending.load(Ordering::Relaxed) {
                    return;
                }
                let shared = shared.clone();
                // What goes wrong is for the client to notice.
                let _ = std::thread::Builder::new().spawn(move || serve(&shared, client));
            }
        })?;
        Ok(proxy)
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    pub fn handle(&self, handler: impl Fn(&mut Exchange) -> io::Result<()> + Send + Sync + 'static) {
        *locked(&self.shared.handler) = Arc::new(handler);
    }

    pub fn pass_to(&self, server: SocketAddr) {
        self.handle(move |exchange| exchange.pass(server));
    }

    /// Those that have come since the last call.
    pub fn take_requests(&self) -> Vec<Request> {
        std::mem::take(&mut locked(&self.shared.requests))
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.shared.is_ending.store(true, Ordering::Relaxed);
        let _ = TcpStream::connect(self.address);
    }
}

fn serve(shared: &Shared, client: TcpStream) -> io::Result<()> {
    client.set_read_timeout(Some(PATIENCE))?;
    client.set_nodelay(true)?;
    let mut reader = BufReader::new(client);
    let mut head = String::new();
    let mut length = 0;
    loop {
        let mut line = String::new();
        if reader.read_line(&mut line)? == 0 {
            return Ok(());
        }
        if line == "\r\n" {
            break;
        }
        if let Some(value) = line.to_lowercase().strip_prefix("content-length:") {
            length = value.trim().parse().map_err(io::Error::other)?;
        }
        head += &line;
    }
    let mut body = vec![0; length];
    reader.read_exact(&mut body)?;
    let request = Request { bytes: (head.len() + 2 + length) as u64, head };
    locked(&shared.requests).push(request.clone());
    let handler = locked(&shared.handler).clone();
    handler(&mut Exchange { request, body, client: reader.into_inner() })
}
