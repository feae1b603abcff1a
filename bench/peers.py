#!/usr/bin/env python3
"""Runs airmend beside SRT and RIST on loopback, and prints a table of the results.

Needs Debian's srt-tools and rist-tools, and `cargo build --release`.
Each cell is decodable frames / extra bytes / extra packets / median added delay, as the mean over the seeds.
"""

import argparse

import comparison
import trial
from streams import STREAMS
from testbed import Result, positive

LINKS = {
    "clean, 100 ms": "",
    "5% loss, 100 ms": "--loss 0.05",
    "15% in bursts of 4, 100 ms": "--loss 0.15 --burst 4",
    "the same, 30 ms": "--loss 0.15 --burst 4 --latency 30 --grace 15",
    "10% in fades of 15 ms, 100 ms": "--loss 0.1 --fade 15",
    "clean, 128 kbit/s": "--mbps 0.128",
}


def cell(results: list[Result]) -> str:
    keys = ("decodable_frames", "byte_overhead", "packet_overhead", "added_ms_p50")
    frames, extra_bytes, extra_packets, delay = (comparison.mean(results, key) for key in keys)
    return f"{frames:.3f} / {extra_bytes:.1%} / {extra_packets:.1%} / {delay:.1f} ms" + comparison.warnings(results)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--binary", default="target/release/airmend")
    parser.add_argument("--stream", choices=STREAMS, default="rtp")
    parser.add_argument("--seconds", type=positive, default=20)
    comparison.add_flags(parser, "srt,rist,airmend")
    options = parser.parse_args()

    common = ["--binary", options.binary, "--stream", options.stream, "--seconds", str(options.seconds)]
    comparison.start_table("Link, budget", options)
    for name, link in LINKS.items():
        runs = [trial.parse([*common, *link.split(), "--pair", pair]) for pair in options.pairs]
        results = [comparison.run_seeds(trial.Trial, run, options.seeds, options.jobs) for run in runs]
        comparison.print_row(name, map(cell, results))


if __name__ == "__main__":
    main()
