"""CPU per request, on the traffic that clients send. Each function's docstring is its title in the report."""

import hashlib
import os
import random
import subprocess
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

from .bench import Bench, Result
from .contenders import CANDIDATES, MIB, OURS, Setup
from .load import Figures, Load, keyed, measure, ranged, touch_memory
from .origin import SIZES
from .s3 import KEYS, signed_headers
from .server import CORES, Server, require

WITH_A_DISK = ("nginx", "Varnish", "Traffic Server")
# Given a bench, whose seconds it runs for.
Round = Callable[[Bench, Server], Figures]


@dataclass
class Hit:
    """A round of requests for an object that is held."""

    name: str
    # Changes what is asked of that server.
    adapt: Callable[[Server, Load], Load] = lambda _, load: load

    def __call__(self, bench: Bench, server: Server) -> Figures:
        path, size = f"/{self.name}/0", SIZES[self.name]
        for _ in range(2):
            bench.origin.verify(server, path)
            time.sleep(0.05)
        load = self.adapt(server, Load(path, size, connections=8 if size > MIB else 64))
        before = bench.origin.requests()
        figures = measure(server, load, bench.seconds)
        bench.origin.verify(server, path)
        misses = bench.origin.requests() - before
        require(misses <= figures["requests"] / 1000, f"{misses} of {server.name}'s hits were not hits")
        return figures


def tuned(bench: Bench, setups: dict[str, Setup], one_round: Round) -> dict[str, Setup]:
    """Each peer with the cheapest of its candidates, by their better of two short rounds."""

    def best(name: str, setup: Setup) -> Setup:
        def cost(candidate: Setup) -> float:
            with bench.running({name: candidate}) as [server]:
                return min(one_round(replace(bench, seconds=1), server)["cpu_us"] for _ in range(2))

        return min((replace(setup, tuning=tuning) for tuning in CANDIDATES[name]), key=cost)

    return {name: best(name, setup) if name in CANDIDATES else setup for name, setup in setups.items()}


def race(bench: Bench, setups: dict[str, Setup], one_round: Round) -> Result:
    setups = tuned(bench, setups, one_round)
    with bench.running(setups) as servers:
        result = bench.interleave(list(setups), lambda position: one_round(bench, servers[position]))
    return {name: row | {"tuning": setups[name].tuning} for name, row in result.items()}


def hit_1k(bench: Bench) -> Result:
    """1 KiB hit"""
    return race(bench, bench.among(bench.setup()), Hit("1k"))


def hit_64k(bench: Bench) -> Result:
    """64 KiB hit"""
    return race(bench, bench.among(bench.setup()), Hit("64k"))


def hit_1m(bench: Bench) -> Result:
    """1 MiB hit"""
    return race(bench, bench.among(bench.setup(), "nginx"), Hit("1m"))


def hit_16m(bench: Bench) -> Result:
    """16 MiB hit"""
    return race(bench, bench.among(bench.setup()), Hit("16m"))


def range_64k(bench: Bench) -> Result:
    """A 64 KiB range of a held 16 MiB object"""

    def adapt(server: Server, load: Load) -> Load:
        expected = bench.origin.content("16m").read_bytes()[5000 : 5000 + 65536]
        require(server.get(load.path, headers={"Range": "bytes=5000-70535"}) == (206, expected), "a wrong range")
        return Load(load.path, 65536, script=ranged(65536, SIZES["16m"]))

    return race(bench, bench.among(bench.setup(), "nginx"), Hit("16m", adapt))


def new_connections(bench: Bench) -> Result:
    """1 KiB hit, on a new connection each"""
    closing = Hit("1k", lambda _, load: replace(load, headers={"Connection": "close"}))
    return race(bench, bench.among(bench.setup(), "nginx"), closing)


def not_modified(bench: Bench) -> Result:
    """A 304"""

    def adapt(server: Server, load: Load) -> Load:
        (connection := server.connect()).request("HEAD", load.path)
        headers = {"If-None-Match": connection.getresponse().headers["ETag"]}
        require(server.get(load.path, headers=headers)[0] == 304, f"{server.name} gives no 304")
        return replace(load, size=0, headers=headers)

    return race(bench, bench.among(bench.setup(), "nginx"), Hit("1k", adapt))


def over_tls(bench: Bench, hit: Hit) -> Result:
    key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", "key.pem", "-out", "cert.pem"]
    name = ["-subj", "/CN=localhost", "-addext", "subjectAltName=IP:127.0.0.1"]
    subprocess.run(["openssl", "req", "-x509", *key, *name], cwd=bench.folder, capture_output=True, check=True)
    return race(bench, bench.among(bench.setup(tls=True), "nginx"), hit)


def tls(bench: Bench) -> Result:
    """1 KiB hit over TLS 1.3"""
    return over_tls(bench, Hit("1k"))


def tls_1m(bench: Bench) -> Result:
    """1 MiB hit over TLS 1.3"""
    return over_tls(bench, Hit("1m"))


def http2_1k(bench: Bench) -> Result:
    """1 KiB hit over HTTP/2 and TLS"""
    return over_tls(bench, Hit("1k", lambda _, load: replace(load, connections=16, streams=4)))


def http2_1m(bench: Bench) -> Result:
    """1 MiB hit over HTTP/2 and TLS"""
    return over_tls(bench, Hit("1m", lambda _, load: replace(load, connections=16, streams=4)))


def misses(bench: Bench, name: str, *peers: str) -> Result:
    content, connections = bench.origin.content(name).read_bytes(), 8 if SIZES[name] > MIB else 32

    def one_round(timed: Bench, server: Server) -> Figures:
        prefix, before = f"/{name}/{next(bench.serial)}-", bench.origin.requests()
        touch_memory(1 + (SIZES[name] > MIB))
        figures = measure(server, Load("/", SIZES[name], keyed(prefix, "n"), connections), timed.seconds)
        fetched = bench.origin.requests()
        require(fetched - before >= figures["requests"], f"{server.name}'s misses were not misses")
        numbers = random.sample(range(2, int(figures["requests"]) - 2 * connections), 20)
        require(all(server.get(f"{prefix}{n}") == (200, content) for n in numbers), f"{server.name}: wrong bytes")
        figures["stored_percent"] = 100 - 5 * (bench.origin.requests() - fetched)
        require(server.name != OURS or figures["stored_percent"] == 100, "some of our misses were not stored")
        os.sync()
        return figures

    return race(bench, bench.among(bench.setup(), *peers), one_round)


def miss_4k(bench: Bench) -> Result:
    """4 KiB miss"""
    return misses(bench, "4k", "nginx")


def miss(bench: Bench) -> Result:
    """64 KiB miss"""
    return misses(bench, "64k", *WITH_A_DISK)


def miss_4m(bench: Bench) -> Result:
    """4 MiB miss"""
    return misses(bench, "4m", "nginx")


def by_every_way(bench: Bench, name: str) -> Result:
    digest = f"sha256:{hashlib.sha256(bench.origin.content(name).read_bytes()).hexdigest()}"
    registry = {"registries": {"r": {"protocol": "oci", "url": f"{bench.origin.url}/{name}"}}}

    def adapt(server: Server, load: Load) -> Load:
        if server.name == "signed S3 GET":
            load = replace(load, headers=signed_headers(f"127.0.0.1:{server.port}", load.path))
        if server.name == "registry file":
            load = replace(load, path=f"/v2/r/app/blobs/{digest}")
        require(len(server.get(load.path, headers=load.headers)[1]) == load.size, f"{server.name} fails")
        return load

    setup = bench.setup(extra=KEYS | registry)
    return race(bench, dict.fromkeys(["plain", "signed S3 GET", "registry file"], setup), Hit(name, adapt))


def ways_1k(bench: Bench) -> Result:
    """1 KiB hit by the way that it is asked for"""
    return by_every_way(bench, "1k")


def ways_1m(bench: Bench) -> Result:
    """1 MiB hit by the way that it is asked for"""
    return by_every_way(bench, "1m")


def workers(bench: Bench) -> Result:
    """1 KiB hit by the number of workers, sharing all cores with wrk"""

    def unpin(server: Server, load: Load) -> Load:
        server.cores = set(CORES)
        return load

    return race(bench, {"1 worker": bench.setup(), "2 workers": bench.setup(extra={"workers": 2})}, Hit("1k", unpin))
