#!/usr/bin/env bash
# Usage: fuzz/run.sh [SECONDS [TARGET...]]
# Runs libFuzzer on each target in turn, with stable Rust. Put any samples in fuzz/corpus/TARGET first.
# Each line of seeds/TARGET.txt is one more sample, with printf's escapes.
set -euo pipefail
cd "$(dirname "$0")"
seconds=${1:-300}
targets=("${@:2}")
[ ${#targets[@]} -gt 0 ] || mapfile -t targets < <(basename -s .rs targets/*.rs)
host=$(rustc --print host-tuple)
coverage=(level=4 inline-8bit-counters pc-table trace-compares)
RUSTFLAGS="--cfg fuzzing -Cpasses=sancov-module ${coverage[*]/#/-Cllvm-args=-sanitizer-coverage-}" \
    cargo build --release --target "$host" "${targets[@]/#/--bin=}"

# Writes a target's seeds to its corpus, and their words to its dictionary.
sow() {
    local seeds="seeds/$1.txt" number=0 line
    [ -f "$seeds" ] || return 1
    while IFS= read -r line; do
        number=$((number + 1))
        printf %b "$line" >"corpus/$1/seed-$number"
    done < <(grep -v '^#' "$seeds")
    sed -E '/^#/d; s/\\(x..|.)/ /g' "$seeds" | grep -oE '[[:alnum:]_-]{2,40}' | sort -u | sed 's/.*/"&"/' >"corpus/$1.dict"
}

status=0
for target in "${targets[@]}"; do
    mkdir -p "corpus/$target" findings
    options=(-max_total_time="$seconds" -max_len=8192 -timeout=20 -artifact_prefix="findings/$target-")
    if sow "$target"; then options+=(-dict="corpus/$target.dict"); fi
    log="findings/$target.log"
    if "target/$host/release/$target" "corpus/$target" "${options[@]}" >"$log" 2>&1; then
        echo "$target: $(tail -n 1 "$log"), $(grep -o 'cov: [0-9]*' "$log" | tail -n 1)"
    else
        echo "$target: failed; see fuzz/$log"
        status=1
    fi
done
exit $status
