#!/usr/bin/env bash
# Usage: fuzz/run.sh [SECONDS [TARGET...]]
# Runs libFuzzer on each target at once, with stable Rust. Put any samples in fuzz/corpus/TARGET first.
set -euo pipefail
cd "$(dirname "$0")"
seconds=${1:-300}
targets=("${@:2}")
[ ${#targets[@]} -gt 0 ] || targets=(wire parity media capture text)
host=$(rustc --print host-tuple)
coverage=(level=4 inline-8bit-counters pc-table trace-compares)
RUSTFLAGS="-Cpasses=sancov-module ${coverage[*]/#/-Cllvm-args=-sanitizer-coverage-}" cargo build --release --target "$host"

jobs=() status=0
for target in "${targets[@]}"; do
    mkdir -p "corpus/$target" findings
    "target/$host/release/$target" "corpus/$target" -max_total_time="$seconds" -max_len=8192 -timeout=20 \
        -artifact_prefix="findings/$target-" >"findings/$target.log" 2>&1 &
    jobs+=($!)
done
for job in "${jobs[@]}"; do wait "$job" || status=1; done
for target in "${targets[@]}"; do echo "$target: $(tail -n 1 "findings/$target.log")"; done
exit $status
