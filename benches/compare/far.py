"""Cold objects from a distant origin, beside going there directly."""

import contextlib
import io
import random
import shutil
import subprocess
import sys
import time
import zipfile
from collections.abc import Callable
from dataclasses import replace
from http.client import HTTPConnection
from pathlib import Path

from .bench import Bench, Result
from .contenders import MIB
from .load import Figures, touch_memory
from .server import CLIENT_CORE, Server, require

LENGTH = 256 * MIB


def sent_by(origin: Server) -> int:
    with contextlib.closing(origin.connect()) as connection:
        connection.request("GET", "/sent")
        return int(connection.getresponse().headers["Sent"])


def read(server: Server, ranges: list[range], content: memoryview) -> Figures:
    """Gets the ranges in turn, on one connection."""
    with contextlib.closing(server.connect()) as connection:
        started = time.monotonic()
        for wanted in ranges:
            headers = {"Range": f"bytes={wanted.start}-{wanted.stop - 1}"} if len(wanted) < LENGTH else {}
            connection.request("GET", "/object", headers=headers)
            response = connection.getresponse()
            for start in wanted[::MIB]:
                expected = content[start : min(wanted.stop, start + MIB)].tobytes()
                require(response.read(len(expected)) == expected, f"{server.name} sent wrong bytes")
        return {"mib_per_s": sum(map(len, ranges)) / MIB / (time.monotonic() - started)}


def compare(bench: Bench, file: Path, client: Callable[[Server], Figures]) -> Result:
    """Runs `client` against a distant origin that serves `file`, and against an empty node before that origin."""
    origin = Server("direct", bench.folder / str(next(bench.serial)))
    origin.command = [sys.executable, "-B", "-m", "compare.far_origin", str(origin.port), str(file)]
    origin.cores = CLIENT_CORE
    ours = bench.among(replace(bench.setup(), origin_port=origin.port), "none")
    names = [origin.name, *ours]

    def one_round(position: int) -> Figures:
        touch_memory(1)
        with bench.running({name: setup for name, setup in ours.items() if name == names[position]}) as servers:
            before = sent_by(origin)
            figures = client(servers[0] if servers else origin)
            # For what is still being read ahead.
            time.sleep(1)
            return figures | {"upstream_mib": (sent_by(origin) - before) / MIB}

    try:
        origin.start()
        # The origin's pace leaves little to chance.
        return replace(bench, rounds=min(bench.rounds, 3)).interleave(names, one_round)
    finally:
        origin.remove()


def compare_ranges(bench: Bench, ranges: list[range]) -> Result:
    file = bench.origin.content("256m")
    content = memoryview(file.read_bytes())
    return compare(bench, file, lambda server: read(server, ranges, content))


def far_whole(bench: Bench) -> Result:
    """From far away: a cold 256 MiB object"""
    return compare_ranges(bench, [range(LENGTH)])


def far_consecutive(bench: Bench) -> Result:
    """From far away: 96 consecutive ranges of 1 MiB"""
    return compare_ranges(bench, [range(start, start + MIB) for start in range(0, 96 * MIB, MIB)])


def far_scattered(bench: Bench) -> Result:
    """From far away: 64 scattered ranges of 64 KiB"""
    starts = random.Random(1).sample(range(0, LENGTH, 65536), 64)
    return compare_ranges(bench, [range(start, start + 65536) for start in starts])


def duckdb(sql: str) -> str:
    # The HTTP extension from conda-forge is not signed by DuckDB's makers.
    command = ["duckdb", "-unsigned", "-csv", "-c", f"set threads = 2; {sql}"]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def far_parquet(bench: Bench) -> Result:
    """From far away: a duckdb query on two of the twenty columns of a Parquet file"""
    require(shutil.which("duckdb") is not None, "duckdb is not installed; docs/reference/performance.md says how")
    file = bench.folder / "table.parquet"
    columns = ", ".join(f"(hash(row, {number}) % 1000000000)::integer as c{number}" for number in range(20))
    duckdb(f"copy (select {columns} from range(2000000) rows(row)) to '{file}'")
    query = "select sum(c3), max(c15) from read_parquet('{}')"
    expected = duckdb(query.format(file))

    def client(server: Server) -> Figures:
        started = time.monotonic()
        result = duckdb("load httpfs; " + query.format(f"http://127.0.0.1:{server.port}/object"))
        require(result == expected, f"duckdb got a wrong result from {server.name}")
        return {"runs_per_minute": 60 / (time.monotonic() - started)}

    return compare(bench, file, client)


class RemoteFile(io.RawIOBase):
    """A file on an HTTP server. Each read is one range request."""

    def __init__(self, connection: HTTPConnection) -> None:
        self.connection, self.position = connection, 0
        connection.request("HEAD", "/object")
        with connection.getresponse() as response:
            self.length = int(response.headers["Content-Length"])

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self.position = offset + [0, self.position, self.length][whence]
        return self.position

    def read(self, size: int = -1) -> bytes:
        end = self.length if size < 0 else min(self.length, self.position + size)
        if end <= self.position:
            return b""
        self.connection.request("GET", "/object", headers={"Range": f"bytes={self.position}-{end - 1}"})
        self.position = end
        return self.connection.getresponse().read()


def far_zip(bench: Bench) -> Result:
    """From far away: one file of 300 KiB from a zip archive of 400"""
    file, members = bench.folder / "archive.zip", random.Random(1)
    with zipfile.ZipFile(file, "w") as archive:
        for number in range(400):
            archive.writestr(f"{number}.bin", members.randbytes(300 << 10))
    with zipfile.ZipFile(file) as archive:
        expected = archive.read("257.bin")

    def client(server: Server) -> Figures:
        started = time.monotonic()
        with contextlib.closing(server.connect()) as connection, zipfile.ZipFile(RemoteFile(connection)) as remote:
            require(remote.read("257.bin") == expected, f"{server.name} sent wrong bytes")
        return {"runs_per_minute": 60 / (time.monotonic() - started)}

    return compare(bench, file, client)
