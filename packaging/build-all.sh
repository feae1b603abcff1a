#!/usr/bin/env bash
# Builds an archive for each system, Debian's packages for ARM and OpenWrt's, in target/dist, with their checksums.
set -euo pipefail
cd "$(dirname "$0")/.."
umask 022

version=$(cargo pkgid -p airmend)
version=${version##*[#@]}
dist=$PWD/target/dist
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
rm -rf "$dist"
mkdir -p "$dist"

# These come first, so that the builds for small flash are the ones left under target.
for architecture in arm64 armhf; do
    packaging/deb/build.sh "$architecture"
    mv "target/airmend_${version}_$architecture.deb" "$dist"
done

mapfile -t targets <tools/targets.txt
for target in "${targets[@]}"; do
    tools/cross.sh "$target"
    name=airmend-$version-$target
    mkdir "$work/$name"
    cp -r README.md LICENSE-* docs packaging/airmend.toml packaging/openipc "$work/$name"
    if [[ $target == *-windows-* ]]; then
        cp "target/$target/router/airmend.exe" "$work/$name"
        (cd "$work" && python3 -m zipfile --create "$dist/$name.zip" "$name")
    else
        cp "target/$target/router/airmend" "$work/$name"
        tar -C "$work" --owner=0 --group=0 --numeric-owner -czf "$dist/$name.tar.gz" "$name"
    fi
done

for architecture in mips_24kc mipsel_24kc arm_cortex-a7_neon-vfpv4 aarch64_cortex-a53 x86_64; do
    packaging/openwrt/build.py --output "$dist" "$architecture"
done

cd "$dist"
sha256sum airmend* | tee SHA256SUMS
