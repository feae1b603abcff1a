#!/usr/bin/env bash
# Counts the instructions that each kernel takes to multiply and add one byte, under qemu-user: instructions.sh TARGET.
set -euo pipefail
cd "$(dirname "$0")/.."

target=${1:?give a target, such as armv7-unknown-linux-musleabihf}
architecture=${target%%-*}
qemu=qemu-${architecture/armv7/arm}
tools/cross.sh "$target" --quiet -p airmend-gf --example encode
program=target/$target/router/examples/encode

# With one instruction in each translated block, the log has a line for each that runs.
one_by_one=-one-insn-per-tb
"$qemu" -h | grep -q -- "$one_by_one" || one_by_one=-singlestep
count() {
    "$qemu" "$one_by_one" -d exec,nochain "$program" "$@" 2>&1 | grep -c '^Trace'
}

usage=$("$qemu" "$program" 2>&1 || true)
for kernel in ${usage##*: }; do
    # The difference between two runs leaves out the start.
    instructions=$(($(count "$kernel" 2) - $(count "$kernel" 1)))
    awk -v kernel="$kernel" "BEGIN { printf \"%s\t%.2f\n\", kernel, $instructions / $("$qemu" "$program" "$kernel" 1) }"
done
