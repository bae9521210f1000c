"""What every scenario needs: an origin, contenders, and interleaved rounds."""

import contextlib
import itertools
import statistics
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from .contenders import BASELINE, OURS, Setup, configure
from .load import Figures
from .origin import Origin
from .server import Server

# By contender: the median of each figure, and under "rounds" every round's.
Result = dict[str, dict[str, Any]]


@dataclass
class Bench:
    binary: Path
    folder: Path
    origin: Origin
    peers: list[str]
    rounds: int
    seconds: int
    # Another build of ours, to run beside this one.
    baseline: Path | None
    serial: Iterator[int] = field(default_factory=itertools.count)

    def setup(self, **settings: Any) -> Setup:  # noqa: ANN401
        return Setup(self.binary, self.origin.port, **settings)

    def among(self, setup: Setup, *peers: str) -> dict[str, Setup]:
        """Ours, the baseline if there is one, and the installed ones of `peers`, or all installed peers."""
        setups = {OURS: setup}
        if self.baseline:
            setups[BASELINE] = replace(setup, binary=self.baseline)
        return setups | {name: setup for name in self.peers if name in (peers or self.peers)}

    @contextlib.contextmanager
    def running(self, setups: dict[str, Setup]) -> Iterator[list[Server]]:
        with contextlib.ExitStack() as stack:
            servers = []
            for name, setup in setups.items():
                servers.append(configure(name, Server(name, self.folder / str(next(self.serial))), setup))
                stack.callback(servers[-1].remove)
                servers[-1].start()
            yield servers

    def interleave(self, names: list[str], one_round: Callable[[int], Figures]) -> Result:
        """Runs each contender's round in turn, by position, each time starting with another."""
        rounds: dict[str, list[Figures]] = {name: [] for name in names}
        for number in range(self.rounds):
            for position in [(number + offset) % len(names) for offset in range(len(names))]:
                rounds[names[position]].append(one_round(position))
            print(".", end="", file=sys.stderr, flush=True)
        return {
            name: {figure: statistics.median(one[figure] for one in all_) for figure in all_[0]} | {"rounds": all_}
            for name, all_ in rounds.items()
        }
