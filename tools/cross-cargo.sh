#!/usr/bin/env bash
# Runs cargo for another system: cross-cargo.sh TARGET COMMAND [ARGUMENT...], where COMMAND is build, test or clippy.
#
# The standard library is built from source, since rustup has none for MIPS. Zig is the linker and brings the C library.
set -euo pipefail
cd "$(dirname "$0")/.."

if (($# < 2)); then
    echo "usage: $0 TARGET build|test|clippy [ARGUMENT...]" >&2
    exit 2
fi
target=$1 command=$2
shift 2

if [[ ! -d $(rustc --print sysroot)/lib/rustlib/src/rust/library ]]; then
    echo "the standard library's source is missing; run: rustup component add rust-src" >&2
    exit 1
fi
cargo=cargo
if [[ $command != clippy ]]; then
    cargo='cargo-zigbuild'
    if ! hash "$cargo" 2>/dev/null; then
        echo "the linker is missing; run: pip install -r tools/cross-requirements.txt" >&2
        exit 1
    fi
fi

flags=()
case $target in
*-musl*) flags+=(-Clink-self-contained=no -Ctarget-feature=+crt-static) ;;
esac
case $target in
# Thumb-2 takes a quarter less room, and every ARMv7 processor has it.
armv7-*) flags+=(-Ctarget-feature=+thumb-mode) ;;
# RUSTFLAGS replaces the flags of .cargo/config.toml, which has the reason for this one.
x86_64-*) flags+=('--cfg=poly1305_backend="soft"') ;;
esac

export RUSTC_BOOTSTRAP=1 RUSTFLAGS="${flags[*]} ${RUSTFLAGS:-}"
exec "$cargo" "$command" --locked --target "$target" -Zbuild-std=std,panic_abort,panic_unwind "$@"
