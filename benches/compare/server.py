"""A server under test: starting it, pinning it, and reading its CPU time and memory."""

import contextlib
import http.client
import os
import re
import shutil
import signal
import socket
import ssl
import subprocess
import time
from collections.abc import Callable
from pathlib import Path

CORES = sorted(os.sched_getaffinity(0))
PROXY_CORE, CLIENT_CORE = {CORES[0]}, {CORES[-1]}


class Invalid(Exception):
    """A check failed, so the figures would mean nothing."""


def require(holds: object, otherwise: str) -> None:
    if not holds:
        raise Invalid(otherwise)


def until(what: str, reached: Callable[[], object], seconds: float = 60) -> None:
    deadline = time.monotonic() + seconds
    while not reached():
        require(time.monotonic() < deadline, f"gave up waiting until {what}")
        time.sleep(0.005)


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


class Server:
    def __init__(self, name: str, folder: Path) -> None:
        folder.mkdir(parents=True)
        self.name, self.folder, self.port, self.tls = name, folder, free_port(), False
        self.command: list[str] = []
        self.variables: dict[str, str] = {}
        self.cores = PROXY_CORE
        self.process: subprocess.Popen[bytes] | None = None

    @property
    def url(self) -> str:
        return f"http{'s' * self.tls}://127.0.0.1:{self.port}"

    def write(self, name: str, text: str) -> str:
        (self.folder / name).write_text(text + "\n")
        return str(self.folder / name)

    def start(self) -> "Server":
        pinned = ["taskset", "-c", ",".join(map(str, self.cores)), *self.command]
        variables = {name: value for name, value in os.environ.items() if not name.startswith("BACKSOURCE_")}
        with open(self.folder / "log", "ab") as log:
            self.process = subprocess.Popen(
                pinned, cwd=self.folder, env=variables | self.variables, stdout=log, stderr=log
            )
        until(f"{self.name} listens", self.listens)
        return self

    def listens(self) -> bool:
        require(
            self.process and self.process.poll() is None, f"{self.name} exited:\n{(self.folder / 'log').read_text()}"
        )
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def stop(self, how: int = signal.SIGTERM) -> None:
        if not self.process:
            return
        family = self.pids()
        self.process.send_signal(how)
        try:
            self.process.wait(30)
        except subprocess.TimeoutExpired:
            for pid in family:
                os.kill(pid, signal.SIGKILL)
        self.process = None

    def remove(self) -> None:
        self.stop()
        shutil.rmtree(self.folder, ignore_errors=True)

    def pids(self) -> list[int]:
        """The process and its descendants."""
        parents = {}
        for stat in Path("/proc").glob("[0-9]*/stat"):
            with contextlib.suppress(OSError):
                parents[int(stat.parent.name)] = int(stat.read_text().rsplit(")", 1)[1].split()[1])
        family = [self.process.pid] if self.process else []
        for pid in family:
            family.extend(child for child, parent in parents.items() if parent == pid)
        return family

    def pin(self) -> None:
        """Traffic Server chooses its threads' cores itself, whatever it was started on."""
        for task in (task for pid in self.pids() for task in Path(f"/proc/{pid}/task").iterdir()):
            with contextlib.suppress(OSError):
                os.sched_setaffinity(int(task.name), self.cores)

    def cpu_seconds(self) -> float:
        fields = [Path(f"/proc/{pid}/stat").read_text().rsplit(")", 1)[1].split() for pid in self.pids()]
        return sum(int(stat[11]) + int(stat[12]) for stat in fields) / os.sysconf("SC_CLK_TCK")

    def memory(self) -> int:
        """Anonymous and shared memory, in bytes. The page cache is left out, for everyone."""
        rollups = "".join(Path(f"/proc/{pid}/smaps_rollup").read_text() for pid in self.pids())
        return 1024 * sum(int(kib) for kib in re.findall(r"Pss_(?:Anon|Shmem):\s+(\d+)", rollups))

    def bytes_written(self) -> int:
        """To files, whether or not they lived long enough to reach the disk."""
        counters = "".join(Path(f"/proc/{pid}/io").read_text() for pid in self.pids())
        return sum(int(count) for count in re.findall(r"^write_bytes: (\d+)", counters, re.MULTILINE))

    def cache_bytes(self) -> int:
        command = ["du", "--summarize", "--block-size=1", "--exclude=pacemaker", str(self.folder)]
        # It complains of files that are evicted meanwhile.
        return int(subprocess.run(command, capture_output=True, check=False).stdout.split()[0])

    def connect(self) -> http.client.HTTPConnection:
        if self.tls:
            trust = ssl.create_default_context(cafile=self.folder.parent / "cert.pem")
            return http.client.HTTPSConnection("127.0.0.1", self.port, timeout=60, context=trust)
        return http.client.HTTPConnection("127.0.0.1", self.port, timeout=60)

    def get(
        self, path: str, method: str = "GET", body: bytes | None = None, headers: dict[str, str] | None = None
    ) -> tuple[int, bytes]:
        with contextlib.closing(self.connect()) as connection:
            connection.request(method, path, body, headers or {})
            response = connection.getresponse()
            return response.status, response.read()
