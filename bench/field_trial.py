"""One run of field.py: a camera that may take orders, and a player that judges frames by their deadlines."""

import itertools
import math
import struct
from collections import deque
from dataclasses import dataclass
from pathlib import Path

from field_link import Download, Link, Spec
from streams import FPS, PACKET_GAP, WARM_UP, Encoder, Packet
from testbed import IP_UDP_HEADERS, Options, Result, Testbed

# RTCP's packet type and format: RFC 4585, RFC 5104 and draft-alvestrand-rmcat-remb.
PLI, FIR, REMB, TMMBR = (206, 1), (206, 4), (206, 15), (205, 3)


class Camera:
    """PLI and FIR bring a key frame. REMB and TMMBR set its rate, from a tenth of its own up to that."""

    REACTION = 0.1  # seconds until a new rate holds
    CLOSEST_KEYS = FPS // 5  # frames

    def __init__(self, options: Options) -> None:
        self.encoder = Encoder(options.stream, options.size, options.seed, options.gop, options.key_size)
        self.highest_rate: float = options.mbps * 1e6
        self.rate = self.highest_rate
        self.orders: deque[tuple[float, int]] = deque()
        self.wants_key = False
        self.last_key = -self.encoder.gop

    def shoot(self, frame: int, now: float) -> list[Packet]:
        while self.orders and self.orders[0][0] <= now:
            self.rate = min(max(self.orders.popleft()[1], self.highest_rate / 10), self.highest_rate)
        key = frame - self.last_key >= (self.CLOSEST_KEYS if self.wants_key else self.encoder.gop)
        if key:
            self.last_key, self.wants_key = frame, False
        return self.encoder.encode(frame, key, self.rate)

    def obey(self, now: float, rtcp: bytes) -> None:
        while len(rtcp) >= 12 and rtcp[0] >> 6 == 2:
            kind = (rtcp[1], rtcp[0] & 31)
            self.wants_key |= kind in (PLI, FIR)
            if len(rtcp) >= 20:
                (word,) = struct.unpack_from("!I", rtcp, 16)
                if kind == REMB and rtcp[12:16] == b"REMB":
                    self.orders.append((now + self.REACTION, (word & 0x3FFFF) << (word >> 18 & 63)))
                elif kind == TMMBR:
                    self.orders.append((now + self.REACTION, (word >> 9 & 0x1FFFF) << (word >> 26)))
            rtcp = rtcp[4 + 4 * int.from_bytes(rtcp[2:4], "big") :]


@dataclass
class Frame:
    key: bool
    packets: range  # their indices
    sent: float  # when the last of them leaves


class FieldTrial(Testbed):
    linger = 0.5

    def __init__(self, options: Options) -> None:
        specs = [Spec.parse(link, options.recordings or Path()) for link in options.link]
        self.links = [Link(spec, f"{options.seed} {i}", WARM_UP + options.seconds) for i, spec in enumerate(specs)]
        super().__init__(options, len(specs))
        self.downloads = [Download(link, self) for link, spec in zip(self.links, specs, strict=True) if spec.download]
        self.source = Camera(options)
        self.frames: list[Frame] = []
        for frame in range((WARM_UP + options.seconds) * FPS):
            self.at(frame / FPS, self.shoot, frame)

    def shoot(self, frame: int) -> None:
        now, first = self.now(), len(self.packets)
        self.schedule(self.source.shoot(frame, now))
        packets = range(first, len(self.packets))
        self.frames.append(Frame(self.source.last_key == frame, packets, now + len(packets) * PACKET_GAP))

    def hear(self, data: bytes) -> None:
        if self.options.obeys:
            self.source.obey(self.now(), data)

    def carry(self, hop: int, way: str, data: bytes) -> None:
        self.count(hop, way, data)
        when = self.links[hop].arrival(self.now(), way, len(data) + IP_UDP_HEADERS)
        if when is not None:
            self.deliver(when, hop, way, data)

    def decoding_delays(self, arrived: dict[int, float]) -> list[float]:
        """For each frame, how many ms late it and all frames since its key frame were whole."""
        delays, ready = [], 0.0
        for frame in self.frames:
            whole = max((arrived.get(index, math.inf) for index in frame.packets), default=0.0)
            ready = whole if frame.key else max(ready, whole)
            delays.append((ready - frame.sent - self.links[0].delay) * 1e3)
        return delays

    def mbps(self, size: int) -> float:
        seconds: int = self.options.seconds
        return round(size * 8e-6 / seconds, 2)

    def score(self) -> Result:
        arrived, faults = self.match_arrivals()
        frames = self.frames[WARM_UP * FPS :]
        delays = self.decoding_delays(arrived)[WARM_UP * FPS :]
        shown = [delay <= self.options.latency + self.options.grace for delay in delays]
        freezes = [len(list(run)) * 1e3 / FPS for is_shown, run in itertools.groupby(shown) if not is_shown]
        decoded = sorted(delay for delay in delays if delay < math.inf)
        shown_packets = (self.packets[i] for frame in itertools.compress(frames, shown) for i in frame.packets)
        return {
            "on_time_frames": round(sum(shown) / len(frames), 4),
            "decodable_frames": round(len(decoded) / len(frames), 4),
            "longest_freeze_ms": round(max(freezes, default=0)),
            "frame_delay_ms_p50": round(decoded[len(decoded) // 2], 1) if decoded else None,
            "frame_delay_ms_p99": round(decoded[len(decoded) * 99 // 100], 1) if decoded else None,
            "shown_mbps": self.mbps(sum(len(packet.data) for packet in shown_packets)),
            "byte_overhead": self.byte_overhead(),
            "download_mbps": self.mbps(self.downloads[0].bytes) if self.downloads else None,
            "further_share": round(self.share_of_stream(self.hops[1:]), 4),
            "own_stall_ms": self.own_stall_ms(),
            **faults,
        }
