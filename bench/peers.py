#!/usr/bin/env python3
"""Runs airmend beside SRT and RIST on loopback, and prints a table of the results.

Needs Debian's srt-tools and rist-tools, and `cargo build --release`.
Each cell is decodable frames / extra bytes / median added delay, as the mean over the seeds.
"""

import argparse
import shutil
import statistics
import sys
from concurrent.futures import ProcessPoolExecutor

import trial

LINKS = {
    "clean, 100 ms": "",
    "5% loss, 100 ms": "--loss 0.05",
    "15% in bursts of 4, 100 ms": "--loss 0.15 --burst 4",
    "the same, 30 ms": "--loss 0.15 --burst 4 --latency 30 --grace 15",
    "10% in fades of 15 ms, 100 ms": "--loss 0.1 --fade 15",
}
PROGRAMS = {"srt": "srt-live-transmit", "rist": "ristsender"}

# A run in which the measuring process was itself held up for longer says more about the machine than the pair.
LONGEST_STALL_MS = 15
ATTEMPTS = 3


def measure(flags: str) -> trial.Result:
    for _ in range(ATTEMPTS):
        result = trial.Trial(trial.parse(flags.split())).run()
        if result["own_stall_ms"] <= LONGEST_STALL_MS:
            break
    return result


def cell(results: list[trial.Result]) -> str:
    frames, extra, delay = (
        statistics.mean(result[key] for result in results)
        for key in ("decodable_frames", "byte_overhead", "added_ms_p50")
    )
    faults = sum(result[key] for result in results for key in ("corrupt", "duplicates", "reordered"))
    return f"{frames:.3f} / {extra:.1%} / {delay:.1f} ms" + (f" ({faults} out of order or wrong)" if faults else "")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--pairs", default="srt,rist,airmend")
    parser.add_argument("--binary", default="target/release/airmend")
    parser.add_argument("--stream", choices=trial.STREAMS, default="rtp")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--seconds", type=int, default=20)
    parser.add_argument("--jobs", type=int, default=1, help="runs at once")
    options = parser.parse_args()

    pairs = options.pairs.split(",")
    for program in (PROGRAMS.get(pair, options.binary) for pair in pairs):
        if not shutil.which(program):
            sys.exit(f"{program} is missing; run: sudo apt install srt-tools rist-tools && cargo build --release")
    common = f"--binary {options.binary} --stream {options.stream} --seconds {options.seconds}"
    print(f"| Link, budget | {' | '.join(pairs)} |\n|---|{'---|' * len(pairs)}")
    with ProcessPoolExecutor(options.jobs) as pool:
        for name, link in LINKS.items():
            seeds = range(1, options.seeds + 1)
            runs = [pool.map(measure, [f"{common} {link} --pair {pair} --seed {n}" for n in seeds]) for pair in pairs]
            print(f"| {name} | {' | '.join(cell(list(results)) for results in runs)} |", flush=True)


if __name__ == "__main__":
    main()
