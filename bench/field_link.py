"""A link that queues, stalls, dips and drops out, and a download that shares it. field.py describes its keys."""

import bisect
import itertools
import math
import random
from collections import Counter, deque
from dataclasses import dataclass
from pathlib import Path

from channel import Channel
from streams import WARM_UP
from testbed import Testbed

FULL_PACKET = 1500
POLICER_DEPTH = 150_000  # bytes
BYTES_PER_MS = 125  # at 1 Mbit/s


@dataclass
class Spec:
    """What the text of a link says."""

    rate: float = 1000
    trace: Path | None = None
    scale: float = 1
    start: float = 0
    queue: float = 500
    delay: float = 2
    jitter: float = 0
    policer: float = 0
    loss: float = 0
    burst: float = 1
    losses: Path | None = None
    stall: tuple[int, int] | None = None
    outage: tuple[int, int] | None = None
    download: bool = False

    @classmethod
    def parse(cls, text: str, folder: Path) -> "Spec":
        """Files are looked for in `folder`."""
        spec = cls()
        for part in text.split(","):
            key, _, value = part.partition("=")
            if part == "download":
                spec.download = True
            elif key in ("trace", "losses"):
                setattr(spec, key, folder / value)
            elif key in ("stall", "outage"):
                setattr(spec, key, length_and_period(value))
            elif key in ("rate", "scale", "start", "queue", "delay", "jitter", "policer", "loss", "burst"):
                setattr(spec, key, number(value))
            else:
                raise ValueError(f"a link has no '{part}'; --help lists its keys")
        if spec.loss >= 1 or spec.queue < 1:
            raise ValueError("loss must be under 1, and queue at least 1")
        return spec


def number(text: str) -> float:
    try:
        if 0 <= float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise ValueError(f"'{text}' is no number from 0 up")


def length_and_period(text: str) -> tuple[int, int]:
    """`MS/SECONDS`, both in milliseconds."""
    length, slash, period = text.partition("/")
    if not slash or round(number(length)) >= round(number(period) * 1e3):
        raise ValueError(f"'{text}' must be milliseconds and a longer period in seconds, such as 250/2")
    return round(number(length)), round(number(period) * 1e3)


def read_record(path: Path) -> list[float]:
    """A record's value in each millisecond. Mahimahi's chances to send a packet become Mbit/s."""
    rows: list[list[float]] = []
    for place, line in enumerate(path.read_text(encoding="utf-8-sig", errors="replace").splitlines(), 1):
        try:
            if row := [number(cell) for cell in line.split()]:
                if len(row) > 2 or rows and (len(row) != len(rows[0]) or row[0] < rows[-1][0]):
                    raise ValueError("write a rising time and one value, with a space between them")
                rows.append(row)
        except ValueError as error:
            raise ValueError(f"{path}: line {place}: {error}") from None
    if rows and len(rows[0]) == 1:
        chances = Counter(int(row[0]) for row in rows)
        return [chances[ms] * FULL_PACKET / BYTES_PER_MS for ms in range(min(chances), max(chances) + 1)]
    record: list[float] = []
    for (begin, value), (end, _) in itertools.pairwise(rows):
        record += [value] * (round(end * 1e3) - round(begin * 1e3))
    if not record:
        raise ValueError(f"{path}: it needs at least two samples")
    return record


def replay(path: Path, start: float, length: int) -> list[float]:
    """`length` milliseconds of a record from `start` seconds on. It repeats after its end."""
    record = read_record(path)
    return [record[(round(start * 1e3) + ms) % len(record)] for ms in range(length)]


def episodes(timing: tuple[int, int] | None, length: int, rng: random.Random) -> set[int]:
    """The milliseconds that are covered: one episode in each period after the warm-up, at a random place."""
    if not timing:
        return set()
    span, period = timing
    starts = (begin + rng.randrange(period - span) for begin in range(WARM_UP * 1000, length, period))
    return {ms for start in starts for ms in range(start, start + span)}


class Link:
    """Times are in seconds."""

    def __init__(self, spec: Spec, seed: str, seconds: int) -> None:
        length = (seconds + 10) * 1000  # leaves time for the queue to drain
        self.rng = random.Random(seed)
        stalled = episodes(spec.stall, length, self.rng)
        self.out = episodes(spec.outage, length, self.rng)
        rates = replay(spec.trace, spec.start, length) if spec.trace else [spec.rate] * length
        room = (0 if ms in stalled else rate * BYTES_PER_MS * spec.scale for ms, rate in enumerate(rates))
        self.carried = [0.0, *itertools.accumulate(room)]
        self.delay, self.limit = spec.delay / 1e3, spec.queue
        self.channels = {way: Channel(way, seed, spec.loss, spec.burst) for way in ("down", "up")}
        self.losses = replay(spec.losses, spec.start, length + 1) if spec.losses else [0.0] * (length + 1)
        self.jitter, self.policed_rate = spec.jitter / 1e3, spec.policer * BYTES_PER_MS * 1e3
        self.tokens, self.filled_at = float(POLICER_DEPTH), 0.0
        self.position = 0.0
        self.waiting: deque[float] = deque()

    def carried_by(self, now: float) -> float:
        """The bytes that it could have carried so far."""
        ms, part = divmod(min(now * 1e3, len(self.carried) - 2), 1)
        return self.carried[int(ms)] * (1 - part) + self.carried[int(ms) + 1] * part

    def time_of(self, position: float) -> float:
        """When it could have carried this many bytes."""
        ms = bisect.bisect_left(self.carried, position)
        if ms == len(self.carried):
            return math.inf
        return (ms - (self.carried[ms] - position) / (self.carried[ms] - self.carried[ms - 1])) / 1e3

    def enqueue(self, now: float, size: int) -> float | None:
        """When the packet leaves the queue, or None if the queue is full."""
        while self.waiting and self.waiting[0] <= now:
            self.waiting.popleft()
        if len(self.waiting) >= self.limit:
            return None
        self.position = max(self.position, self.carried_by(now)) + size
        self.waiting.append(self.time_of(self.position))
        return self.waiting[-1]

    def is_policed(self, now: float, size: int) -> bool:
        if not self.policed_rate:
            return False
        self.tokens = min(POLICER_DEPTH, self.tokens + (now - self.filled_at) * self.policed_rate)
        self.filled_at = now
        if self.tokens < size:
            return True
        self.tokens -= size
        return False

    def arrival(self, now: float, way: str, size: int) -> float | None:
        """When a packet arrives, if it does. The way back has no queue, but waits while the link carries nothing."""
        if now < 0:
            return now + self.delay
        if way == "down" and self.is_policed(now, size):
            return None
        leaves = self.enqueue(now, size) if way == "down" else self.time_of(self.carried_by(now) + 1)
        if leaves is None or leaves == math.inf:
            return None
        ms = int(leaves * 1e3)
        is_lost = ms in self.out or self.channels[way].drops(leaves) or self.rng.random() < self.losses[ms]
        return None if is_lost else leaves + self.delay + (self.rng.uniform(0, self.jitter) if self.jitter else 0)


class Download:
    """Reno, which sees only the queue's drops: the radio's losses are taken as retried for it."""

    ROUND_TRIP = 0.02

    def __init__(self, link: Link, clock: Testbed) -> None:
        self.link, self.clock = link, clock
        self.window, self.threshold = 4.0, math.inf
        self.in_flight = 0
        self.halved_at = 0.0
        self.bytes = 0  # delivered beside the video that is scored
        clock.at(0, self.fill_window)

    def fill_window(self) -> None:
        now = self.clock.now()
        while self.in_flight < self.window:
            self.in_flight += 1
            arrives = self.link.enqueue(now, FULL_PACKET) is not None
            # A drop shows when the segments before it have been acknowledged.
            self.clock.at(self.link.waiting[-1] + self.ROUND_TRIP, self.on_feedback, now, arrives)

    def on_feedback(self, sent: float, arrived: bool) -> None:
        self.in_flight -= 1
        if arrived:
            self.window += 1 if self.window < self.threshold else 1 / self.window
            self.bytes += FULL_PACKET if 0 <= sent - WARM_UP < self.clock.options.seconds else 0
        elif sent > self.halved_at:
            self.window = self.threshold = max(2, self.window / 2)
            self.halved_at = self.clock.now()
        self.fill_window()
