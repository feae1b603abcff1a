#!/usr/bin/env python3
"""Prints airmend's speed beside ISA-L, SRT and a pair of bare forwarding loops.

Needs `cargo build --release`, a C compiler, and Debian's libisal-dev and srt-tools. The part `flows` needs
root, for two network namespaces. The contenders take turns, and each figure is the best of the rounds.
"""

import argparse
import json
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import trial
from testbed import Result

Options = argparse.Namespace
Command = Sequence[object]
Process = subprocess.Popen[bytes]
Name = TypeVar("Name")
Figure = TypeVar("Figure")

LOOPBACK = "127.0.0.1"
PACKET_BITS = 1200 * 8
SETTLE = 0.5  # seconds for agents to start
MANY_FLOWS = 256
MOST_VIEWERS = 32


def output(*command: object, env: dict[str, str] | None = None) -> bytes:
    return subprocess.check_output([str(word) for word in command], env=env)


def build(options: Options, name: str, *libraries: str) -> Path:
    program: Path = options.folder / name
    source = Path(__file__).with_name(f"{name}.c")
    output("cc", "-O2", "-Wall", "-Wextra", "-Werror", "-o", program, source, *libraries)
    return program


def write_key(options: Options) -> Path:
    key: Path = options.folder / "key"
    key.touch(0o600)
    key.write_bytes(output(options.binary, "keygen"))
    return key


@contextmanager
def running(command: Command, stderr: int | None = subprocess.DEVNULL) -> Iterator[Process]:
    with subprocess.Popen([str(word) for word in command], stdout=subprocess.PIPE, stderr=stderr) as process:
        try:
            yield process
        finally:
            process.kill()


def in_turns(options: Options, names: Iterable[Name], measure: Callable[[Name], Figure]) -> dict[Name, list[Figure]]:
    figures: dict[Name, list[Figure]] = {name: [] for name in names}
    for _ in range(options.rounds):
        for name in figures:
            figures[name].append(measure(name))
    return figures


def table(title: str, heads: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    lines = [f"| {' | '.join(map(str, row))} |" for row in (heads, *rows)]
    print(title, "", lines[0], "|" + "---|" * len(heads), *lines[1:], "", sep="\n", flush=True)


def scheduled(process: Process) -> tuple[int, int]:
    """The nanoseconds that a process has run, and how many times it was given a core."""
    if process.poll() is not None:
        sys.exit(f"{process.args!r} ended early")
    tasks = [stat.read_text().split() for stat in Path(f"/proc/{process.pid}").glob("task/*/schedstat")]
    return sum(int(task[0]) for task in tasks), sum(int(task[2]) for task in tasks)


def pinned(place: int) -> Command:
    return ["taskset", "-c", sorted(os.sched_getaffinity(0))[place]]


@dataclass
class Load:
    sent: int
    delivered: int
    agents_ns: list[int]
    extra_packets: float = 0  # as a share of the sources, where the agents were asked

    def cost_us(self, agents: slice = slice(None)) -> float:
        return sum(self.agents_ns[agents]) / 1e3 / self.delivered


def apply_load(command: Command, agents: Sequence[Process]) -> Load:
    """Runs load.c, and leaves its warm-up out."""
    with running([*pinned(0), *command], stderr=None) as load:
        assert load.stdout
        marks = [(json.loads(line), [scheduled(agent)[0] for agent in agents]) for line in load.stdout]
        if load.wait():
            sys.exit("the load generator failed")
    (first, before), (last, after) = marks
    sent, delivered = (last[key] - first[key] for key in ("sent", "delivered"))
    if not delivered:
        sys.exit("no packet came through")
    return Load(sent, delivered, [end - start for start, end in zip(before, after, strict=True)])


def free_ports(count: int) -> list[int]:
    with ExitStack() as stack:
        sockets = [stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in range(count)]
        for udp in sockets:
            udp.bind((LOOPBACK, 0))
        return [udp.getsockname()[1] for udp in sockets]


@contextmanager
def relays(program: object) -> Iterator[tuple[list[Process], Command]]:
    """A pair of relays on one core, and the arguments with which load.c reaches them."""
    ports = free_ports(3)
    first, middle, last = (f"{LOOPBACK}:{port}" for port in ports)
    with (
        running([*pinned(-1), program, "repair", "--listen", middle, "--to", last]) as repair,
        running([*pinned(-1), program, "protect", "--listen", first, "--to", middle]) as protect,
    ):
        time.sleep(SETTLE)
        yield [protect, repair], [LOOPBACK, ports[0], ports[2]]


@contextmanager
def namespaces() -> Iterator[list[str]]:
    """Two hosts, 10.0.0.1 and 10.0.0.2, each with an interface `air`."""
    names = [f"airmend-speed-{os.getpid()}-{end}" for end in ("near", "far")]
    with ExitStack() as stack:
        for name in names:
            output("ip", "netns", "add", name)
            stack.callback(output, "ip", "netns", "delete", name)
        output("ip", "-n", names[0], "link", "add", "air", "type", "veth", "peer", "name", "air", "netns", names[1])
        for number, name in enumerate(names, 1):
            output("ip", "-n", name, "address", "add", f"10.0.0.{number}/24", "dev", "air")
            for device in ("lo", "air"):
                output("ip", "-n", name, "link", "set", device, "up")
        yield names


def codec(options: Options) -> None:
    isal = build(options, "isal", "-lisal")
    library = {"LD_LIBRARY_PATH": str(options.isal)} if options.isal else {}
    kernel = ["--kernel", options.kernel] if options.kernel else []
    commands = {"ours": [options.binary, "bench", "--json", *kernel], "isal": [isal]}
    runs = in_turns(options, commands, lambda name: json.loads(output(*commands[name], env=os.environ | library)))
    rows = []
    for index, shape in enumerate(runs["ours"][0]["codec"]):
        rows.append([f"{shape['k']}, {shape['h']}"])
        for key in ("encode_us", "decode_us"):
            ours, theirs = (min(run["codec"][index][key] for run in runs[name]) for name in commands)
            rows[-1] += [f"{ours:.2f}", f"{theirs:.2f}", f"{theirs / ours:.2f}"]
    title = f"µs for a block: the {runs['ours'][0]['kernel']} kernel, and ISA-L from {options.isal or 'the system'}"
    table(title, ["k, h", "Encode", "ISA-L", "Times as fast", "Decode", "ISA-L", "Times as fast"], rows)


def agents(options: Options) -> None:
    pairs = {
        "bare loops": ["--binary", str(build(options, "bare-relay"))],
        "airmend": ["--binary", options.binary],
        "SRT": ["--pair", "srt"],
    }

    def measure(name: str) -> Result:
        flags = ["--mbps", "20", "--loss", "0.05", "--seconds", str(options.seconds), *pairs[name]]
        result = trial.Trial(trial.parse(flags)).run()
        if result["exited"]:
            sys.exit(f"{name} ended early")
        return result

    runs = in_turns(options, pairs, measure)
    cost = {name: min(run["cpu_us_per_packet"] for run in runs[name]) for name in pairs}
    rows = []
    for name in pairs:
        lost, memory = min(run["residual_loss"] for run in runs[name]), max(run["peak_rss_kb"] for run in runs[name])
        rows.append([name, cost[name], f"{cost[name] / cost['bare loops']:.2f}", f"{lost:.2%}", f"{memory / 1024:.1f}"])
    heads = ["Pair", "CPU µs for a packet", "Times the bare loops", "Lost or late", "Most resident in one process, MiB"]
    table("20 Mbit/s with 5% loss", heads, rows)


def peak(options: Options) -> None:
    load, programs = build(options, "load"), {"bare loops": build(options, "bare-relay"), "airmend": options.binary}

    def measure(name: str, mbps: int) -> Load:
        with relays(programs[name]) as (pair, way):
            return apply_load([load, *way, 1, mbps, options.seconds], pair)

    flat_out = in_turns(options, programs, lambda name: measure(name, 0))
    paced = in_turns(options, programs, lambda name: measure(name, 1000))
    rate = {name: max(run.delivered for run in flat_out[name]) / options.seconds for name in programs}
    rows = []
    for name in programs:
        cost, best = min(run.cost_us() for run in flat_out[name]), max(paced[name], key=lambda run: run.delivered)
        gigabit = (
            f"{best.delivered * PACKET_BITS / options.seconds / 1e6:.0f} Mbit/s, {best.sent - best.delivered} lost"
        )
        rows.append([name, f"{rate[name]:,.0f}", f"{rate[name] / rate['bare loops']:.2f}", f"{cost:.2f}", gigabit])
    heads = ["Pair", "Packets a second", "Times the bare loops", "CPU µs for a packet", "Offered 1 Gbit/s"]
    table("Peak rate, with both relays on one core", heads, rows)


def on_interfaces(options: Options, count: int, mbps: int) -> Load:
    """Sends this many flows through a pair of agents on interfaces, which share a core."""
    with namespaces() as (near, far), ExitStack() as stack:
        control = options.folder / f"{near}.sock"
        roles = {near: ["protect", "--flow", "dst=:5004", "--control", control], far: ["repair"]}
        pair = [
            stack.enter_context(
                running([*pinned(-1), "ip", "netns", "exec", host, options.binary, *role, "--iface", "air"])
            )
            for host, role in roles.items()
        ]
        time.sleep(SETTLE)
        arguments = ["10.0.0.2", 5004, 5004, count, mbps, options.seconds, f"/run/netns/{far}"]
        result = apply_load(["ip", "netns", "exec", near, options.folder / "load", *arguments], pair)
        status: dict[str, Any] = json.loads(output(options.binary, "status", "--json", "--control", control))
        if (served := sum(flow["peers"] > 0 for flow in status["flows"])) != count:
            sys.exit(f"{served} of {count} flows had both agents")
        sources, added, feedback = (
            sum(flow["counts"][key] for flow in status["flows"])
            for key in ("sources", "added_packets", "feedback_packets")
        )
        result.extra_packets = (added + feedback) / sources
        return result


def flows(options: Options) -> None:
    build(options, "load")
    runs = in_turns(options, (1, MANY_FLOWS), lambda count: on_interfaces(options, count, options.flows_mbps))
    rows = []
    for name, part in {"protect": slice(1), "repair": slice(1, 2), "both": slice(2)}.items():
        one, many = (min(run.cost_us(part) for run in results) for results in runs.values())
        rows.append([name, f"{one:.2f}", f"{many:.2f}", f"{many / one:.2f}"])
    extra = (min(run.extra_packets for run in results) for results in runs.values())
    rows.append(["Extra packets", *(f"{share:.1%}" for share in extra), ""])
    title = f"CPU µs for a packet on an interface, at {options.flows_mbps} Mbit/s in all"
    table(title, ["Agent", "1 flow", f"{MANY_FLOWS} flows", "Ratio"], rows)


def private_kib(process: Process) -> int:
    return int(Path(f"/proc/{process.pid}/status").read_text().split("RssAnon:")[1].split()[0])


def viewers(options: Options) -> None:
    load, key = build(options, "load"), write_key(options)

    def measure(count: int) -> tuple[float, int]:
        """The CPU time of all agents for a packet that is delivered, and the memory of `protect`."""
        camera, link, player = free_ports(3)
        near, far = (["--serve"], ["--from"]) if count else (["--to"], ["--listen"])
        with ExitStack() as stack:
            commands = [["protect", "--listen", f"{LOOPBACK}:{camera}", *near]]
            commands += [["repair", "--to", f"{LOOPBACK}:{player}", *far]] * max(count, 1)
            keyed = [f"{LOOPBACK}:{link}", "--key-file", key, "--encrypt"]
            agents = [stack.enter_context(running([options.binary, *command, *keyed])) for command in commands]
            time.sleep(2 * SETTLE)
            result = apply_load([load, LOOPBACK, camera, player, 1, 4, options.seconds], agents)
            if result.delivered < 0.99 * result.sent * max(count, 1):
                sys.exit(f"{count} viewers got {result.delivered} packets of {result.sent} each")
            return result.cost_us(), private_kib(agents[0])

    best = {count: min(runs) for count, runs in in_turns(options, (0, 1, MOST_VIEWERS), measure).items()}
    names = {0: "A pair of relays", 1: "1 viewer", MOST_VIEWERS: f"{MOST_VIEWERS} viewers"}
    rows = [[names[count], f"{us:.1f}", f"{us / best[0][0]:.2f}", kib] for count, (us, kib) in best.items()]
    heads = ["Agents", "CPU µs for a packet and a viewer", "Times the pair", "Private memory of protect, KiB"]
    table("4 Mbit/s, encrypted", heads, rows)


def idle(options: Options) -> None:
    def wake_ups(pair: list[Process]) -> list[int]:
        before = [scheduled(agent)[1] for agent in pair]
        time.sleep(options.seconds)
        return [scheduled(agent)[1] - count for agent, count in zip(pair, before, strict=True)]

    load = build(options, "load")
    with relays(options.binary) as (pair, way):
        rows = [["Before any stream", *wake_ups(pair)]]
        apply_load([load, *way, 1, 20, 1], pair)
        time.sleep(options.linger)
        rows.append([f"{options.linger} s after a stream", *wake_ups(pair)])
    table(f"Wake-ups of idle relays in {options.seconds} s", ["When", "protect", "repair"], rows)


PARTS = {part.__name__: part for part in (codec, agents, peak, flows, viewers, idle)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add = parser.add_argument
    add("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)} (default: all)")
    add("--binary", default="target/release/airmend")
    add("--kernel", help="airmend's instruction set, to match ISA-L's (default: the fastest)")
    add("--isal", type=Path, metavar="FOLDER", help="where another libisal.so.2 is")
    add("--rounds", type=int, default=3)
    add("--seconds", type=int, default=5, help="the length of each run")
    add("--flows-mbps", type=int, default=150, help="the rate of all flows together; one core must keep up with it")
    add("--linger", type=int, default=15, help="seconds from the end of a stream until its relays count as idle")
    options = parser.parse_args()

    parts = options.parts or list(PARTS)
    faults = {
        f"the parts are {', '.join(PARTS)}": not set(parts) <= set(PARTS),
        "--rounds and --seconds must be 1 or more": min(options.rounds, options.seconds) < 1,
        f"{options.binary} is missing; run: cargo build --release": not shutil.which(options.binary),
        f"{options.isal} has no libisal.so.2": options.isal and not (options.isal / "libisal.so.2").exists(),
        "SRT is missing; run: sudo apt install srt-tools": "agents" in parts and not shutil.which("srt-live-transmit"),
        "the part 'flows' needs root; name the others to leave it out": "flows" in parts and os.geteuid() != 0,
    }
    for message, applies in faults.items():
        if applies:
            parser.error(message)
    with tempfile.TemporaryDirectory() as folder:
        options.folder = Path(folder)
        for part in parts:
            PARTS[part](options)


if __name__ == "__main__":
    main()
