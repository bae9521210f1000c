"""A distant origin: 50 ms to the first byte, and 10 MiB/s on each connection. Takes a port and a file to serve.

nginx will not do, since its limit lets the first second's worth out at once."""

import contextlib
import re
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

DELAY, RATE, PIECE = 0.05, 10 << 20, 64 << 10


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    content = memoryview(b"")
    sent, lock = 0, threading.Lock()

    def do_HEAD(self) -> None:
        self.send_head()

    def send_head(self) -> tuple[int, int]:
        """Sends the response's headers, and returns the offsets at which its body starts and ends."""
        time.sleep(DELAY)
        length = len(self.content)
        span = re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", ""))
        start, end = (int(span[1]), min(length, int(span[2] or length) + 1)) if span else (0, length)
        self.send_response(206 if span else 200)
        if span:
            self.send_header("Content-Range", f"bytes {start}-{end - 1}/{length}")
        for name, value in {"Content-Length": str(end - start), "ETag": '"1"', "Accept-Ranges": "bytes"}.items():
            self.send_header(name, value)
        self.end_headers()
        return start, end

    def do_GET(self) -> None:
        if self.path == "/sent":
            self.send_response(204)
            self.send_header("Sent", str(Handler.sent))
            self.end_headers()
            return
        start, end = self.send_head()
        began = time.monotonic()
        for offset in range(start, end, PIECE):
            piece = self.content[offset : min(end, offset + PIECE)]
            time.sleep(max(0.0, began + (offset + len(piece) - start) / RATE - time.monotonic()))
            self.wfile.write(piece)
            with Handler.lock:
                Handler.sent += len(piece)

    def handle(self) -> None:
        with contextlib.suppress(OSError):
            super().handle()

    def log_message(self, *_: object) -> None:
        pass


Handler.content = memoryview(Path(sys.argv[2]).read_bytes())
ThreadingHTTPServer.request_queue_size = 64
ThreadingHTTPServer(("127.0.0.1", int(sys.argv[1])), Handler).serve_forever()
