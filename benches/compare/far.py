"""Cold objects from a distant origin, beside going there directly."""

import contextlib
import random
import sys
import time
from dataclasses import replace

from .bench import Bench, Result
from .contenders import MIB
from .load import Figures, touch_memory
from .server import CLIENT_CORE, Server, require

LENGTH = 256 * MIB


def sent_by(origin: Server) -> int:
    with contextlib.closing(origin.connect()) as connection:
        connection.request("GET", "/sent")
        return int(connection.getresponse().headers["Sent"])


def read(server: Server, ranges: list[range], content: memoryview) -> float:
    """Seconds for one client to get them in turn."""
    with contextlib.closing(server.connect()) as connection:
        started = time.monotonic()
        for wanted in ranges:
            headers = {"Range": f"bytes={wanted.start}-{wanted.stop - 1}"} if len(wanted) < LENGTH else {}
            connection.request("GET", "/object", headers=headers)
            response = connection.getresponse()
            for start in wanted[::MIB]:
                expected = content[start : min(wanted.stop, start + MIB)].tobytes()
                require(response.read(len(expected)) == expected, f"{server.name} sent wrong bytes")
        return time.monotonic() - started


def compare(bench: Bench, ranges: list[range]) -> Result:
    file, origin = bench.origin.content("256m"), Server("direct", bench.folder / str(next(bench.serial)))
    origin.command = [sys.executable, "-B", "-m", "compare.far_origin", str(origin.port), str(file)]
    origin.cores, content = CLIENT_CORE, memoryview(file.read_bytes())
    ours = bench.among(replace(bench.setup(), origin_port=origin.port), "none")
    names = [origin.name, *ours]

    def one_round(position: int) -> Figures:
        touch_memory(1)
        with bench.running({name: setup for name, setup in ours.items() if name == names[position]}) as servers:
            before = sent_by(origin)
            seconds = read(servers[0] if servers else origin, ranges, content)
            # For what is still being read ahead.
            time.sleep(1)
            return {
                "mib_per_s": sum(map(len, ranges)) / MIB / seconds,
                "upstream_mib": (sent_by(origin) - before) / MIB,
            }

    try:
        origin.start()
        # The origin's pace leaves little to chance.
        return replace(bench, rounds=min(bench.rounds, 2)).interleave(names, one_round)
    finally:
        origin.remove()


def far_whole(bench: Bench) -> Result:
    """From far away: a cold 256 MiB object"""
    return compare(bench, [range(LENGTH)])


def far_consecutive(bench: Bench) -> Result:
    """From far away: 96 consecutive ranges of 1 MiB"""
    return compare(bench, [range(start, start + MIB) for start in range(0, 96 * MIB, MIB)])


def far_scattered(bench: Bench) -> Result:
    """From far away: 64 scattered ranges of 64 KiB"""
    starts = random.Random(1).sample(range(0, LENGTH, 65536), 64)
    return compare(bench, [range(start, start + 65536) for start in starts])
