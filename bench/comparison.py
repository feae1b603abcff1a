"""Prints a Markdown table with a column for each pair, in which each cell is the mean over some seeds."""

import argparse
import shutil
import statistics
import sys
from collections.abc import Callable, Collection, Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from testbed import FAULTS, PAIRS, Options, Result, Testbed, positive

HEADINGS = {"none": "No agent", "srt": "SRT", "srt-untimed": "SRT, untimed", "rist": "RIST", "airmend": "airmend"}
PROGRAMS = {"srt": "srt-live-transmit", "srt-untimed": "srt-live-transmit", "rist": "ristsender"}

# A run in which the measuring process was itself held up for longer says more about the machine than the pair.
LONGEST_STALL_MS = 15
ATTEMPTS = 3


def names_among(text: str, known: Collection[str]) -> list[str]:
    """Reads a flag's list of names."""
    names = text.split(",")
    for name in names:
        if name not in known:
            raise argparse.ArgumentTypeError(f"'{name}' is none of {', '.join(known)}")
    return names


def add_flags(parser: argparse.ArgumentParser, pairs: str) -> None:
    add = parser.add_argument_group("the table").add_argument
    add("--pairs", type=partial(names_among, known=PAIRS), default=pairs, help=f"the columns (default: {pairs})")
    add("--seeds", type=positive, default=3, help="runs for each cell (default: 3)")
    add("--jobs", type=positive, default=1, help="runs at once")


def start_table(corner: str, options: Options) -> None:
    """Prints the header, once every program is known to be there."""
    for program in (PROGRAMS.get(pair, options.binary) for pair in options.pairs if pair != "none"):
        if not shutil.which(program):
            sys.exit(f"{program} is missing; run: sudo apt install srt-tools rist-tools && cargo build --release")
    print_row(corner, (HEADINGS[pair] for pair in options.pairs))
    print("|---" * (1 + len(options.pairs)) + "|", flush=True)


def print_row(name: str, cells: Iterable[str]) -> None:
    print(f"| {name} | {' | '.join(cells)} |", flush=True)


def run_undisturbed(testbed: Callable[[Options], Testbed], options: Options) -> Result:
    for _ in range(ATTEMPTS):
        result = testbed(options).run()
        if result["own_stall_ms"] <= LONGEST_STALL_MS:
            break
    return result


def run_seeds(testbed: Callable[[Options], Testbed], options: Options, seeds: int, jobs: int) -> list[Result]:
    """One run for each seed from that in the options on."""
    runs = [Options(**vars(options) | {"seed": options.seed + n}) for n in range(seeds)]
    with ProcessPoolExecutor(jobs) as pool:
        return list(pool.map(partial(run_undisturbed, testbed), runs))


def mean(results: list[Result], key: str) -> float:
    return statistics.fmean(result[key] for result in results)


def warnings(results: list[Result]) -> str:
    """What a reader must know before trusting a cell."""
    notes = [f"{role} exited" for role in sorted({role for result in results for role in result["exited"]})]
    if faults := sum(result[key] for result in results for key in FAULTS):
        notes.append(f"{faults} out of order or wrong")
    if any(result["own_stall_ms"] > LONGEST_STALL_MS for result in results):
        notes.append("busy machine")
    return f" ({', '.join(notes)})" if notes else ""
