#!/usr/bin/env python3
"""Measures airmend, SRT and RIST on loopback, over links that queue, stall, dip and drop out as real ones do.

A frame is on time if it and all that it depends on are there by its deadline, and decodable if they ever are.
So a reference that comes late still serves later frames.

Without --link it prints a Markdown table of the rows below. Each cell is frames on time / decodable frames, as the
mean over the seeds. It needs Debian's srt-tools and rist-tools, and `cargo build --release`.

With --link it makes one run of --pair and prints a JSON object. A further --link is a further path.
A link is a list of these, parted by commas:

    rate=MBIT | trace=FILE   capacity; FILE has lines of seconds and Mbit/s, or Mahimahi's one millisecond a line
    scale=X, start=SECONDS   multiply the trace, and skip its start
    queue=PACKETS            tail drop beyond this (default 500)
    delay=MS                 each way (default 2)
    jitter=MS                each packet takes up to this much longer, so that packets overtake each other
    policer=MBIT             a token bucket of 150 kB before the queue drops what is beyond this rate
    loss=SHARE, burst=N      as in trial.py, after the queue
    losses=FILE              lines of seconds and the share lost from then on, in both directions
    stall=MS/SECONDS         that often, both directions hold everything, as in a scan
    outage=MS/SECONDS        that often, both directions lose everything, as in a roam
    download                 a Reno download with a 20 ms round trip shares the queue

Examples:

    field.py --defaults --gop 120 --recordings links/
    field.py --rows outage,stall --pairs none,airmend --seeds 1 --seconds 10
    field.py --link trace=office.txt --obeys --protect="--shed --encoder rtcp"
"""

import json
import sys
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import comparison
from field_link import Spec, read_record
from field_trial import FieldTrial
from streams import KEY_INTERVAL, KEY_SIZE
from testbed import Options, Result, parser_for, positive

STEERED = "--shed --encoder rtcp"

# How a cell words each figure that it has beside the frames.
WORDING = {
    "download_mbps": "download {:.1f} Mbit/s",
    "frame_delay_ms_p99": "p99 {:.0f} ms",
    "shown_mbps": "at {:.1f} Mbit/s",
    "longest_freeze_ms": "freeze {:.0f} ms",
    "further_share": "{:.1%} on the second",
    "byte_overhead": "{:.1%} extra",
}


@dataclass(frozen=True)
class Row:
    link: str
    figures: tuple[str, ...] = ()
    protect: str = ""  # airmend's flags; with --encoder, the camera obeys
    second: str = ""  # a further link
    settings: tuple[tuple[str, object], ...] = ()  # in place of the options of those names

    def links(self) -> list[str]:
        return [link for link in (self.link, self.second) if link]

    def label(self) -> str:
        label = " and ".join(f"`{link}`" for link in self.links()) + (f" with `{self.protect}`" if self.protect else "")
        return label + "".join(f", {name} {value}" for name, value in self.settings if name != "defaults")


DIP = "trace=office-bad.txt,start=210"
CELLULAR = "rate=15,delay=25"
SECOND = ("further_share",)
BYTES = ("byte_overhead",)
SHARED = (("role", "share"), ("mbps", 10), ("latency", 250), ("defaults", False))
ROWS = {
    "download": Row("rate=30,loss=0.03,queue=150,download", ("byte_overhead", "download_mbps")),
    "outage": Row("rate=30,outage=400/5,loss=0.002", BYTES),
    "stall": Row("rate=20,stall=250/2,loss=0.03", BYTES),
    "slow-outage": Row("rate=8,outage=400/5,loss=0.005", BYTES),
    "large-key": Row("rate=20,delay=5,queue=1000,loss=0.02", BYTES, settings=(("key_size", 45),)),
    "long-outage": Row("rate=30,outage=1500/6,loss=0.002", BYTES, settings=(("latency", 3000), ("defaults", False))),
    "far": Row("rate=12,loss=0.03,delay=40", BYTES),
    "jitter": Row("rate=30,jitter=40,loss=0.03", BYTES),
    "policer": Row(
        "rate=100,delay=20,policer=3", ("shown_mbps",), STEERED, settings=(("latency", 200), ("defaults", False))
    ),
    "home": Row("trace=home-5ghz-stalls.txt,loss=0.002"),
    "dip": Row(DIP, ("frame_delay_ms_p99",)),
    "dip-shed": Row(DIP, ("frame_delay_ms_p99",), "--shed"),
    "dip-encoder": Row(DIP, ("shown_mbps", "longest_freeze_ms"), STEERED),
    "lte": Row("trace=lte-uplink.txt,delay=20", ("shown_mbps",), STEERED),
    "office": Row("trace=office-good.txt", ("shown_mbps",), STEERED),
    "backup": Row("rate=30", SECOND, second=CELLULAR),
    "backup-outage": Row("rate=30,outage=400/5,loss=0.002", SECOND, second=CELLULAR),
    "backup-home": Row("trace=home-5ghz-stalls.txt,loss=0.002", SECOND, second=CELLULAR),
    "backup-dip": Row(DIP, SECOND, second=CELLULAR),
    "backup-walk": Row("trace=walk-wifi.txt,start=45", SECOND, second="trace=walk-cellular.txt,start=45,delay=25"),
    "share": Row("rate=8", ("byte_overhead",), second="rate=8,delay=10", settings=SHARED),
}


def cell(row: Row, results: list[Result]) -> str:
    on_time, decodable = (comparison.mean(results, key) for key in ("on_time_frames", "decodable_frames"))
    parts = [f"{on_time:.3f} / {decodable:.3f}"]
    for key in row.figures:
        # A run in which no frame could be decoded has no delay.
        if all(result[key] is not None for result in results):
            parts.append(WORDING[key].format(comparison.mean(results, key)))
    return "; ".join(parts) + comparison.warnings(results)


def runnable_rows(options: Options) -> list[Row]:
    """Reads each recording now, so that a mistake shows before any time is spent."""
    rows = []
    for name in options.rows:
        specs = (Spec.parse(link, options.recordings or Path()) for link in ROWS[name].links())
        traces = [spec.trace for spec in specs if spec.trace]
        if traces and not options.recordings:
            print(f"skipping {name}: give the folder that has {traces[0]} with --recordings", file=sys.stderr)
        elif missing := [trace for trace in traces if not trace.exists()]:
            print(f"skipping {name}: there is no {missing[0]}", file=sys.stderr)
        else:
            for trace in traces:
                read_record(trace)
            rows.append(ROWS[name])
    return rows


def print_table(options: Options) -> None:
    rows = runnable_rows(options)
    if not rows:
        sys.exit("no row is left to run")
    comparison.start_table("Link", options)
    # Only airmend takes a row's flags, so rows with the same link share the other pairs' runs.
    measured: dict[tuple[str, ...], list[Result]] = {}
    for row in rows:
        cells = []
        for pair in options.pairs:
            flags = row.protect if pair == "airmend" else ""
            key = (*row.links(), pair, flags)
            if key not in measured:
                run = Options(**vars(options) | dict(row.settings))
                run.link, run.pair = row.links(), pair
                run.protect = f"{flags} {options.protect}"
                run.obeys = options.obeys or "--encoder" in flags
                measured[key] = comparison.run_seeds(FieldTrial, run, options.seeds, options.jobs)
            cells.append(cell(row, measured[key]))
        comparison.print_row(row.label(), cells)


def parse() -> Options:
    parser = parser_for(__doc__)
    parser.epilog = "rows:\n" + "\n".join(f"  {name:14} {row.label()}" for name, row in ROWS.items())
    add = parser.add_argument
    add("--link", action="append", help="make one run on this link")
    add("--role", choices=("backup", "share", "copy"), default="backup", help="of airmend's further paths")
    add("--gop", type=positive, default=KEY_INTERVAL, help="frames from one key frame to the next")
    add("--key-size", type=float, default=KEY_SIZE, help="a key frame's size, in average other frames")
    add("--obeys", action="store_true", help="the camera acts on RTCP that comes back to its port")
    add("--recordings", type=Path, metavar="FOLDER", help="where the files that links name are")
    add(
        "--rows",
        type=partial(comparison.names_among, known=ROWS),
        default=list(ROWS),
        help="the table's rows (default: all)",
    )
    comparison.add_flags(parser, "none,srt,srt-untimed,rist,airmend")
    parser.set_defaults(seconds=30, settle=1.5)
    options = parser.parse_args()
    if options.recordings and not options.recordings.is_dir():
        parser.error(f"{options.recordings} is no folder")
    if not options.link and options.pair != "airmend":
        parser.error("--pair goes with --link; the table takes --pairs")
    return options


def main() -> None:
    options = parse()
    try:
        if options.link:
            print(json.dumps(FieldTrial(options).run()))
        else:
            print_table(options)
    except (OSError, ValueError) as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
