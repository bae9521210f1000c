//! A file server with the habits that make parallel downloads and read-ahead go wrong.

use std::cell::Cell;
use std::net::{SocketAddr, TcpStream};
use std::ops::Range;
use std::sync::{Arc, Condvar, LazyLock, Mutex, MutexGuard};
use std::thread::sleep;
use std::time::{Duration, Instant};

use rustix::net::RecvFlags;

use crate::kit::*;

const PIECE: usize = 64 << 10;

/// Returns the content of an object of `length` bytes, in version 0 or 1.
pub fn content(version: usize, length: usize) -> &'static [u8] {
    static BYTES: LazyLock<Vec<u8>> = LazyLock::new(|| data(1, 96 * MIB + 1));
    &BYTES[version..version + length]
}

/// The permanent properties of an origin and of the one object that it serves under every path.
#[derive(Clone, Debug, Default)]
pub struct Quirks {
    pub length: usize,
    /// The speed of each response, or `None` for no limit.
    pub mib_per_second: Option<u32>,
    pub validator: Validator,
    pub ignores_ranges: bool,
    /// Whether each request is redirected to a signed link on another host.
    pub redirects: bool,
    /// The number of responses that may be in progress, and what happens to further requests.
    pub limit: Option<(usize, Overflow)>,
    /// The number of requests after which all others get a 429.
    pub quota: Option<usize>,
    /// The offset in its body at which the first response pauses, and for how long.
    pub stall: Option<(usize, Duration)>,
    /// A header that is added to every response with content.
    pub header: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Validator {
    #[default]
    Etag,
    /// The ETag is missing from every 206.
    EtagOnlyWhenWhole,
    WeakEtag,
    Date,
    None,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Overflow {
    /// The request gets a 503, as from nginx's `limit_conn`.
    Unavailable,
    /// The request gets a 429 with `Retry-After`.
    Throttled,
    Forbidden,
    Queued,
}

/// A change in how the origin treats new requests. Responses in progress are never affected.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Trouble {
    /// New requests get a 403, as they do when the client's signed link has expired.
    Forbidden,
    Throttled,
    /// The links that earlier redirects led to get a 403.
    RedirectsExpire,
    Replaced,
    /// The origin stops forbidding or throttling requests.
    Recovered,
}

/// A running origin with [`Quirks`], which counts what it sends.
pub struct AwkwardOrigin {
    front: Origin,
    _storage: Origin,
    shared: Arc<Shared>,
}

struct Shared {
    quirks: Quirks,
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    version: usize,
    refusal: Option<u16>,
    signature: u32,
    requests: usize,
    /// The sockets of the responses in progress, with the number of each request.
    sending: Vec<(usize, TcpStream)>,
    /// The range that each accepted request has been sent so far.
    sent: Vec<Range<usize>>,
    is_stopped: bool,
}

impl AwkwardOrigin {
    pub fn start(quirks: Quirks) -> Self {
        let shared = Arc::new(Shared {
            quirks,
            state: Mutex::default(),
            changed: Condvar::new(),
        });
        let (front, storage) = (Origin::start(), Origin::start());
        let (for_front, for_storage, url) = (shared.clone(), shared.clone(), storage.url());
        front.handle(move |exchange| {
            let state = for_front.state();
            if !for_front.quirks.redirects || state.refusal.is_some() {
                drop(state);
                return for_front.serve(exchange);
            }
            let link = format!("location: {url}/object?signature={}", state.signature);
            drop(state);
            exchange.reply(status(302).with(&link));
        });
        storage.handle(move |exchange| {
            let current = format!("={}", for_storage.state().signature);
            if exchange.target.ends_with(&current) {
                for_storage.serve(exchange);
            } else {
                exchange.reply(status(403));
            }
        });
        Self {
            front,
            _storage: storage,
            shared,
        }
    }

    /// Starts a node in front of this origin, with `config` merged into its config.
    pub fn node(&self, settings: Value, config: Value) -> Proxy {
        let extra = json!({"redirect": {"mirrorFollowRedirect": true}, "origin": settings});
        Proxy::start(overlay(
            json!({"rules": [rule(&[&self.front], extra)]}),
            config,
        ))
    }

    pub fn address(&self) -> SocketAddr {
        self.front.address
    }

    pub fn cause(&self, trouble: Trouble) {
        let mut state = self.shared.state();
        match trouble {
            Trouble::Forbidden => state.refusal = Some(403),
            Trouble::Throttled => state.refusal = Some(429),
            Trouble::RedirectsExpire => state.signature += 1,
            Trouble::Replaced => state.version = 1,
            Trouble::Recovered => state.refusal = None,
        }
    }

    /// Returns the number of requests for the object, including refused ones.
    pub fn requests(&self) -> usize {
        self.shared.state().requests
    }

    /// Returns the range of the object that each accepted request has been sent.
    pub fn sent(&self) -> Vec<Range<usize>> {
        self.shared.state().sent.clone()
    }

    /// Returns the range that each response in progress has been sent.
    pub fn sending(&self) -> Vec<Range<usize>> {
        let state = self.shared.state();
        let sent = |(number, _): &(usize, _)| state.sent[*number].clone();
        state.sending.iter().map(sent).collect()
    }

    pub fn sent_bytes(&self) -> usize {
        self.sent().iter().map(Range::len).sum()
    }
}

impl Drop for AwkwardOrigin {
    fn drop(&mut self) {
        self.shared.state().is_stopped = true;
        self.shared.changed.notify_all();
    }
}

impl Shared {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    fn serve(&self, exchange: Exchange) {
        let (number, version) = match self.admit(&exchange) {
            Ok(admitted) => admitted,
            Err(refusal) => return exchange.reply(refusal),
        };
        let (reply, range) = self.head(&exchange, version);
        self.state().sent[number] = range.start..range.start;
        let mut exchange = exchange.begin(reply, 0);
        let mut due = Instant::now();
        for start in range.clone().step_by(PIECE) {
            if let Some((offset, pause)) = self.quirks.stall
                && number == 0
                && (offset..offset + PIECE).contains(&(start - range.start))
            {
                let is_running = |state: &mut State| !state.is_stopped;
                drop(
                    self.changed
                        .wait_timeout_while(self.state(), pause, is_running),
                );
            }
            let end = range.end.min(start + PIECE);
            if let Some(rate) = self.quirks.mib_per_second {
                sleep(due.saturating_duration_since(Instant::now()));
                // A response that was held up catches up only a little.
                due = due.max(Instant::now() - Duration::from_millis(50));
                due += Duration::from_secs(1) / 16 / rate;
            }
            self.state().sent[number].end = end;
            if end == range.end {
                self.release(number);
            }
            if !exchange.write(&content(version, self.quirks.length)[start..end]) {
                return self.release(number);
            }
        }
        self.release(number);
        exchange.end();
    }

    /// Returns the number of an accepted request and the version to send, or else the refusal.
    fn admit(&self, exchange: &Exchange) -> Result<(usize, usize), Reply> {
        let mut state = self.state();
        state.requests += 1;
        if let Some(code) = state.refusal {
            return Err(status(code));
        }
        if self
            .quirks
            .quota
            .is_some_and(|quota| state.requests > quota)
        {
            return Err(status(429).with("retry-after: 60"));
        }
        while let Some((most, overflow)) = self.quirks.limit {
            state.sending.retain(|(_, socket)| is_connected(socket));
            match overflow {
                _ if state.sending.len() < most || state.is_stopped => break,
                Overflow::Unavailable => return Err(status(503)),
                Overflow::Throttled => return Err(status(429).with("retry-after: 1")),
                Overflow::Forbidden => return Err(status(403)),
                Overflow::Queued => state = self.changed.wait(state).unwrap(),
            }
        }
        let number = state.sent.len();
        state.sent.push(0..0);
        state.sending.push((number, exchange.socket()));
        Ok((number, state.version))
    }

    fn release(&self, number: usize) {
        self.state().sending.retain(|(other, _)| *other != number);
        self.changed.notify_all();
    }

    /// Returns the head of the response to `request`, and the range that its body has.
    fn head(&self, request: &Request, version: usize) -> (Reply, Range<usize>) {
        let tag = version.to_string();
        let date = format!("Mon, 0{} Jun 2020 10:00:00 GMT", 1 + version * 7);
        let request = match self.quirks.validator {
            _ if self.quirks.ignores_ranges => request.without(&["range"]),
            Validator::Date if request.header("if-range") == Some(&date) => {
                request.without(&["if-range"])
            }
            _ => request.clone(),
        };
        let body = Cell::new(0..0);
        let reply = request.generated(self.quirks.length as u64, &tag, |range| {
            body.set(range.start as usize..range.end as usize);
            Vec::new()
        });
        let body = body.take();
        let reply = reply.with(&format!("content-length: {}", body.len()));
        let reply = self
            .quirks
            .header
            .iter()
            .fold(reply, |it, line| it.with(line));
        let reply = match self.quirks.validator {
            Validator::EtagOnlyWhenWhole if reply.status == 206 => reply.without("etag"),
            Validator::Etag | Validator::EtagOnlyWhenWhole => reply,
            Validator::WeakEtag => reply.renamed("etag: ", "etag: W/"),
            Validator::Date => reply
                .without("etag")
                .with(&format!("last-modified: {date}")),
            Validator::None => reply.without("etag"),
        };
        (reply, body)
    }
}

/// Returns whether the peer still has the connection open. An event-driven server notices a close
/// at once, and not only at its next write.
fn is_connected(socket: &TcpStream) -> bool {
    let peeked = rustix::net::recv(socket, &mut [0], RecvFlags::PEEK | RecvFlags::DONTWAIT);
    matches!(peeked, Ok((1, _)) | Err(rustix::io::Errno::AGAIN))
}
