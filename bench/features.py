#!/usr/bin/env python3
"""Prints the CPU time of each feature beside a peer, for a small input and for one ten times as large.

Needs release builds of airmend, its C library and its GStreamer elements, a C compiler, ffmpeg, iperf3, srt-tools,
rist-tools, and GStreamer's "bad" plugins. The row for `--iface` needs root.
"""

import argparse
import os
import random
import resource
import socket
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from speed import (
    LOOPBACK,
    SETTLE,
    Options,
    apply_load,
    build,
    in_turns,
    on_interfaces,
    output,
    running,
    table,
    write_key,
)

RATES = (3, 30)  # Mbit/s
LENGTHS = (20, 200)  # seconds of video
PORTS = 24  # standard FEC takes the four ports above each

PROTECT = "{airmend} protect --listen {host}:{camera} --to {host}:{link}"
REPAIR = "{airmend} repair --listen {host}:{link} --to {host}:{player}"
KEY = "--key-file {folder}/key --encrypt"
SRT = (
    "srt-live-transmit udp://{host}:{camera}?rcvbuf=4000000 srt://{host}:{link}?mode=caller",
    "srt-live-transmit srt://{host}:{link}?mode=listener udp://{host}:{player}",
)
FROM_CAMERA = "gst-launch-1.0 udpsrc address={host} port={camera} buffer-size=4000000 !"
TO_PLAYER = "! udpsink host={host} port={player} sync=false"


def relays(flags: str = "", protect_only: str = "") -> tuple[str, str]:
    return f"{PROTECT} {flags} {protect_only}", f"{REPAIR} {flags}"


BARE, LIBRARY = (
    tuple(line.replace("{airmend}", f"{{folder}}/{name}-relay") for line in relays()) for name in ("bare", "library")
)
SEALED_SRT = tuple(line.replace("?mode", "?passphrase=0123456789&mode") for line in SRT)
INTERFACES: tuple[str, ...] = ()  # they run in namespaces of their own

# The two commands of each feature, and the name and the commands of its peer.
STREAMS = {
    "Relays": (relays(), "SRT", SRT),
    **({"`--iface`": (INTERFACES, "SRT", SRT)} if os.geteuid() == 0 else {}),
    "`--encrypt`": (relays(KEY), "SRT", SEALED_SRT),
    "`--path`, as a copy": (relays(protect_only="--path {host}:{link},role=copy"), "Bare loops", BARE),
    "`--serve`": (
        (f"{PROTECT.replace('--to', '--serve')} {KEY}", f"{REPAIR.replace('--listen', '--from')} {KEY}"),
        "SRT",
        SEALED_SRT,
    ),
    "`--shed`": (relays(protect_only="--shed"), "Bare loops", BARE),
    "`--format rist`": (
        relays("--format rist"),
        "librist",
        (
            "ristsender -p 0 -i udp://{host}:{camera} -o rist://{host}:{link}?buffer=100",
            "ristreceiver -p 0 -i rist://@{host}:{link}?buffer=100 -o udp://{host}:{player}",
        ),
    ),
    "`--format st2022-1`": (relays("--format st2022-1"), "Bare loops", BARE),
    "`--format ulpfec`": (relays("--format ulpfec"), "Bare loops", BARE),
    "The elements": (
        (
            FROM_CAMERA + " airmendsink to={host}:{link} sync=false",
            "gst-launch-1.0 airmendsrc listen={host}:{link} " + TO_PLAYER,
        ),
        "`srtsink`, `srtsrc`",
        (
            FROM_CAMERA + " srtsink uri=srt://{host}:{link}?mode=caller sync=false",
            "gst-launch-1.0 srtsrc uri=srt://{host}:{link}?mode=listener " + TO_PLAYER,
        ),
    ),
    "The C library": (LIBRARY, "Bare loops", BARE),
}

COMMANDS = {
    "`sim`": ("{airmend} sim --seconds {seconds} --loss 7%", "", ""),
    "`inspect`": ("{airmend} inspect {video}", "ffprobe", "ffprobe -v error -show_frames {video}"),
}

# The listening end and the sending one.
PROBE = (
    "{airmend} probe --listen {host}:{link}",
    "{airmend} probe --to {host}:{link} --bitrate {mbps}Mbit --seconds {seconds}",
)
IPERF = ("iperf3 -s -B {host} -p {link}", "iperf3 -u -l 1200 -c {host} -p {link} -b {mbps}M -t {seconds}")


def first_free_port() -> int:
    """The even first of a run of free ports."""
    while True:
        first = random.randrange(10_000, 30_000, 2)
        with ExitStack() as stack:
            try:
                for port in range(first, first + PORTS):
                    stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)).bind((LOOPBACK, port))
            except OSError:
                continue
        return first


def words(options: Options, line: str, **names: object) -> list[str]:
    return [word.format(airmend=options.binary, folder=options.folder, host=LOOPBACK, **names) for word in line.split()]


def stream_cost(options: Options, pair: tuple[str, ...], mbps: int) -> float:
    """The microseconds that both ends take for a packet."""
    if pair == INTERFACES:
        return on_interfaces(options, 1, mbps).cost_us()
    first = first_free_port()
    camera, link, player = range(first, first + PORTS, PORTS // 3)
    with ExitStack() as stack:
        commands = [words(options, line, camera=camera, link=link, player=player) for line in reversed(pair)]
        agents = [stack.enter_context(running(command)) for command in commands]
        time.sleep(SETTLE)
        load = [options.folder / "load", LOOPBACK, camera, player, 1, mbps, options.seconds]
        return apply_load(load, agents).cost_us()


def children_ms() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return 1e3 * (usage.ru_utime + usage.ru_stime)


def command_cost(options: Options, line: str, seconds: int) -> float:
    """The milliseconds that a command and its children take."""
    before = children_ms()
    output(*words(options, line, seconds=seconds, video=options.folder / f"{seconds}.ts"))
    return children_ms() - before


def probe_cost(options: Options, pair: tuple[str, str], mbps: int) -> float:
    """The milliseconds that both ends take."""
    link = first_free_port()
    server, client = (words(options, line, link=link, mbps=mbps, seconds=options.seconds) for line in pair)
    before = children_ms()
    with running(server):
        time.sleep(SETTLE)
        output(*client)
    return children_ms() - before


def cell(ours: float, theirs: float | None) -> str:
    return f"{ours:.1f}" if theirs is None else f"{ours:.1f} / {theirs:.1f} ({ours / theirs:.2f})"


def streams(options: Options) -> None:
    build(options, "load")
    build(options, "bare-relay")
    headers = Path(__file__).parent.parent / "crates/airmend-capi/include"
    build(options, "library-relay", f"-I{headers}", str(Path(options.binary).with_name("libairmend_capi.a")), "-lm")
    write_key(options)
    pairs = dict.fromkeys(pair for ours, _, theirs in STREAMS.values() for pair in (ours, theirs))
    runs = in_turns(options, [(pair, mbps) for pair in pairs for mbps in RATES], lambda run: stream_cost(options, *run))
    rows = [
        [name, peer, *(cell(min(runs[ours, mbps]), min(runs[theirs, mbps])) for mbps in RATES)]
        for name, (ours, peer, theirs) in STREAMS.items()
    ]
    table("CPU µs for a packet: airmend / its peer", ["Feature", "Peer", *(f"{mbps} Mbit/s" for mbps in RATES)], rows)


def commands(options: Options) -> None:
    clip = options.folder / "clip.mp4"
    output(*words(options, "ffmpeg -v error -f lavfi -i testsrc2=s=640x360:r=30:d=2 -b:v 3M {clip}", clip=clip))
    for seconds in LENGTHS:
        repeat = "ffmpeg -v error -stream_loop -1 -i {clip} -t {seconds} -c copy {folder}/{seconds}.ts"
        output(*words(options, repeat, clip=clip, seconds=seconds))
    lines = [line for ours, _, theirs in COMMANDS.values() for line in (ours, theirs) if line]
    cases = [(line, seconds) for line in lines for seconds in LENGTHS]
    best = {case: min(runs) for case, runs in in_turns(options, cases, lambda run: command_cost(options, *run)).items()}
    rows = [
        [name, peer, *(cell(best[ours, seconds], best.get((theirs, seconds))) for seconds in LENGTHS)]
        for name, (ours, peer, theirs) in COMMANDS.items()
    ]
    table("CPU ms: airmend / its peer", ["Command", "Peer", *(f"{seconds} s of video" for seconds in LENGTHS)], rows)


def probe(options: Options) -> None:
    cases = [(pair, mbps) for pair in (PROBE, IPERF) for mbps in RATES]
    best = {case: min(runs) for case, runs in in_turns(options, cases, lambda run: probe_cost(options, *run)).items()}
    row = ["`probe`", "`iperf3 -u`", *(cell(best[PROBE, mbps], best[IPERF, mbps]) for mbps in RATES)]
    table("CPU ms: airmend / its peer", ["Command", "Peer", *(f"{mbps} Mbit/s" for mbps in RATES)], [row])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--binary", default="target/release/airmend")
    parser.add_argument("--elements", default="gstreamer/target/release", help="the folder of the GStreamer plugin")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--seconds", type=int, default=3, help="the length of each stream")
    options = parser.parse_args()
    os.environ["GST_PLUGIN_PATH"] = options.elements
    with tempfile.TemporaryDirectory() as folder:
        options.folder = Path(folder)
        commands(options)
        probe(options)
        streams(options)


if __name__ == "__main__":
    main()
