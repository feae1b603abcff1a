#!/usr/bin/env bash
# Builds target/airmend_VERSION_ARCH.deb for this machine.
set -euo pipefail
cd "$(dirname "$0")/../.."
umask 022

cargo build --release --locked -p airmend
binary=target/release/airmend
version=$($binary --version | cut -d' ' -f2)
architecture=$(dpkg --print-architecture)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
root=$work/root share=$work/root/usr/share

$binary manual "$work/manual"
gzip -9n "$work"/manual/*.1
install -D "$binary" -t "$root/usr/bin"
install -Dm644 "$work"/manual/*.1.gz -t "$share/man/man1"
install -Dm644 "$work/manual/airmend.bash" "$share/bash-completion/completions/airmend"
install -Dm644 "$work/manual/airmend.fish" -t "$share/fish/vendor_completions.d"
install -Dm644 "$work/manual/_airmend" -t "$share/zsh/vendor-completions"
install -Dm644 README.md LICENSE-* -t "$share/doc/airmend"
install -Dm644 LICENSE-MIT "$share/doc/airmend/copyright"
cp -r docs fleet recipes "$share/doc/airmend"
install -Dm644 packaging/airmend.toml -t "$root/etc/airmend"
install -Dm644 packaging/deb/airmend.service -t "$root/lib/systemd/system"
for script in postinst prerm; do install -D "packaging/deb/$script.sh" "$root/DEBIAN/$script"; done
echo /etc/airmend/airmend.toml >"$root/DEBIAN/conffiles"

libc=$(objdump -T $binary | grep -o 'GLIBC_2\.[0-9]*' | sort -V | tail -n 1)
cat >"$root/DEBIAN/control" <<CONTROL
Package: airmend
Version: $version
Architecture: $architecture
Maintainer: ${DEBFULLNAME:-airmend} <${DEBEMAIL:-root@localhost}>
Installed-Size: $(du -sk "$root" | cut -f1)
Depends: libc6 (>= ${libc#GLIBC_}), libgcc-s1, passwd, procps
Recommends: nftables | iptables
Suggests: ffmpeg
Section: net
Priority: optional
Description: forward error correction for live video over Wi-Fi
 One agent adds repair beside a stream. Another rebuilds what was lost,
 in order and in time, with no change to the camera or the player.
CONTROL
dpkg-deb --root-owner-group --build "$root" "target/airmend_${version}_$architecture.deb"
