//! An HTTP/1 client that lets a test control how much of a response is read, and when.

use std::io::{self, BufReader, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};

use super::message::{Framing, Headers};
use super::{PATIENCE, Value};

/// A client connection to the proxy, whose response a test reads step by step.
pub struct Client {
    stream: BufReader<TcpStream>,
    bodiless: bool,
    reading: Option<(Response, Framing)>,
}

#[derive(Default)]
pub struct Response {
    /// The response's status code, or 0 if no response headers arrived.
    pub status: u16,
    pub headers: Headers,
    pub body: Vec<u8>,
    /// Whether the whole body arrived, according to its framing.
    pub complete: bool,
}

impl Client {
    pub fn connect(address: SocketAddr) -> io::Result<Self> {
        let stream = TcpStream::connect(address)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_nodelay(true)?;
        Ok(Self {
            stream: BufReader::with_capacity(16 << 10, stream),
            bodiless: false,
            reading: None,
        })
    }

    /// Sends a request. `line` is the method and target, such as `GET /a`.
    pub fn send(mut self, line: &str, headers: &[&str], body: &[u8]) -> Self {
        let has = |name: &str| {
            headers
                .iter()
                .any(|header| header.to_ascii_lowercase().starts_with(name))
        };
        let mut head = format!("{line} HTTP/1.1\r\n");
        head.extend(headers.iter().map(|header| format!("{header}\r\n")));
        head.extend((!has("host:")).then_some("host: localhost\r\n"));
        let needs_length = !body.is_empty() || line.starts_with("PUT");
        if needs_length && !has("transfer-encoding:") && !has("content-length:") {
            head.push_str(&format!("content-length: {}\r\n", body.len()));
        }
        self.bodiless = line.starts_with("HEAD");
        self.reading = None;
        self.raw(&[head.as_bytes(), b"\r\n", body].concat())
    }

    /// Sends raw bytes. Write errors are ignored, because the proxy may respond and close the
    /// connection before it has read everything.
    pub fn raw(mut self, bytes: &[u8]) -> Self {
        let _ = self.stream.get_mut().write_all(bytes);
        self
    }

    /// Closes the sending side of the connection.
    pub fn half_close(self) -> Self {
        self.stream.get_ref().shutdown(Shutdown::Write).unwrap();
        self
    }

    fn fill(&mut self, wanted: usize) -> io::Result<&Response> {
        if self.reading.is_none() {
            let (line, headers) = Headers::read(&mut self.stream)?;
            let status = line.split(' ').nth(1).unwrap().parse().unwrap();
            let empty = self.bodiless || matches!(status, 100 | 204 | 304);
            let framing = if empty {
                Framing::Length(0)
            } else {
                Framing::of(&headers).unwrap_or(Framing::UntilClose)
            };
            self.reading = Some((
                Response {
                    status,
                    headers,
                    ..Response::default()
                },
                framing,
            ));
        }
        let (response, framing) = self.reading.as_mut().unwrap();
        framing.read(&mut self.stream, &mut response.body, wanted)?;
        Ok(response)
    }

    /// Waits for the response headers and the first `bytes` of the body.
    #[track_caller]
    pub fn read(&mut self, bytes: usize) -> &Response {
        self.fill(bytes).expect("the response broke off")
    }

    /// Like [`Client::read`], but returns `None` if the connection breaks first.
    pub fn try_read(&mut self, bytes: usize) -> Option<&Response> {
        self.fill(bytes).ok()
    }

    /// Reads up to `bytes` more of the body. If the connection breaks, the next read sees that too.
    pub fn read_some(&mut self, bytes: usize) {
        let had = self
            .reading
            .as_ref()
            .map_or(0, |(response, _)| response.body.len());
        let _ = self.fill(had + bytes);
    }

    /// Reads the response until it ends or is cut off. After a complete response, the connection
    /// can be reused.
    #[track_caller]
    pub fn response(&mut self) -> Response {
        let error = self.fill(usize::MAX).err();
        assert!(
            error
                .as_ref()
                .is_none_or(|error| error.kind() != io::ErrorKind::WouldBlock),
            "the response never ended"
        );
        Response {
            complete: error.is_none(),
            ..self
                .reading
                .take()
                .map(|(response, _)| response)
                .unwrap_or_default()
        }
    }

    #[track_caller]
    pub fn finish(mut self) -> Response {
        self.response()
    }

    /// Waits for the proxy to close the connection, and returns what it sent before closing.
    #[track_caller]
    pub fn closed(mut self) -> Vec<u8> {
        let mut rest = Vec::new();
        let error = self.stream.read_to_end(&mut rest).err();
        assert!(
            error.is_none_or(|error| error.kind() != io::ErrorKind::WouldBlock),
            "the connection stayed open"
        );
        rest
    }
}

impl Response {
    #[track_caller]
    pub fn is(&self, status: u16, body: impl AsRef<[u8]>) -> &Self {
        self.status(status);
        let got = &self.body;
        let wanted = body.as_ref();
        let shown = |bytes: &[u8]| {
            format!(
                "{} bytes, {:?}",
                bytes.len(),
                String::from_utf8_lossy(&bytes[..bytes.len().min(200)])
            )
        };
        assert!(
            got == wanted,
            "the body is {}; expected {}",
            shown(got),
            shown(wanted)
        );
        self
    }

    #[track_caller]
    pub fn status(&self, status: u16) -> &Self {
        assert_eq!(
            self.status,
            status,
            "{:?} {:.600}",
            self.headers,
            self.text()
        );
        assert!(
            self.complete,
            "the response broke off after {} bytes",
            self.body.len()
        );
        self
    }

    /// Asserts that the response is an S3 error with this status and code.
    #[track_caller]
    pub fn fails(&self, status: u16, code: &str) -> &Self {
        assert!(
            self.status(status)
                .text()
                .contains(&format!("<Code>{code}</Code>")),
            "{}",
            self.text()
        );
        self
    }

    #[track_caller]
    pub fn is_broken(&self) {
        assert!(
            !self.complete,
            "a {} with {} bytes ended normally",
            self.status,
            self.body.len()
        );
    }

    #[track_caller]
    pub fn cached(&self, status: &str) -> &Self {
        self.having(&[&format!("cache-status: backsource; {status}")])
    }

    pub fn is_hit(&self) -> bool {
        self.header("cache-status")
            .is_some_and(|status| status.contains("; hit"))
    }

    #[track_caller]
    pub fn having(&self, headers: &[&str]) -> &Self {
        self.headers.assert(headers);
        self
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap()
    }
}
