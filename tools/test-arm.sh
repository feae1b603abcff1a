#!/usr/bin/env bash
# Runs the tests of the codec and the core for aarch64, under qemu-user. Arguments go to `cargo test`.
#
# It uses rustup's target if that is installed. If not, it unpacks Debian's compiler and its standard library
# for arm64 under target/arm, which needs no root.
set -euo pipefail
cd "$(dirname "$0")/.."

target=aarch64-unknown-linux-gnu
work=$PWD/target/arm

if ! hash aarch64-linux-gnu-gcc qemu-aarch64; then
    echo "run: sudo apt install gcc-aarch64-linux-gnu libc6-dev-arm64-cross qemu-user" >&2
    exit 1
fi

# Package lists of our own, so that the system never learns of a second architecture.
private() {
    "$@" -o "Dir::State::Lists=$work/lists" -o "Dir::Cache=$work/cache" -o "APT::Sandbox::User=$(id -un)" \
        -o "APT::Architectures::=$(dpkg --print-architecture)" -o APT::Architectures::=arm64
}

# The dependency of package $1 whose name starts with $2.
dependency() {
    private apt-cache depends "$1" | awk -v start="$2" '$1 == "Depends:" && index($2, start) == 1 { print $2 }'
}

unpack_debian_rust() {
    local std llvm package
    rm -rf "$work/debs"
    mkdir -p "$work/lists/partial" "$work/cache" "$work/debs"
    private apt-get -qq update
    std=$(dependency libstd-rust-web-dev libstd-rust-web-)
    llvm=$(dependency "$std" libllvm)
    (cd "$work/debs" && private apt-get -qq download rustc-web "$llvm" {libstd-rust-web-dev,"$std"}{,:arm64})
    for package in "$work"/debs/*.deb; do
        dpkg-deb -x "$package" "$work/debs/tree"
    done
    mv "$work/debs/tree/usr" "$work/usr"
    rm -rf "$work/debs"
}

flags="-C target-feature=+crt-static"
if [[ ! -d $(rustc --print target-libdir --target "$target") ]]; then
    [[ -d $work/usr ]] || unpack_debian_rust
    export RUSTC=$work/usr/bin/rustc
    LD_LIBRARY_PATH=$work/usr/lib:$work/usr/lib/$(gcc -print-multiarch)${LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH}
    export LD_LIBRARY_PATH
    flags+=" --sysroot $work/usr"
fi

export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER=aarch64-linux-gnu-gcc
export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUNNER=qemu-aarch64
export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUSTFLAGS=$flags
cargo test --locked --target "$target" --target-dir "$work/build" -p airmend-gf -p airmend-core --tests "$@"
