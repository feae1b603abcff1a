#!/usr/bin/env python3
"""Measures what interception adds to a packet's delay, beside plain forwarding. It wants root.

    camera -> access point -> station

Each case gets three network namespaces of its own. This one process is every camera and player, and the cases take
turns packet by packet, so that they share a clock and the machine's moods. A packet is timed from just before it is
sent until the kernel stamps it at the station's interface, and until the player has read it.
"""

import argparse
import ctypes
import json
import os
import random
import socket
import statistics
import struct
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

REPOSITORY = Path(__file__).resolve().parent.parent
PLAYER = ("10.0.1.2", 5004)
SIZE = 1200
GAP = 500e-6  # seconds between two cases' packets
PATIENCE = 10  # seconds
AF41 = 34
SO_TIMESTAMPNS = 35
CLONE_NEWNET = 0x40000000


@dataclass(frozen=True)
class Case:
    name: str
    protect: bool = False
    marks: str = ""  # the value of --dscp; it must give key and reference frames AF41
    repair: bool = False

    @property
    def dscp(self) -> int:
        return AF41 if self.marks else 0


CASES = [
    Case("plain forwarding"),
    Case("protect, observing", protect=True),
    Case("protect, one class", protect=True, marks="af41"),
    Case("protect, by frame", protect=True, marks="key=af41,reference=af41,disposable=be"),
    Case("protect and repair", protect=True, repair=True),
]


def ip(line: str) -> None:
    subprocess.run(["ip", *line.split()], check=True)


def enter(namespace: int) -> None:
    if ctypes.CDLL(None, use_errno=True).setns(namespace, CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), "cannot enter a network namespace")


def socket_in(namespace: str) -> socket.socket:
    with open("/proc/self/ns/net") as home, open(f"/run/netns/{namespace}") as there:
        enter(there.fileno())
        try:
            return socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        finally:
            enter(home.fileno())


class Site:
    """One case's hosts and agents. They last as long as the stack."""

    def __init__(self, case: Case, airmend: Path, stack: ExitStack) -> None:
        self.case, self.airmend, self.stack = case, airmend, stack
        self.folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        self.sequence = 0
        self.delays: list[tuple[float, float]] = []
        camera, ap, station = (f"airmend-{self.folder.name}-{host}" for host in ("cam", "ap", "sta"))
        for host in (camera, ap, station):
            ip(f"netns add {host}")
            stack.callback(ip, f"netns delete {host}")
        for host, port, network in ((camera, "wire", 2), (station, "wlan0", 1)):
            ip(f"-n {ap} link add {port} up type veth peer name eth0 netns {host}")
            ip(f"-n {ap} address add 10.0.{network}.1/24 dev {port}")
            ip(f"-n {host} address add 10.0.{network}.2/24 dev eth0")
            ip(f"-n {host} link set eth0 up")
            ip(f"-n {host} route add default via 10.0.{network}.1")
        ip(f"netns exec {ap} sysctl -qw net.ipv4.ip_forward=1")

        self.camera, self.player = stack.enter_context(socket_in(camera)), stack.enter_context(socket_in(station))
        self.player.bind(PLAYER)
        self.player.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
        self.player.setsockopt(socket.IPPROTO_IP, socket.IP_RECVTOS, 1)
        self.player.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, struct.pack("ll", PATIENCE, 0))
        if case.protect:
            self.start(ap, "protect", "--iface wlan0" + (f" --dscp {case.marks}" if case.marks else ""))
        if case.repair:
            self.start(station, "repair", "--iface eth0")

    def start(self, host: str, role: str, flags: str) -> None:
        line = ["ip", "netns", "exec", host, str(self.airmend), role, *flags.split(), "--control", f"{role}.sock"]
        agent = subprocess.Popen(line, cwd=self.folder, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)
        self.stack.enter_context(agent)
        self.stack.callback(agent.terminate)
        assert agent.stderr
        if ", within " not in (greeting := agent.stderr.readline()):
            sys.exit(f"{role} did not start: {greeting}")

    def has_flow(self, role: str) -> bool:
        line = [str(self.airmend), "status", "--json", "--control", f"{role}.sock"]
        status = json.loads(subprocess.run(line, cwd=self.folder, capture_output=True, check=False).stdout or "{}")
        return any(flow["enabled"] and flow["peers"] == self.case.repair for flow in status.get("flows", []))

    def is_at_work(self) -> bool:
        """Whether the agents have taken the flow up, so that the case measures what it says."""
        roles = ["protect"] * self.case.protect + ["repair"] * self.case.repair
        return self.send() == self.case.dscp and all(self.has_flow(role) for role in roles)

    def send(self) -> int:
        """Times one H.264 frame of one RTP packet, and returns the class that it arrived with."""
        header = struct.pack(">BBHII", 0x80, 0xE0, self.sequence % 2**16, self.sequence * 180 % 2**32, 1)
        packet = (header + (b"\x41\x9a" if self.sequence % 30 else b"\x65\x88")).ljust(SIZE, b"\x07")
        self.sequence += 1
        time.sleep(GAP)
        sent = time.time_ns()
        self.camera.sendto(packet, PLAYER)
        arrived, controls, _, _ = self.player.recvmsg(2 * SIZE, 128)
        read = time.time_ns()
        if arrived != packet:
            sys.exit(f"{self.case.name}: the player got another packet than was sent")
        about = {level: data for level, _, data in controls}
        seconds, nanoseconds = struct.unpack("ll", about[socket.SOL_SOCKET])
        self.delays.append(((seconds * 10**9 + nanoseconds - sent) / 1e3, (read - sent) / 1e3))
        return about[socket.IPPROTO_IP][0] >> 2

    def warm_up(self) -> None:
        deadline = time.monotonic() + PATIENCE
        while not self.is_at_work():
            if time.monotonic() > deadline:
                sys.exit(f"{self.case.name}: the agents did not take the flow up")
        self.delays.clear()


def report(sites: list[Site]) -> None:
    print(f"{'microseconds':20}{'to the interface':>27}{'to the player':>27}")
    print(" " * 20 + f"{'median':>9}{'added':>9}{'99%':>9}" * 2)
    plain = [statistics.median(delays) for delays in zip(*sites[0].delays, strict=True)]
    for site in sites:
        row = f"{site.case.name:20}"
        for delays, base in zip(zip(*site.delays, strict=True), plain, strict=True):
            median = statistics.median(delays)
            row += f"{median:9.1f}{median - base:9.1f}{statistics.quantiles(delays, n=100)[-1]:9.1f}"
        print(row)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--airmend", type=Path, default=REPOSITORY / "target/release/airmend", help="the binary")
    parser.add_argument("--packets", type=int, default=5000, help="for each case (default: %(default)s)")
    options = parser.parse_args()
    if options.packets < 100:
        parser.error("--packets must be 100 or more")
    if not options.airmend.is_file():
        sys.exit(f"there is no {options.airmend}; run: cargo build --release -p airmend")
    if os.geteuid():
        sys.exit("making network namespaces needs root")
    with ExitStack() as stack:
        sites = [Site(case, options.airmend.resolve(), stack) for case in CASES]
        for site in sites:
            site.warm_up()
        for _ in range(options.packets):
            for site in random.sample(sites, len(sites)):
                if site.send() != site.case.dscp:
                    sys.exit(f"{site.case.name}: a packet came with the wrong class")
        report(sites)


if __name__ == "__main__":
    main()
