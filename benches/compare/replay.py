"""Hit ratios and disk writes of a full cache. Each function's docstring is its title in the report."""

import contextlib
import http.client

from . import traces
from .bench import Bench, Result
from .contenders import MIB
from .load import Figures
from .server import Server, require, until
from .traces import Request

# At one every 10 ms, these keep nginx's cache manager awake for three minutes at least.
PACEMAKER_ENTRIES = 18_000


def ratios(trace: list[Request], fetches: int, fetched_bytes: int) -> Figures:
    served_bytes = sum(len(request.part) for request in trace)
    return {
        "request_hit_percent": 100 - 100 * fetches / len(trace),
        "byte_hit_percent": 100 - 100 * fetched_bytes / served_bytes,
    }


def wake_cache_manager(server: Server, connection: http.client.HTTPConnection) -> None:
    """nginx trims its cache every 10 s, in which a replay would write it many times over."""
    for number in range(PACEMAKER_ENTRIES):
        connection.request("GET", f"/100/{number}")
        connection.getresponse().read()

    def entries() -> int:
        return sum(1 for _ in (server.folder / "pacemaker").iterdir())

    before = entries()
    until("nginx's cache manager is at work", lambda: entries() < before)


def play(bench: Bench, server: Server, trace: list[Request]) -> Figures:
    contents = {size: bench.origin.sized(size).read_bytes() for size in {request.size for request in trace}}
    peak_disk = 0
    with contextlib.closing(server.connect()) as connection:
        if server.name == "nginx":
            wake_cache_manager(server, connection)
        bench.origin.take_sized_log()
        written = server.bytes_written()
        for position, (name, size, part) in enumerate(trace):
            headers = {"Range": f"bytes={part.start}-{part.stop - 1}"} if len(part) < size else {}
            connection.request("GET", f"/sized/{size}/{name}", headers=headers)
            body = connection.getresponse().read()
            require(body == contents[size][part.start : part.stop], f"{server.name} sent wrong bytes")
            if position % (len(trace) // 40) == 0:
                peak_disk = max(peak_disk, server.cache_bytes())
    fetched = bench.origin.take_sized_log()
    costs = {"written_mib": (server.bytes_written() - written) / MIB, "peak_disk_mib": peak_disk / MIB}
    return ratios(trace, len(fetched), sum(fetched)) | costs


def replay(bench: Bench, trace: list[Request]) -> Result:
    bench.origin.content("100")
    rows = {}
    setup = bench.setup(memory=16 * MIB, disk=traces.DISK, trims_promptly=True)
    for name, its_setup in bench.among(setup, "nginx").items():
        with bench.running({name: its_setup}) as [server]:
            rows[name] = play(bench, server, trace)
    missed = [len(request.part) for request in traces.lru_misses(trace)]
    rows["simulated LRU"] = ratios(trace, len(missed), sum(missed)) | {"written_mib": sum(missed) / MIB}
    return {name: {**figures, "rounds": [figures]} for name, figures in rows.items()}


def trace_small(bench: Bench) -> Result:
    """A full cache: skewed small objects"""
    return replay(bench, traces.small())


def trace_mixed(bench: Bench) -> Result:
    """A full cache: objects up to a third of the disk"""
    return replay(bench, traces.mixed())


def trace_small_scan(bench: Bench) -> Result:
    """A full cache: skewed small objects, and a cold scan by ranges"""
    return replay(bench, traces.with_scan(traces.small()))


def trace_mixed_scan(bench: Bench) -> Result:
    """A full cache: objects up to a third of the disk, and a cold scan by ranges"""
    return replay(bench, traces.with_scan(traces.mixed()))
