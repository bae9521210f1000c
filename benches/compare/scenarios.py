"""What is measured. Each function's docstring is its title in the report."""

import hashlib
import os
import random
import signal
import subprocess
import time
from collections.abc import Callable

from .bench import Bench, Result
from .contenders import MIB, OURS, Setup, mirror_rule
from .load import Figures, crowd, keyed, measure, populate, touch_memory
from .origin import SIZES
from .registries import registry_apt, registry_npm, registry_oci, registry_pypi
from .replay import trace_mixed, trace_mixed_scan, trace_small, trace_small_scan
from .s3 import listing, replication
from .server import CLIENT_CORE, CORES, Server, require

WITH_A_DISK = ("nginx", "Varnish", "Traffic Server")


def hit_round(bench: Bench, server: Server, name: str, script: str = "") -> Figures:
    before, size = bench.origin.requests(), SIZES[name]
    figures = measure(server, f"/{name}/0", size, bench.seconds, script, 8 if size > MIB else 64)
    bench.origin.verify(server, f"/{name}/0")
    misses = bench.origin.requests() - before
    require(misses <= figures["requests"] / 1000, f"{misses} of {server.name}'s hits were not hits")
    return figures


def hits(bench: Bench, name: str, setups: dict[str, Setup], unpinned: bool = False) -> Result:
    with bench.running(setups) as servers:
        for server in servers:
            server.cores = set(CORES) if unpinned else server.cores
            for _ in range(3):
                bench.origin.verify(server, f"/{name}/0")
                time.sleep(0.1)
        return bench.interleave(list(setups), lambda position: hit_round(bench, servers[position], name))


def hit_1k(bench: Bench) -> Result:
    """1 KiB hit"""
    return hits(bench, "1k", bench.among(bench.setup()))


def hit_64k(bench: Bench) -> Result:
    """64 KiB hit"""
    return hits(bench, "64k", bench.among(bench.setup()))


def hit_16m(bench: Bench) -> Result:
    """16 MiB hit"""
    return hits(bench, "16m", bench.among(bench.setup()))


def miss(bench: Bench) -> Result:
    """64 KiB miss"""
    bench.origin.content("64k")
    setups, samples = bench.among(bench.setup(), *WITH_A_DISK), []
    with bench.running(setups) as servers:

        def one_round(position: int) -> Figures:
            server, prefix, before = servers[position], f"/64k/{next(bench.serial)}-", bench.origin.requests()
            touch_memory(1)
            figures = measure(server, "/", SIZES["64k"], bench.seconds, keyed(prefix, "n"), 32)
            require(bench.origin.requests() - before >= figures["requests"], f"{server.name}'s misses were not misses")
            samples.append(
                (server, [f"{prefix}{n}" for n in random.sample(range(2, int(figures["requests"]) - 64), 100)])
            )
            os.sync()
            return figures

        result = bench.interleave(list(setups), one_round)
        bench.origin.stop()
        try:
            for server in servers:
                # Of the last two rounds, which every disk has room for.
                paths = [path for _, paths in [s for s in samples if s[0] is server][-2:] for path in paths]
                content = bench.origin.content("64k").read_bytes()
                result[server.name]["stored_percent"] = (
                    100 * sum(server.get(p) == (200, content) for p in paths) / len(paths)
                )
        finally:
            bench.origin.start()
    require(result[OURS]["stored_percent"] == 100, "some of our misses were not stored")
    return result


def spread_hits(bench: Bench, servers: list[Server], name: str, counts: list[int]) -> Result:
    bench.origin.content(name)
    for server, count in zip(servers, counts, strict=True):
        populate(server, f"/{name}/", count)

    def one_round(position: int) -> Figures:
        return hit_round(bench, servers[position], name, keyed(f"/{name}/", f"math.random({counts[position]}) - 1"))

    return bench.interleave([server.name for server in servers], one_round)


def spread(bench: Bench) -> Result:
    """4 KiB hits over 200,000 objects, with 16 MiB of memory"""
    with bench.running(
        bench.among(bench.setup(memory=16 * MIB, disk=4096 * MIB, from_disk=True), *WITH_A_DISK)
    ) as servers:
        return spread_hits(bench, servers, "4k", [200_000] * len(servers))


def million(bench: Bench) -> Result:
    """100-byte hits by the number of objects, with 8 MiB of memory"""
    counts, setup = [100_000, 1_000_000], bench.setup(memory=8 * MIB)
    with bench.running({f"{count:,} objects": setup for count in counts}) as servers:
        result = spread_hits(bench, servers, "100", counts)
        largest, before = result[servers[1].name], bench.origin.requests()
        largest["bytes_per_object"] = (largest["memory_mib"] * MIB - setup.memory) / counts[1]
        for figure, how in [("restart_s", signal.SIGTERM), ("crash_restart_s", signal.SIGKILL)]:
            servers[1].stop(how)
            started = time.monotonic()
            bench.origin.verify(servers[1].start(), "/100/999999")
            largest[figure] = time.monotonic() - started
        require(bench.origin.requests() == before, "the first request after a restart was no hit")
        return result


def cold(bench: Bench) -> Result:
    """A cold 1 GiB object to one client"""
    with open(bench.origin.content("1g"), "rb") as file:
        expected = hashlib.file_digest(file, "sha256").digest()
    setups = list(bench.among(bench.setup(), "nginx").items())

    def one_round(position: int) -> Figures:
        os.sync()
        with bench.running(dict([setups[position]])) as [server]:
            curl = ["curl", "-sf", "--noproxy", "*", "-o", "/dev/null", "-w", "%{time_total}", f"{server.url}/1g/0"]
            touch_memory(2)
            before, fetched = server.cpu_seconds(), bench.origin.requests()
            seconds = float(subprocess.check_output(["taskset", "-c", str(*CLIENT_CORE), *curl]))
            figures = {
                "mib_per_s": 1024 / seconds,
                "cpu_s": server.cpu_seconds() - before,
                "memory_mib": server.memory() / MIB,
            }
            (connection := server.connect()).request("GET", "/1g/0")
            require(
                hashlib.file_digest(connection.getresponse(), "sha256").digest() == expected,
                f"{server.name}: wrong hash",
            )
            require(bench.origin.requests() == fetched + 1, f"{server.name} did not keep the object")
            return figures

    return bench.interleave([name for name, _ in setups], one_round)


def herd(bench: Bench) -> Result:
    """1,000 clients on one cold object that takes two seconds"""
    content, setups = bench.origin.content("slow").read_bytes(), bench.among(bench.setup(), *WITH_A_DISK)
    with bench.running(setups) as servers:

        def one_round(position: int) -> Figures:
            servers[position].pin()
            before = bench.origin.requests()
            waits = crowd(servers[position], f"/slow/{next(bench.serial)}", 1000, content)
            return {"first_byte_p99_ms": waits[989] * 1000, "fetches": bench.origin.requests() - before}

        return bench.interleave(list(setups), one_round)


def tls(bench: Bench) -> Result:
    """1 KiB hit over TLS 1.3"""
    key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", "key.pem", "-out", "cert.pem"]
    name = ["-subj", "/CN=localhost", "-addext", "subjectAltName=IP:127.0.0.1"]
    subprocess.run(["openssl", "req", "-x509", *key, *name], cwd=bench.folder, capture_output=True, check=True)
    return hits(bench, "1k", bench.among(bench.setup(tls=True), "nginx"))


def rules(bench: Bench) -> Result:
    """1 KiB hit by the number of rules"""

    def with_rules(count: int) -> Setup:
        prefixes = ["1k/", *(f"1k{number}/" for number in range(1, count))]
        listed = [mirror_rule(f"r{number}", prefix, bench.origin.port) for number, prefix in enumerate(prefixes)]
        return bench.setup(extra={"rules": listed, "limits": {"maxRules": count}})

    return hits(bench, "1k", {f"{count:,} rules": with_rules(count) for count in [10, 10_000]})


def access_log(bench: Bench) -> Result:
    """1 KiB hit with the access log"""
    return hits(bench, "1k", {"no log": bench.setup(), "log to a file": bench.setup(extra={"accessLog": "access.log"})})


def workers(bench: Bench) -> Result:
    """1 KiB hit by the number of workers, sharing all cores with wrk"""
    return hits(bench, "1k", {"1 worker": bench.setup(), "2 workers": bench.setup(extra={"workers": 2})}, unpinned=True)


ALL: list[Callable[[Bench], Result]] = [
    hit_1k,
    hit_64k,
    hit_16m,
    tls,
    miss,
    spread,
    cold,
    herd,
    million,
    rules,
    access_log,
    workers,
    listing,
    replication,
    registry_oci,
    registry_npm,
    registry_pypi,
    registry_apt,
    trace_small,
    trace_mixed,
    trace_small_scan,
    trace_mixed_scan,
]
