#!/usr/bin/env bash
# Checks that the C header is up to date, and runs the example against both libraries under sanitizers. It needs cbindgen.
set -euo pipefail
cd "$(dirname "$0")/../crates/airmend-capi"

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

if ! cbindgen --quiet src/lib.rs --config cbindgen.toml | diff include/airmend.h -; then
    echo "in crates/airmend-capi, run: cbindgen src/lib.rs --config cbindgen.toml --output include/airmend.h" >&2
    exit 1
fi
c++ -Wall -Wextra -Werror -fsyntax-only -x c++ include/airmend.h

./install.sh "$work" dev
export PKG_CONFIG_PATH=$work/lib/pkgconfig LD_LIBRARY_PATH=$work/lib
run_example() {
    local flags
    read -ra flags <<<"$(pkg-config --cflags --libs "$@" airmend)"
    cc -std=c99 -pedantic -Wall -Wextra -Werror -fsanitize=address,undefined -fno-sanitize-recover=all \
        example.c "${flags[@]}" -o "$work/example"
    "$work/example"
}
run_example
rm "$work"/lib/libairmend.so*
run_example --static
