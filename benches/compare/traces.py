"""Seeded request traces, and what an ideal LRU cache makes of them."""

import itertools
import random
from collections import OrderedDict
from collections.abc import Callable
from typing import NamedTuple

from .contenders import MIB

KIB = 1 << 10
DISK = 192 * MIB
# The exponent of Zipf's law, as web caches see it.
SKEW = 0.9
SCANNED_SIZE = 48 * MIB
SCANNED_RANGE = 8 * MIB


class Request(NamedTuple):
    name: str
    size: int
    # The offsets asked for: all of them, or a range.
    part: range


def log_uniform(seeded: random.Random, least: int, most: int) -> int:
    """In 17 steps, so that the origin needs few files."""
    return int(least * (most / least) ** (seeded.randint(0, 16) / 16))


def small_size(seeded: random.Random) -> int:
    return log_uniform(seeded, KIB, 128 * KIB)


def mixed_size(seeded: random.Random) -> int:
    draw = seeded.random()
    if draw < 0.9:
        return small_size(seeded)
    if draw < 0.985:
        return log_uniform(seeded, 256 * KIB, 4 * MIB)
    return log_uniform(seeded, 4 * MIB, DISK // 3)


def skewed(objects: int, requests: int, size: Callable[[random.Random], int]) -> list[Request]:
    seeded = random.Random(1)
    sizes = [size(seeded) for _ in range(objects)]
    weights = list(itertools.accumulate(rank**-SKEW for rank in range(1, objects + 1)))
    chosen = seeded.choices(range(objects), cum_weights=weights, k=requests)
    return [Request(str(number), sizes[number], range(sizes[number])) for number in chosen]


def small() -> list[Request]:
    return skewed(60_000, 80_000, small_size)


def mixed() -> list[Request]:
    return skewed(8_000, 30_000, mixed_size)


def with_scan(trace: list[Request]) -> list[Request]:
    """Eight disks' worth of cold objects, each read once by ranges, spread over the trace."""
    scan = [
        Request(f"cold{number}", SCANNED_SIZE, range(start, start + SCANNED_RANGE))
        for number in range(8 * DISK // SCANNED_SIZE)
        for start in range(0, SCANNED_SIZE, SCANNED_RANGE)
    ]
    stride = len(trace) // len(scan)
    merged = list(trace)
    for position, request in enumerate(scan):
        merged.insert(position * (stride + 1), request)
    return merged


def lru_misses(trace: list[Request]) -> list[Request]:
    """Every byte of its disk holds content, and it keeps each range by itself."""
    held: OrderedDict[Request, None] = OrderedDict()
    used = 0
    misses = []
    for request in trace:
        if request in held:
            held.move_to_end(request)
            continue
        misses.append(request)
        held[request] = None
        used += len(request.part)
        while used > DISK:
            used -= len(held.popitem(last=False)[0].part)
    return misses
