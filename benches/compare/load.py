"""Load: wrk and h2load for throughput, and a crowd of plain sockets for times to first byte."""

import json
import mmap
import os
import re
import selectors
import socket
import subprocess
import time
from dataclasses import dataclass, field, replace

from .server import CLIENT_CORE, Server, require

Figures = dict[str, float]


@dataclass
class Load:
    path: str
    # Of each response's body.
    size: int
    script: str = ""
    connections: int = 64
    headers: dict[str, str] = field(default_factory=dict)
    # At once on each connection, over HTTP/2. None means HTTP/1.1.
    streams: int | None = None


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


def ranged(size: int, length: int) -> str:
    """A wrk script that asks for `size` bytes at random places."""
    return f"""
local requests = {{}}
function init()
  for n = 1, 4096 do
    local first = math.random({length - size})
    requests[n] = wrk.format(nil, nil, {{Range = "bytes=" .. first .. "-" .. first + {size - 1}}})
  end
end
function request() return requests[math.random(#requests)] end
"""


def generate(server: Server, load: Load, command: list[str]) -> str:
    pinned = [] if len(server.cores) > 1 else ["taskset", "-c", str(*CLIENT_CORE)]
    headers = [word for name, value in load.headers.items() for word in ["-H", f"{name}: {value}"]]
    whole = [*pinned, *command, "-t1", f"-c{load.connections}", *headers, server.url + load.path]
    return subprocess.run(whole, capture_output=True, text=True, check=True).stdout


def wrk(server: Server, load: Load, seconds: int) -> str:
    return generate(
        server, load, ["wrk", f"-d{seconds}s", "--timeout", "20s", "-s", server.write("wrk.lua", load.script)]
    )


def h2load(server: Server, load: Load, seconds: int) -> dict[str, int]:
    said = generate(server, load, ["h2load", f"-D{seconds}", f"-m{load.streams}"])
    require("Application protocol: h2" in said, f"{server.name} speaks no HTTP/2")

    def count(before: str) -> int:
        return int(re.findall(rf"(\d+)\)? {before}", said)[0])

    errors = count("failed") + count("4xx") + count("5xx")
    return {"requests": count("succeeded"), "bytes": count("data"), "micros": seconds * 10**6, "errors": errors}


def measure(server: Server, load: Load, seconds: int) -> Figures:
    server.pin()
    before = server.cpu_seconds()
    if load.streams:
        ran = h2load(server, load, seconds)
    else:
        ran = json.loads(wrk(server, replace(load, script=load.script + REPORT), seconds).splitlines()[-1])
    # Work that a proxy puts off, such as writing its index, counts too.
    time.sleep(0.3)
    cpu = server.cpu_seconds() - before
    require(ran["errors"] == 0 and ran["requests"] > 0, f"{server.name} had errors: {ran}")
    require(ran["bytes"] >= ran["requests"] * load.size, f"{server.name} sent short bodies: {ran}")
    figures = {
        "cpu_us": cpu * 1e6 / ran["requests"],
        "rps": ran["requests"] * 1e6 / ran["micros"],
        "memory_mib": server.memory() / (1 << 20),
        "requests": ran["requests"],
    }
    return figures | ({"p99_ms": ran["p99"] / 1000} if "p99" in ran else {})


def touch_memory(gibibytes: int) -> None:
    """A virtual machine hands idle pages back to its host, and whoever uses one next pays several times over.
    Using and freeing some just before a round that fills the page cache spares every contender that lottery."""
    mmap.mmap(-1, gibibytes << 30, flags=mmap.MAP_PRIVATE | mmap.MAP_POPULATE).close()


def populate(server: Server, prefix: str, count: int) -> None:
    """Has the proxy fetch `prefix` followed by each number below `count`."""
    finish = f"local left = {count + 1000}; function response() left = left - 1; if left == 0 then os.exit(0) end end"
    require(
        not wrk(server, Load("/", 0, keyed(prefix, f"n % {count}") + finish, 32), 900).count("requests in"),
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
