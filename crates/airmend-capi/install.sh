#!/usr/bin/env bash
# Builds the C interface and installs it on Linux: install.sh PREFIX [PROFILE]. DESTDIR is put before PREFIX, if set.
set -euo pipefail

if (($# < 1)); then
    echo "usage: $0 PREFIX [PROFILE]" >&2
    exit 2
fi
prefix=$(realpath -m "$1") profile=${2:-release}
root=$(realpath -m "${DESTDIR:-}$prefix")
cd "$(dirname "$0")"

cargo build --locked --profile "$profile" -p airmend-capi
built=${CARGO_TARGET_DIR:-../../target}/${profile/#dev/debug}
version=$(cargo pkgid)

install -Dm644 include/airmend.h -t "$root/include"
install -Dm644 "$built/libairmend_capi.a" "$root/lib/libairmend.a"
install -D "$built/libairmend_capi.so" "$root/lib/libairmend.so.1"
ln -sf libairmend.so.1 "$root/lib/libairmend.so"
install -Dm644 /dev/stdin "$root/lib/pkgconfig/airmend.pc" <<END
prefix=${prefix// /\\ }

Name: airmend
Description: Forward error correction and retransmission for live video
Version: ${version##*[#@]}
Cflags: -I\${prefix}/include
Libs: -L\${prefix}/lib -lairmend
Libs.private: -lpthread -ldl -lm
END
