"""Runs a sender/receiver pair on loopback, between a camera, a link and a player.

    camera -> protect -> link -> repair -> player

One process is the camera, the link and the player, so all three share a clock.
"""

import argparse
import heapq
import itertools
import select
import shlex
import socket
import subprocess
import time
from abc import ABC, abstractmethod
from collections import Counter, defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from streams import FPS, STREAMS, WARM_UP, Packet

Options = argparse.Namespace
Address = tuple[str, int]
Result = dict[str, Any]

PAIRS = ("none", "srt", "srt-untimed", "rist", "airmend")
FAULTS = ("corrupt", "duplicates", "reordered")
IP_UDP_HEADERS = 28


@dataclass
class Hop:
    """The two ends of one link."""

    near: socket.socket
    far: socket.socket
    reply_to: Address | None = None
    bytes: int = 0  # in both directions, after the warm-up


class Testbed(ABC):
    """A subclass films the packets, carries them over its link, and scores them."""

    linger = 0.3  # seconds that the player waits past the last deadline

    def __init__(self, options: Options, links: int = 1) -> None:
        self.options = options
        self.family, self.host = (socket.AF_INET6, "::1") if options.ipv6 else (socket.AF_INET, "127.0.0.1")
        self.camera, self.player = self.bind(), self.bind()
        self.hops = [Hop(self.bind(), self.bind()) for _ in range(links)]
        with self.bind() as a, self.bind() as b:
            self.protect_at, self.repair_at = a.getsockname(), b.getsockname()
        self.packets: list[Packet] = []
        self.sent_at: dict[int, float] = {}
        self.arrivals: list[tuple[float, bytes]] = []
        self.wire: Counter[str] = Counter()
        self.agenda: list[tuple[float, int, Callable[..., object], tuple[object, ...]]] = []
        self.order = itertools.count()
        self.processes: dict[str, subprocess.Popen[bytes]] = {}
        self.epoch: float = time.monotonic() + options.settle

    @abstractmethod
    def carry(self, hop: int, way: str, data: bytes) -> None:
        """Takes a datagram onto a link, "down" to the player or "up" to the camera."""

    @abstractmethod
    def score(self) -> Result:
        """What the player got."""

    def hear(self, data: bytes) -> None:  # noqa: B027
        """Takes a datagram that came back to the camera. A plain camera ignores it."""

    def bind(self) -> socket.socket:
        udp = socket.socket(self.family, socket.SOCK_DGRAM)
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 8 << 20)
        udp.bind((self.host, 0))
        udp.setblocking(False)
        return udp

    def now(self) -> float:
        return time.monotonic() - self.epoch

    def at(self, when: float, action: Callable[..., object], *arguments: object) -> None:
        heapq.heappush(self.agenda, (when, next(self.order), action, arguments))

    def commands(self) -> dict[str, str]:
        options = self.options
        host = f"[{self.host}]" if options.ipv6 else self.host
        ends = (self.protect_at, self.hops[0].near.getsockname(), self.repair_at, self.player.getsockname())
        source, link, listen, sink = (f"{host}:{address[1]}" for address in ends)
        further = [f"{host}:{hop.near.getsockname()[1]}" for hop in self.hops[1:]]
        if options.pair in ("srt", "srt-untimed"):
            tool, tuning = "srt-live-transmit -q -chunk:1456", f"latency={options.latency}&payloadsize=1456"
            if options.pair == "srt-untimed":  # It delivers each packet as it comes, in any order, and gives up none.
                tuning += "&tsbpdmode=0&tlpktdrop=0&retransmitalgo=0"
            return {
                "repair": f"{tool} srt://{listen}?mode=listener&{tuning} udp://{sink}",
                "protect": f"{tool} udp://{source} srt://{link}?{tuning}",
            }
        if options.pair == "rist":
            tuning = f"buffer={options.latency}&rtt-min=5&rtt-max=20&reorder-buffer=2"
            # Weight 0 sends everything on each link.
            outputs = ",".join(f"rist://{to}?{tuning}{'&weight=0' * bool(further)}" for to in [link, *further])
            return {
                "repair": f"ristreceiver -p 1 -v -1 -i rist://@{listen}?{tuning} -o udp://{sink}",
                "protect": f"ristsender -p 1 -v -1 -i udp://@{source} -o {outputs}",
            }
        if options.pair == "none":
            self.protect_at, self.repair_at = ends[1], ends[3]
            return {}
        budget = "" if options.defaults else f"--latency {options.latency}ms"
        paths = "".join(f" --path {to},role={options.role}" for to in further)
        return {
            "repair": f"{options.binary} repair --listen {listen} --to {sink} {budget} {options.repair}",
            "protect": f"{options.binary} protect --listen {source} --to {link} {budget}{paths} {options.protect}",
        }

    def start(self, role: str) -> None:
        output = None if self.options.verbose else subprocess.DEVNULL
        command = shlex.split(self.commands()[role])
        self.processes[role] = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=output, stderr=output)

    def stop(self, role: str) -> None:
        process = self.processes.pop(role)
        process.kill()
        process.wait()

    def schedule(self, packets: list[Packet]) -> None:
        for packet in packets:
            self.at(packet.due, self.send, len(self.packets))
            self.packets.append(packet)

    def send(self, index: int) -> None:
        self.sent_at[index] = self.now()
        self.camera.sendto(self.packets[index].data, self.protect_at)

    def count(self, hop: int, way: str, data: bytes) -> None:
        if WARM_UP <= self.now():
            self.hops[hop].bytes += len(data) + IP_UDP_HEADERS
            self.wire[f"{way}_packets"] += 1
        self.wire["largest"] = max(self.wire["largest"], len(data))

    def deliver(self, when: float, hop: int, way: str, data: bytes) -> None:
        ends = self.hops[hop]
        udp, address = (ends.far, self.repair_at) if way == "down" else (ends.near, ends.reply_to)
        self.at(when, udp.sendto, data, address)

    def receive(self, udp: socket.socket, hop: int) -> None:
        while True:
            try:
                data, sender = udp.recvfrom(65536)
            except BlockingIOError:
                return
            if udp is self.player:
                self.arrivals.append((self.now(), data))
            elif udp is self.camera:
                self.hear(data)
            elif udp is self.hops[hop].near:
                self.hops[hop].reply_to = sender
                self.carry(hop, "down", data)
            elif self.hops[hop].reply_to:
                self.carry(hop, "up", data)

    def run(self) -> Result:
        end = WARM_UP + self.options.seconds + self.options.latency / 1e3 + self.linger
        self.epoch = time.monotonic() + self.options.settle
        hop_of = {udp: index for index, hop in enumerate(self.hops) for udp in (hop.near, hop.far)}
        try:
            for role in self.commands():
                self.start(role)
            while self.now() < end:
                while self.agenda and self.agenda[0][0] <= self.now():
                    _, _, action, arguments = heapq.heappop(self.agenda)
                    action(*arguments)
                wait = min(self.agenda[0][0] if self.agenda else end, end) - self.now()
                for udp in select.select([*hop_of, self.player, self.camera], [], [], max(0, wait))[0]:
                    self.receive(udp, hop_of.get(udp, 0))
            return self.score() | self.cost()
        finally:
            for role in list(self.processes):
                self.stop(role)

    def cost(self) -> Result:
        exited = [role for role, process in self.processes.items() if process.poll() is not None]
        alive = [Path(f"/proc/{process.pid}") for role, process in self.processes.items() if role not in exited]
        cpu_ns = sum(int(stat.read_text().split()[0]) for proc in alive for stat in proc.glob("task/*/schedstat"))
        peaks = [int((proc / "status").read_text().split("VmHWM:")[1].split()[0]) for proc in alive]
        return {
            "cpu_us_per_packet": round(cpu_ns / 1e3 / len(self.packets), 1),
            "peak_rss_kb": max(peaks, default=0),
            "exited": exited,
        }

    def match_arrivals(self) -> tuple[dict[int, float], Counter[str]]:
        """When the packet with each index reached the player, and the faults among the arrivals."""
        waiting: defaultdict[bytes, deque[int]] = defaultdict(deque)
        for index, packet in enumerate(self.packets):
            waiting[packet.data].append(index)
        faults, arrived, newest = Counter(dict.fromkeys(FAULTS, 0)), {}, -1
        for when, data in self.arrivals:
            if data not in waiting:
                faults["corrupt"] += 1
            elif not waiting[data]:
                faults["duplicates"] += 1
            else:
                index = waiting[data].popleft()
                faults["reordered"] += index < newest
                newest = max(newest, index)
                arrived[index] = when
        return arrived, faults

    def scored(self) -> list[int]:
        """The indices of the packets after the warm-up."""
        return [i for i, packet in enumerate(self.packets) if packet.frame >= WARM_UP * FPS]

    def share_of_stream(self, hops: list[Hop]) -> float:
        source_bytes = sum(len(self.packets[i].data) + IP_UDP_HEADERS for i in self.scored())
        return sum(hop.bytes for hop in hops) / source_bytes

    def byte_overhead(self) -> float:
        return round(self.share_of_stream(self.hops) - 1, 4)

    def own_stall_ms(self) -> float:
        return round(1e3 * max(self.sent_at[i] - self.packets[i].due for i in self.scored()), 1)


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"'{text}' is no whole number from 1 up")
    return int(text)


def parser_for(description: str) -> argparse.ArgumentParser:
    """A parser with the flags that every testbed takes."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    add = parser.add_argument
    add("--pair", choices=PAIRS, default="airmend")
    add("--binary", default="target/release/airmend")
    add("--protect", default="", help="more flags for airmend protect")
    add("--repair", default="", help="more flags for airmend repair")
    add("--stream", choices=STREAMS, default="rtp")
    add("--mbps", type=float, default=4)
    add("--size", type=int, default=1200, help="largest source datagram, bytes")
    add("--seconds", type=positive, default=20)
    add("--latency", type=int, default=100, help="delay that the pair may add, ms")
    add("--defaults", action="store_true", help="airmend gets no --latency, which then only scores")
    add("--grace", type=float, default=25, help="allowance for scheduling noise, ms")
    add("--settle", type=float, default=1.0, help="time for the pair to start, s")
    add("--ipv6", action="store_true")
    add("--seed", type=int, default=1)
    add("--verbose", action="store_true", help="show the pair's own output")
    return parser
