"""Generated video for the benchmarks: the sizes of its frames, and its datagrams."""

import itertools
import random
import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass

Packetizer = Callable[[int, bool, int], Iterator[bytes]]

FPS = 30
KEY_INTERVAL = 30  # frames
KEY_SIZE = 8  # in average inter frames
WARM_UP = 2  # seconds of video that are sent but not scored
PACKET_GAP = 100e-6  # seconds between the packets of one frame


@dataclass
class Packet:
    due: float
    frame: int
    data: bytes


def rtp_h264(rng: random.Random, size: int) -> Packetizer:
    """Frames as RFC 6184 fragments, with true NAL and slice types and a random body."""
    sequence = itertools.count(65536 - 1500)  # wraps early in the run
    ssrc = rng.getrandbits(32)

    def packets(frame: int, key: bool, length: int) -> Iterator[bytes]:
        nri, nal, slice_start = (0x60, 5, b"\x88") if key else (0x40, 1, b"\x9a")
        body = slice_start + rng.randbytes(length)
        parts = [body[i : i + size - 14] for i in range(0, len(body), size - 14)]
        for i, part in enumerate(parts):
            first, last = i == 0, i == len(parts) - 1
            whole = bytes([nri | nal])
            fragment = bytes([nri | 28, first << 7 | last << 6 | nal])
            header = struct.pack("!BBHII", 0x80, last << 7 | 96, next(sequence) % 65536, frame * 3000, ssrc)
            yield header + (whole if first and last else fragment) + part

    return packets


def mpeg_ts(rng: random.Random, _size: int) -> Packetizer:
    """Seven transport packets to a datagram, with continuity counters and no sequence number."""
    counter = itertools.count()

    def packets(_frame: int, _key: bool, length: int) -> Iterator[bytes]:
        for _ in range(max(1, round(length / 1316))):
            yield b"".join(bytes([0x47, 1, 0, 0x10 | next(counter) % 16]) + rng.randbytes(184) for _ in range(7))

    return packets


def opaque(rng: random.Random, size: int) -> Packetizer:
    """Random bytes, as an encrypted stream looks."""

    def packets(_frame: int, _key: bool, length: int) -> Iterator[bytes]:
        for start in range(0, length, size):
            yield rng.randbytes(max(16, min(size, length - start)))

    return packets


STREAMS: dict[str, Callable[[random.Random, int], Packetizer]] = {"rtp": rtp_h264, "ts": mpeg_ts, "opaque": opaque}


class Encoder:
    """Makes one frame after another."""

    def __init__(self, stream: str, size: int, seed: int, gop: int = KEY_INTERVAL, key_size: float = KEY_SIZE) -> None:
        self.gop, self.key_size = gop, key_size
        self.rng = random.Random(seed)
        self.packetize = STREAMS[stream](self.rng, size)

    def encode(self, frame: int, key: bool, bits_per_second: float) -> list[Packet]:
        inter = bits_per_second / 8 / FPS * self.gop / (self.gop - 1 + self.key_size)
        length = round(inter * (self.key_size if key else self.rng.uniform(0.6, 1.4)))
        datagrams = self.packetize(frame, key, length)
        return [Packet(frame / FPS + i * PACKET_GAP, frame, data) for i, data in enumerate(datagrams)]
