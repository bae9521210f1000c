"""What is measured. Each function's docstring is its title in the report."""

import hashlib
import os
import signal
import subprocess
import time
from collections.abc import Callable
from dataclasses import replace

from . import costs, far
from .bench import Bench, Result
from .contenders import MIB, Setup, mirror_rule
from .costs import WITH_A_DISK, Hit, race
from .load import Figures, crowd, keyed, populate, touch_memory
from .registries import registry_apt, registry_npm, registry_oci, registry_pypi
from .replay import trace_mixed, trace_mixed_scan, trace_small, trace_small_scan
from .s3 import listing, replication
from .server import CLIENT_CORE, Server, require


def spread_hits(bench: Bench, servers: list[Server], name: str, counts: list[int]) -> Result:
    bench.origin.content(name)
    for server, count in zip(servers, counts, strict=True):
        populate(server, f"/{name}/", count)

    def one_round(position: int) -> Figures:
        script = keyed(f"/{name}/", f"math.random({counts[position]}) - 1")
        return Hit(name, lambda _, load: replace(load, script=script))(bench, servers[position])

    return bench.interleave([server.name for server in servers], one_round)


def spread(bench: Bench) -> Result:
    """4 KiB hits over 200,000 objects, with 16 MiB of memory"""
    setups = bench.among(bench.setup(memory=16 * MIB, disk=4096 * MIB, from_disk=True), *WITH_A_DISK)
    # Filling each candidate would take too long, so they are tried on one such object.
    with bench.running(costs.tuned(bench, setups, Hit("4k"))) as servers:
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
            before = server.cpu_seconds()
            seconds = float(subprocess.check_output(["taskset", "-c", str(*CLIENT_CORE), *curl]))
            figures = {
                "mib_per_s": 1024 / seconds,
                "cpu_s": server.cpu_seconds() - before,
                "memory_mib": server.memory() / MIB,
            }
            # A slow transfer may have taken several requests.
            fetched = bench.origin.requests()
            (connection := server.connect()).request("GET", "/1g/0")
            require(
                hashlib.file_digest(connection.getresponse(), "sha256").digest() == expected,
                f"{server.name}: wrong hash",
            )
            require(bench.origin.requests() == fetched, f"{server.name} did not keep the object")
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


def rules(bench: Bench) -> Result:
    """1 KiB hit by the number of rules"""

    def with_rules(count: int) -> Setup:
        prefixes = ["1k/", *(f"1k{number}/" for number in range(1, count))]
        listed = [mirror_rule(f"r{number}", prefix, bench.origin.port) for number, prefix in enumerate(prefixes)]
        return bench.setup(extra={"rules": listed, "limits": {"maxRules": count}})

    return race(bench, {f"{count:,} rules": with_rules(count) for count in [10, 10_000]}, Hit("1k"))


def access_log(bench: Bench) -> Result:
    """1 KiB hit with the access log"""
    setups = {"no log": bench.setup(), "log to a file": bench.setup(extra={"accessLog": "access.log"})}
    return race(bench, setups, Hit("1k"))


ALL: list[Callable[[Bench], Result]] = [
    costs.hit_1k,
    costs.hit_64k,
    costs.hit_1m,
    costs.hit_16m,
    costs.range_64k,
    costs.new_connections,
    costs.not_modified,
    costs.tls,
    costs.tls_1m,
    costs.http2_1k,
    costs.http2_1m,
    costs.miss_4k,
    costs.miss,
    costs.miss_4m,
    costs.ways_1k,
    costs.ways_1m,
    spread,
    far.far_whole,
    far.far_consecutive,
    far.far_scattered,
    far.far_parquet,
    far.far_zip,
    cold,
    herd,
    million,
    rules,
    access_log,
    costs.workers,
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
