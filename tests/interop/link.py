"""Forwards a port to a store, records what is sent there, and can be cut."""

import contextlib
import socket
import threading

from kit import free_port


class Link:
    def __init__(self, url):
        self.target, self.port = ("127.0.0.1", int(url.rsplit(":", 1)[1])), free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.sent = bytearray()
        self.mend()

    def mend(self):
        self.sockets = [socket.create_server(("127.0.0.1", self.port))]
        threading.Thread(target=self.accept, args=[self.sockets], daemon=True).start()

    def cut(self):
        for end in list(self.sockets):
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)
        self.sockets[0].close()

    def accept(self, sockets):
        with contextlib.suppress(OSError):
            while True:
                pair = [sockets[0].accept()[0], socket.create_connection(self.target)]
                sockets.extend(pair)
                for ends in [(*pair, self.sent), (*pair[::-1], None)]:
                    threading.Thread(target=self.pump, args=ends, daemon=True).start()

    @staticmethod
    def pump(source, sink, record):
        with contextlib.suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while chunk := source.recv(1 << 18):
                if record is not None:
                    record += chunk
                sink.sendall(chunk)
            sink.shutdown(socket.SHUT_WR)
