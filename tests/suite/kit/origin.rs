//! An origin that hands each request to the test.

use std::net::{SocketAddr, TcpListener, TcpStream};
use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};
use std::thread::{self, JoinHandle};

use super::PATIENCE;
use super::wire::{Head, Wire, head};

type Script = Arc<dyn Fn(Exchange) + Send + Sync>;

pub struct Origin {
    pub address: SocketAddr,
    arrivals: Mutex<mpsc::Receiver<Exchange>>,
    state: Arc<State>,
    acceptor: Option<JoinHandle<()>>,
}

#[derive(Default)]
struct State {
    requests: AtomicUsize,
    stopped: AtomicBool,
}

/// One request. When this is dropped, its connection goes on to the next.
pub struct Exchange {
    pub head: Head,
    /// How many requests its connection has carried before.
    pub reuse: usize,
    wire: Option<Wire>,
    give_back: mpsc::Sender<Wire>,
}

impl Origin {
    /// Requests wait for [`next`](Self::next).
    pub fn new() -> Self {
        Self::at("127.0.0.1:0".parse().unwrap())
    }

    /// One whose port, once it is dropped, none of the other tests' sockets on 127.0.0.1 can take.
    pub fn mortal() -> Self {
        Self::at(if cfg!(target_os = "linux") { "127.0.0.2:0" } else { "127.0.0.1:0" }.parse().unwrap())
    }

    pub fn at(address: SocketAddr) -> Self {
        let (arrived, arrivals) = mpsc::channel();
        Self::start(address, Arc::new(move |exchange| drop(arrived.send(exchange))), arrivals)
    }

    /// Requests go to `script`, on a thread for each connection.
    pub fn scripted(script: impl Fn(Exchange) + Send + Sync + 'static) -> Self {
        Self::start("127.0.0.1:0".parse().unwrap(), Arc::new(script), mpsc::channel().1)
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.address)
    }

    #[track_caller]
    pub fn next(&self) -> Exchange {
        self.arrivals.lock().unwrap().recv_timeout(PATIENCE).expect("no request reached the origin")
    }

    pub fn requests(&self) -> usize {
        self.state.requests.load(SeqCst)
    }

    fn start(address: SocketAddr, script: Script, arrivals: mpsc::Receiver<Exchange>) -> Self {
        let listener = TcpListener::bind(address).unwrap();
        socket2::SockRef::from(&listener).listen(1024).unwrap();
        let (address, state) = (listener.local_addr().unwrap(), Arc::<State>::default());
        let shared = state.clone();
        let acceptor = thread::spawn(move || {
            for stream in listener.incoming().flatten().take_while(|_| !shared.stopped.load(SeqCst)) {
                let (script, state) = (script.clone(), shared.clone());
                thread::spawn(move || converse(stream, &script, &state));
            }
            // A child process that is just starting holds a copy of the socket.
            let _ = socket2::SockRef::from(&listener).shutdown(std::net::Shutdown::Both);
        });
        Self { address, arrivals: Mutex::new(arrivals), state, acceptor: Some(acceptor) }
    }
}

fn converse(stream: TcpStream, script: &Script, state: &State) -> Option<()> {
    let mut wire = Wire::new(stream);
    for reuse in 0.. {
        let head = wire.try_head().ok().filter(|_| !state.stopped.load(SeqCst))?;
        state.requests.fetch_add(1, SeqCst);
        let (give_back, given_back) = mpsc::channel();
        script(Exchange { head, reuse, wire: Some(wire), give_back });
        wire = given_back.recv().ok()?;
    }
    None
}

/// From then on the port refuses connections, and open ones answer nothing.
impl Drop for Origin {
    fn drop(&mut self) {
        self.state.stopped.store(true, SeqCst);
        let _ = TcpStream::connect(self.address);
        let _ = self.acceptor.take().unwrap().join();
    }
}

impl Exchange {
    pub fn method(&self) -> &str {
        self.head.word(0)
    }

    pub fn target(&self) -> &str {
        self.head.word(1)
    }

    pub fn field(&self, name: &str) -> String {
        self.head.field(name)
    }

    pub fn body(&mut self) -> Vec<u8> {
        let head = self.head.clone();
        self.try_body(&head, false).unwrap().0
    }

    /// Sends a head alone.
    pub fn begin(mut self, status: u16, fields: &str) -> Self {
        self.write(head(&format!("HTTP/1.1 {status} Status"), fields));
        self
    }

    /// Sends a whole answer, and returns the request's head. The proxy is free not to read it all.
    pub fn reply(mut self, status: u16, fields: &str, body: impl AsRef<[u8]>) -> Head {
        let length = if matches!(status, 204 | 304) {
            String::new()
        } else {
            format!("content-length: {}", body.as_ref().len())
        };
        let head = head(&format!("HTTP/1.1 {status} Status"), &format!("{length}\n{fields}"));
        let body = if self.method() == "HEAD" { &[] } else { body.as_ref() };
        let _ = self.try_write([head.as_bytes(), body].concat());
        self.head.clone()
    }

    pub fn hang_up(mut self) {
        self.wire = None;
    }
}

impl Deref for Exchange {
    type Target = Wire;

    fn deref(&self) -> &Wire {
        self.wire.as_ref().unwrap()
    }
}

impl DerefMut for Exchange {
    fn deref_mut(&mut self) -> &mut Wire {
        self.wire.as_mut().unwrap()
    }
}

impl Drop for Exchange {
    fn drop(&mut self) {
        if let Some(wire) = self.wire.take() {
            let _ = self.give_back.send(wire);
        }
    }
}
