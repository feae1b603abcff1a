#!/usr/bin/env bash
# Builds target/TARGET/router/airmend for another system: cross.sh TARGET [CARGO_ARGUMENT...]. See docs/systems.md.
#
# For Linux that is a static program for small flash. `--features sim` adds the commands for trying things out, which
# Windows and macOS always get.
set -euo pipefail

if (($# == 0)); then
    echo "usage: $0 TARGET [CARGO_ARGUMENT...], with one of these or another of Rust's targets:" >&2
    sed 's/^/    /' "$(dirname "$0")/targets.txt" >&2
    exit 2
fi
target=$1
shift

if [[ $target == *-linux-* ]]; then
    set -- --no-default-features "$@"
    # A panic aborts and prints no backtrace, so nothing reads the tables for unwinding.
    export RUSTFLAGS="-Cforce-unwind-tables=no ${RUSTFLAGS:-}"
fi
exec "$(dirname "$0")/cross-cargo.sh" "$target" build --profile router -p airmend -Zbuild-std-features=optimize_for_size "$@"
