"""Load: wrk for throughput, and a crowd of plain sockets for times to first byte."""

import json
import mmap
import os
import selectors
import socket
import subprocess
import time

from .server import CLIENT_CORE, Server, require

Figures = dict[str, float]

REPORT = """
function done(summary, latency)
  local e = summary.errors
  io.write(string.format('\\n{"requests": %d, "bytes": %d, "micros": %d, "p99": %d, "errors": %d}\\n', summary.requests,
    summary.bytes, summary.duration, latency:percentile(99), e.connect + e.read + e.write + e.status + e.timeout))
end
"""


def keyed(prefix: str, key: str) -> str:
    """A wrk script that asks for `prefix` followed by a Lua expression, in which `n` counts the requests."""
    return f"""
local n, before, after = 0
math.randomseed({time.time_ns() % 10**9})
function init() before, after = wrk.format(nil, "{prefix}@"):match("(.*)@(.*)") end
function request() n = n + 1; return before .. ({key}) .. after end
"""


def wrk(server: Server, path: str, script: str, connections: int, seconds: int) -> str:
    pinned = [] if len(server.cores) > 1 else ["taskset", "-c", str(*CLIENT_CORE)]
    options = ["-t1", f"-c{connections}", f"-d{seconds}s", "--timeout", "20s", "-s", server.write("wrk.lua", script)]
    return subprocess.run(
        [*pinned, "wrk", *options, server.url + path], capture_output=True, text=True, check=True
    ).stdout


def measure(server: Server, path: str, size: int, seconds: int, script: str = "", connections: int = 64) -> Figures:
    server.pin()
    before = server.cpu_seconds()
    ran = json.loads(wrk(server, path, script + REPORT, connections, seconds).splitlines()[-1])
    # Work that a proxy puts off, such as writing its index, counts too.
    time.sleep(0.4)
    cpu = server.cpu_seconds() - before
    require(ran["errors"] == 0 and ran["requests"] > 0, f"{server.name} had errors: {ran}")
    require(ran["bytes"] >= ran["requests"] * size, f"{server.name} sent short bodies: {ran}")
    return {
        "cpu_us": cpu * 1e6 / ran["requests"],
        "rps": ran["requests"] * 1e6 / ran["micros"],
        "p99_ms": ran["p99"] / 1000,
        "memory_mib": server.memory() / (1 << 20),
        "requests": ran["requests"],
    }


def touch_memory(gibibytes: int) -> None:
    """A virtual machine hands idle pages back to its host, and whoever uses one next pays several times over.
    Using and freeing some just before a round that fills the page cache spares every contender that lottery."""
    mmap.mmap(-1, gibibytes << 30, flags=mmap.MAP_PRIVATE | mmap.MAP_POPULATE).close()


def populate(server: Server, prefix: str, count: int) -> None:
    """Has the proxy fetch `prefix` followed by each number below `count`."""
    finish = f"local left = {count + 1000}; function response() left = left - 1; if left == 0 then os.exit(0) end end"
    require(
        not wrk(server, "/", keyed(prefix, f"n % {count}") + finish, 32, 900).count("requests in"),
        "filling took too long",
    )
    os.sync()


def crowd(server: Server, path: str, clients: int, expected: bytes) -> list[float]:
    """Has all clients ask at once. Returns each one's seconds to its first byte."""
    sockets = [socket.create_connection(("127.0.0.1", server.port)) for _ in range(clients)]
    selector, waits, deadline = selectors.DefaultSelector(), [], time.monotonic() + 120
    for client in sockets:
        client.sendall(f"GET {path} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n".encode())
        selector.register(client, selectors.EVENT_READ, (client, time.monotonic(), bytearray()))
    while selector.get_map():
        require(time.monotonic() < deadline, f"{server.name} left clients waiting")
        ready, now = selector.select(1), time.monotonic()
        for key, _ in ready:
            client, asked, received = key.data
            if not received:
                waits.append(now - asked)
            received += (chunk := client.recv(1 << 20))
            if not chunk:
                require(
                    received.startswith(b"HTTP/1.1 200") and received.endswith(expected),
                    f"{server.name} sent a wrong body",
                )
                selector.unregister(client)
                client.close()
    return sorted(waits)
