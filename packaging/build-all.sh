#!/usr/bin/env bash
# Builds an archive for each system and Debian's packages for ARM, in target/dist, with their checksums.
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
    cp -r README.md LICENSE-* docs packaging/airmend.toml "$work/$name"
    if [[ $target == *-windows-* ]]; then
        cp "target/$target/router/airmend.exe" "$work/$name"
        (cd "$work" && python3 -m zipfile --create "$dist/$name.zip" "$name")
    else
        cp "target/$target/router/airmend" "$work/$name"
        tar -C "$work" --owner=0 --group=0 --numeric-owner -czf "$dist/$name.tar.gz" "$name"
    fi
done

cd "$dist"
sha256sum airmend* | tee SHA256SUMS
