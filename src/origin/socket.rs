//! A TCP socket to an origin that lets an early response be read after a write has failed.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use hyper_util::client::legacy::connect::{Connected, Connection};
use tokio::io::{AsyncRead, AsyncWrite, BufReader, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Sleep, sleep};

/// How long a write error is withheld from hyper, to give it time to read the response.
const GRACE: Duration = Duration::from_secs(1);
const TLS_READ_BUFFER: usize = 64 << 10;

/// A TCP socket to an origin that delays reporting write errors.
///
/// An origin may reject an upload and close the connection without reading the body. hyper would
/// stop at the failed write and never read the response, so the write stays pending for a moment
/// while hyper reads.
pub struct Socket {
    /// The stream. Its one-byte buffer is bypassed by every read, unless [`Socket::buffered`] was called.
    stream: BufReader<TcpStream>,
    /// The timer that delays write errors. It starts at the first failed write.
    grace: Option<Pin<Box<Sleep>>>,
}

impl Socket {
    pub fn new(stream: TcpStream) -> Self {
        Self {
            stream: BufReader::with_capacity(1, stream),
            grace: None,
        }
    }

    /// Adds a read buffer for use beneath TLS, because rustls reads only 4 KiB at a time.
    pub fn buffered(self) -> Self {
        Self {
            stream: BufReader::with_capacity(TLS_READ_BUFFER, self.stream.into_inner()),
            ..self
        }
    }

    fn delay_failure(
        &mut self,
        cx: &mut Context,
        written: io::Result<usize>,
    ) -> Poll<io::Result<usize>> {
        if written.is_err() {
            let grace = self.grace.get_or_insert_with(|| Box::pin(sleep(GRACE)));
            ready!(grace.as_mut().poll(cx));
        }
        Poll::Ready(written)
    }
}

impl Connection for Socket {
    fn connected(&self) -> Connected {
        Connected::new()
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buffer)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = ready!(Pin::new(&mut self.stream).poll_write(cx, bytes));
        self.delay_failure(cx, written)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        slices: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        let written = ready!(Pin::new(&mut self.stream).poll_write_vectored(cx, slices));
        self.delay_failure(cx, written)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
