#!/usr/bin/env python3
"""Writes crates/airmend/layout.ld, the list of the functions that a relay runs. It needs valgrind.

Run it after a change of compiler, or when bench/speed.py shows that a relay's resident memory has grown. A list that is
out of date costs only memory.
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
SCRIPT = ROOT / "crates/airmend/layout.ld"
TARGET = ROOT / "target/layout"

# Each trial's functions follow those of the one before, so the commonest use comes first.
TRIALS = {
    "RTP, with single losses": "--loss 0.05",
    "Bursts of loss, and FEC": "--loss 0.15 --burst 4 --delay 20",
    "Frames that overlap": "--loss 0.05 --mbps 20",
    "MPEG-TS": "--loss 0.05 --stream ts",
    "Anything else": "--loss 0.05 --stream opaque",
}

HEAD = """\
/* Written by tools/layout.py; build.rs says why. */

/* Only a panic reads these tables, which would otherwise lie among the constants. */
SECTIONS { .gcc_except_table : { *(.gcc_except_table .gcc_except_table.*) } } INSERT AFTER .eh_frame;

SECTIONS { .text.relay : {
  /* The compiler's cold functions are few, and those that grow a vector are among them. */
  *(.text.unlikely.*)
  /* The C library's start-up code. Its other parts follow this section. */
  *(.text)
"""
TAIL = "} } INSERT AFTER .text;\n"


def build() -> Path:
    command = ["cargo", "build", "--release", "--locked", "-p", "airmend", "--target-dir", str(TARGET)]
    subprocess.run([*command, "--config", "profile.release.package.airmend.strip=false"], cwd=ROOT, check=True)
    return TARGET / "release/airmend"


def symbols(program: Path) -> set[str]:
    listing = subprocess.run(["nm", "--defined-only", program], capture_output=True, text=True, check=True).stdout
    return {line.split()[-1] for line in listing.splitlines()}


def functions_run(program: Path, flags: str) -> set[str]:
    with tempfile.TemporaryDirectory() as folder:
        # The trial kills its agents, so they must write as they go.
        profiler = "valgrind --tool=callgrind --demangle=no --compress-strings=no --dump-every-bb=200000"
        binary = f"{profiler} --callgrind-out-file={folder}/%p {program}"
        trial = [sys.executable, str(ROOT / "bench/trial.py"), "--binary", binary, "--settle", "3", "--seconds", "12"]
        subprocess.run([*trial, *flags.split()], stdout=subprocess.DEVNULL, check=True)
        profiles = "".join(file.read_text() for file in Path(folder).iterdir())
    return set(re.findall(r"^c?fn=([^'\n]+)", profiles, re.MULTILINE))


def pattern(symbol: str) -> str:
    """Matches a function's section, whatever hashes the next build gives it.

    It starts with no wildcard, or GNU ld 2.40 would take many minutes.
    """
    if symbol.startswith("_R"):
        # Rust's v0 scheme has a hash for each crate, and back references by position.
        return ".text." + re.sub(r"(Cs[0-9A-Za-z]+_|B[0-9A-Za-z]{0,2}_|\.\d+$)+", "*", symbol.split(".")[0] + ".0")
    return ".text." + re.sub(r"17h[0-9a-f]{16}E.*", "17h*", symbol)


def main() -> None:
    program = build()
    own = symbols(program)
    listed: set[str] = set()
    groups = []
    for title, flags in TRIALS.items():
        patterns = {pattern(symbol) for symbol in functions_run(program, flags) & own}
        if not patterns:
            sys.exit(f"no function of {program} was seen to run")
        if new := sorted(patterns - listed):
            groups.append(f"  /* {title} */\n  *(\n" + "".join(f"    {line}\n" for line in new) + "  )\n")
        listed |= patterns
    SCRIPT.write_text(HEAD + "".join(groups) + TAIL)
    print(f"{SCRIPT}: {len(listed)} functions")


if __name__ == "__main__":
    main()
