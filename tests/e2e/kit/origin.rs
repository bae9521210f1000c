//! A mock origin server. A test either scripts each response or installs a handler for all of them.

use std::io::{self, BufReader, Read, Write};
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::ops::Deref;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::sync::{Arc, Mutex, mpsc};
use std::thread;

use super::message::{Framing, Headers};
use super::{Authority, PATIENCE, Reply, Request};

pub trait Duplex: Read + Write + Send {}
impl<T: Read + Write + Send> Duplex for T {}

type Stream = BufReader<Box<dyn Duplex>>;
type Handler = Arc<dyn Fn(Exchange) + Send + Sync>;

/// A mock origin server that records its requests and responds as the test directs.
pub struct Origin {
    pub address: SocketAddr,
    shared: Arc<Shared>,
    inbox: Mutex<mpsc::Receiver<Exchange>>,
}

struct Shared {
    tls: Option<Arc<rustls::ServerConfig>>,
    /// The handler that responds to every request. If there is none, requests wait for
    /// [`Origin::expect`].
    handler: Mutex<Option<Handler>>,
    outbox: mpsc::Sender<Exchange>,
    seen: Mutex<Vec<Request>>,
    forgetful: AtomicBool,
    /// The origin's listener and open connections. `None` while the origin is stopped.
    sockets: Mutex<Option<(TcpListener, Vec<TcpStream>)>>,
}

/// A request at a mock origin that is waiting for its response. Dropping it closes the connection.
pub struct Exchange {
    pub request: Request,
    stream: Stream,
    shared: Arc<Shared>,
    socket: Hangup,
    /// The response being sent, and the number of body bytes sent so far.
    sending: Option<(Reply, usize)>,
}

struct Hangup(TcpStream);

impl Origin {
    pub fn start() -> Self {
        Self::listen(None)
    }

    /// Starts an origin on a fixed address, for test data that contains the origin's URL.
    pub fn start_at(address: SocketAddr) -> Self {
        Self::on(TcpListener::bind(address).unwrap(), None)
    }

    /// Starts a TLS origin with a certificate from `authority`, issued for `name` or else for the
    /// origin's IP address.
    pub fn start_tls(authority: &Authority, name: Option<&str>) -> Self {
        let address = own_address();
        Self::listen(Some((
            address,
            authority.server(&name.map_or(address.to_string(), Into::into), &[]),
        )))
    }

    /// Starts a TLS origin with this PEM certificate and private key.
    pub fn start_with(identity: &(String, String)) -> Self {
        Self::listen(Some((own_address(), super::tls::server(identity, &[]))))
    }

    fn listen(tls: Option<(Ipv4Addr, Arc<rustls::ServerConfig>)>) -> Self {
        let (address, tls) = tls.map_or_else(
            || (own_address(), None),
            |(address, tls)| (address, Some(tls)),
        );
        Self::on(TcpListener::bind((address, 0)).unwrap(), tls)
    }

    fn on(listener: TcpListener, tls: Option<Arc<rustls::ServerConfig>>) -> Self {
        let (outbox, inbox) = mpsc::channel();
        let shared = Arc::new(Shared {
            tls,
            handler: Mutex::default(),
            outbox,
            seen: Mutex::default(),
            forgetful: AtomicBool::new(false),
            sockets: Mutex::default(),
        });
        let origin = Self {
            address: listener.local_addr().unwrap(),
            shared,
            inbox: inbox.into(),
        };
        origin.accept(listener);
        origin
    }

    fn accept(&self, listener: TcpListener) {
        rustix::net::listen(&listener, 4096).unwrap();
        *self.shared.sockets.lock().unwrap() = Some((listener.try_clone().unwrap(), Vec::new()));
        let shared = self.shared.clone();
        thread::spawn(move || {
            for (number, socket) in listener.incoming().map_while(Result::ok).enumerate() {
                let Some((_, open)) = &mut *shared.sockets.lock().unwrap() else {
                    break;
                };
                socket.set_nodelay(true).unwrap();
                open.retain(|open| open.peer_addr().is_ok());
                open.push(socket.try_clone().unwrap());
                let plain = socket.try_clone().unwrap();
                let stream: Box<dyn Duplex> = match &shared.tls {
                    Some(tls) => Box::new(rustls::StreamOwned::new(
                        rustls::ServerConnection::new(tls.clone()).unwrap(),
                        plain,
                    )),
                    None => Box::new(plain),
                };
                await_request(
                    shared.clone(),
                    BufReader::new(stream),
                    Hangup(socket),
                    number,
                );
            }
        });
    }

    pub fn url(&self) -> String {
        format!(
            "{}://{}",
            if self.shared.tls.is_some() {
                "https"
            } else {
                "http"
            },
            self.address
        )
    }

    /// Responds to every future request by calling `answer`.
    pub fn serve(&self, answer: impl Fn(&Request) -> Reply + Send + Sync + 'static) -> &Self {
        self.handle(move |exchange| {
            let reply = answer(&exchange);
            exchange.reply(reply);
        })
    }

    pub fn handle(&self, handler: impl Fn(Exchange) + Send + Sync + 'static) -> &Self {
        *self.shared.handler.lock().unwrap() = Some(Arc::new(handler));
        self
    }

    /// Removes the handler, so that requests wait for [`Origin::expect`] again.
    pub fn script(&self) {
        *self.shared.handler.lock().unwrap() = None;
    }

    /// Waits for the next request, and asserts that it has the given method and target.
    #[track_caller]
    pub fn expect(&self, line: &str) -> Exchange {
        let exchange = self.inbox.lock().unwrap().recv_timeout(PATIENCE);
        let Ok(exchange) = exchange else {
            panic!("the origin was never asked {line}")
        };
        assert_eq!(format!("{} {}", exchange.method, exchange.target), line);
        exchange
    }

    /// Waits for the next request, whatever it is.
    #[track_caller]
    pub fn next(&self) -> Exchange {
        let exchange = self.inbox.lock().unwrap().recv_timeout(PATIENCE);
        exchange.expect("the origin was never asked")
    }

    /// Takes all requests that have arrived and that the test has not handled yet.
    pub fn waiting(&self) -> Vec<Exchange> {
        self.inbox.lock().unwrap().try_iter().collect()
    }

    /// Stops recording requests, because the list would use too much memory in a long test.
    pub fn forget_requests(&self) {
        self.shared.forgetful.store(true, Relaxed);
    }

    pub fn requests(&self) -> Vec<Request> {
        self.shared.seen.lock().unwrap().clone()
    }

    pub fn count(&self) -> usize {
        self.shared.seen.lock().unwrap().len()
    }

    pub fn last(&self) -> Request {
        self.shared
            .seen
            .lock()
            .unwrap()
            .last()
            .expect("the origin was never asked")
            .clone()
    }

    /// Closes the origin's connections and refuses new ones, as if its process had been killed.
    pub fn stop(&self) {
        if let Some((listener, open)) = self.shared.sockets.lock().unwrap().take() {
            let _ = rustix::net::shutdown(&listener, rustix::net::Shutdown::Both);
            for socket in open {
                Hangup(socket);
            }
        }
    }

    pub fn restart(&self) {
        self.accept(TcpListener::bind(self.address).unwrap());
    }
}

/// Returns a unique loopback address for an origin, so that nothing takes its port while it is
/// stopped.
fn own_address() -> Ipv4Addr {
    static COUNT: AtomicU32 = AtomicU32::new(0);
    let count = COUNT.fetch_add(1, Relaxed);
    Ipv4Addr::new(
        127,
        (std::process::id() % 250) as u8 + 1,
        (count / 250) as u8,
        (count % 250) as u8 + 1,
    )
}

fn await_request(shared: Arc<Shared>, mut stream: Stream, socket: Hangup, connection: usize) {
    thread::spawn(move || -> io::Result<()> {
        let (line, headers) = Headers::read(&mut stream)?;
        let mut body = Vec::new();
        Framing::of(&headers).map_or(Ok(()), |mut framing| {
            framing.read(&mut stream, &mut body, usize::MAX)
        })?;
        let mut words = line.split(' ').map(str::to_owned);
        let request = Request {
            method: words.next().unwrap(),
            target: words.next().unwrap(),
            headers,
            body,
            connection,
        };
        if !shared.forgetful.load(Relaxed) {
            shared.seen.lock().unwrap().push(request.clone());
        }
        let handler = shared.handler.lock().unwrap().clone();
        let exchange = Exchange {
            request,
            stream,
            shared: shared.clone(),
            socket,
            sending: None,
        };
        match handler {
            Some(handler) => handler(exchange),
            None => drop(shared.outbox.send(exchange)),
        }
        Ok(())
    });
}

impl Exchange {
    #[track_caller]
    pub fn having(self, headers: &[&str]) -> Self {
        self.headers.assert(headers);
        self
    }

    pub fn reply(self, reply: Reply) {
        self.begin(reply, 0).end();
    }

    /// Responds as a correct file server would, for an object with this content and ETag.
    pub fn object(self, content: &[u8], tag: &str) {
        let reply = self.request.object(content, tag);
        self.reply(reply);
    }

    /// Sends the response headers, and the body up to byte offset `upto`.
    pub fn begin(mut self, reply: Reply, upto: usize) -> Self {
        self.write(reply.head().as_bytes());
        self.sending = Some((reply, 0));
        self.more(upto)
    }

    /// Continues the response body up to byte offset `upto`.
    pub fn more(mut self, upto: usize) -> Self {
        let (reply, sent) = self.sending.take().unwrap();
        let piece = if reply.pause.is_zero() {
            usize::MAX
        } else {
            256 << 10
        };
        if self.method != "HEAD" {
            for start in (sent..upto).step_by(piece) {
                if !self.write(&reply.part(start..upto.min(start.saturating_add(piece)))) {
                    break;
                }
                thread::sleep(reply.pause);
            }
        }
        Self {
            sending: Some((reply, upto)),
            ..self
        }
    }

    /// Sends the rest of the response, and keeps the connection open for the next request.
    pub fn end(self) {
        let (reply, _) = self.sending.as_ref().unwrap();
        let cut = reply.cut;
        let length = reply.len();
        let ending = reply.ending();
        let mut this = self.more(cut.unwrap_or(length));
        if cut.is_none() {
            this.write(ending);
            await_request(
                this.shared,
                this.stream,
                this.socket,
                this.request.connection,
            );
        }
    }

    /// Writes raw bytes to the proxy, and returns whether it is still connected.
    pub fn write(&mut self, bytes: &[u8]) -> bool {
        let stream = self.stream.get_mut();
        stream
            .write_all(bytes)
            .and_then(|()| stream.flush())
            .is_ok()
    }

    /// Returns another handle to the connection's socket.
    pub fn socket(&self) -> TcpStream {
        self.socket.0.try_clone().unwrap()
    }

    /// Acts as a forward proxy's tunnel to `target`.
    pub fn tunnel(mut self, target: SocketAddr) {
        self.write(b"HTTP/1.1 200 Connected\r\n\r\n");
        let mut near = self.socket.0.try_clone().unwrap();
        let mut far = TcpStream::connect(target).unwrap();
        let mut back = far.try_clone().unwrap();
        thread::spawn(move || io::copy(&mut back, &mut near));
        thread::spawn(move || (io::copy(&mut self.stream, &mut far).is_ok(), drop(self)));
    }
}

impl Deref for Exchange {
    type Target = Request;

    fn deref(&self) -> &Request {
        &self.request
    }
}

impl Drop for Hangup {
    fn drop(&mut self) {
        let _ = self.0.shutdown(Shutdown::Both);
    }
}

impl Drop for Origin {
    fn drop(&mut self) {
        self.stop();
    }
}
