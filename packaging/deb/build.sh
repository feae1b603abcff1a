#!/usr/bin/env bash
# Builds target/airmend_VERSION_ARCH.deb: build.sh [amd64|arm64|armhf]. Without an architecture it is for this machine,
# and needs no cross toolchain. With one, the program is static.
set -euo pipefail
cd "$(dirname "$0")/../.."
umask 022

if (($# == 0)); then
    cargo build --release --locked -p airmend
    architecture=$(dpkg --print-architecture)
    binary=target/release/airmend
    libc=$(objdump -T $binary | grep -o 'GLIBC_2\.[0-9]*' | sort -V | tail -n 1)
    libraries="libc6 (>= ${libc#GLIBC_}), libgcc-s1, "
    native=("$binary")
else
    architecture=$1
    case $architecture in
    amd64) target=x86_64-unknown-linux-musl ;;
    arm64) target=aarch64-unknown-linux-musl ;;
    armhf) target=armv7-unknown-linux-musleabihf ;;
    *)
        echo "there is no package for '$architecture'; choose amd64, arm64 or armhf" >&2
        exit 2
        ;;
    esac
    tools/cross.sh "$target" --features sim
    binary=target/$target/router/airmend
    libraries=
    # The manual pages come from a program that runs here.
    native=(cargo run --quiet --locked -p airmend --)
fi
version=$("${native[@]}" --version | cut -d' ' -f2)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
root=$work/root share=$work/root/usr/share

"${native[@]}" manual "$work/manual"
gzip -9n "$work"/manual/*.1
install -D "$binary" -t "$root/usr/bin"
install -Dm644 "$work"/manual/*.1.gz -t "$share/man/man1"
install -Dm644 "$work/manual/airmend.bash" "$share/bash-completion/completions/airmend"
install -Dm644 "$work/manual/airmend.fish" -t "$share/fish/vendor_completions.d"
install -Dm644 "$work/manual/_airmend" -t "$share/zsh/vendor-completions"
install -Dm644 README.md CHANGELOG.md LICENSE-* -t "$share/doc/airmend"
install -Dm644 LICENSE-MIT "$share/doc/airmend/copyright"
cp -r docs fleet recipes "$share/doc/airmend"
install -Dm640 packaging/airmend.toml -t "$root/etc/airmend"
install -Dm644 packaging/deb/airmend.service -t "$root/lib/systemd/system"
for script in postinst prerm; do install -D "packaging/deb/$script.sh" "$root/DEBIAN/$script"; done
echo /etc/airmend/airmend.toml >"$root/DEBIAN/conffiles"

cat >"$root/DEBIAN/control" <<CONTROL
Package: airmend
Version: $version
Architecture: $architecture
Maintainer: ${DEBFULLNAME:-airmend} <${DEBEMAIL:-root@localhost}>
Installed-Size: $(du -sk "$root" | cut -f1)
Depends: ${libraries}passwd, procps
Recommends: nftables | iptables
Suggests: ffmpeg
Section: net
Priority: optional
Description: forward error correction for live video over Wi-Fi
 One agent adds repair beside a stream. Another rebuilds what was lost,
 in order and in time, with no change to the camera or the player.
CONTROL
dpkg-deb --root-owner-group --build "$root" "target/airmend_${version}_$architecture.deb"
