#!/usr/bin/env python3
"""Packs a static build for OpenWrt, as an .ipk for opkg and an .apk for apk. It needs no SDK."""

import argparse
import gzip
import hashlib
import io
import re
import subprocess
import tarfile
import tomllib
from pathlib import Path, PurePosixPath

HERE = Path(__file__).resolve().parent
PROJECT = HERE.parents[1]

# Rust's target for each of OpenWrt's architectures. The ARM build needs a floating-point unit.
TARGETS = {
    r"mips_(24kc|74kc)": "mips-unknown-linux-musl",
    r"mipsel_(24kc|74kc)(_24kf)?": "mipsel-unknown-linux-musl",
    r"arm_cortex-a\d+_(neon|vfp).*": "armv7-unknown-linux-musleabihf",
    r"aarch64_.*": "aarch64-unknown-linux-musl",
    r"x86_64": "x86_64-unknown-linux-musl",
}

# The byte order and the machine in the ELF header of each target's program, by the target's first word.
ELF_KINDS = {"mips": (2, 0, 8), "mipsel": (1, 8, 0), "armv7": (1, 40, 0), "aarch64": (1, 183, 0), "x86_64": (1, 62, 0)}

DESCRIPTION = "Forward error correction for live video over Wi-Fi"
LICENCE = "MIT OR Apache-2.0"
DEPENDENCIES = ["kmod-nft-bridge", "kmod-nft-queue"]

SERVICE = "/etc/init.d/airmend"
AFTER_INSTALL = f"mkdir -p /etc/airmend; {SERVICE} enable; {SERVICE} start"
AFTER_UPGRADE = f"! {SERVICE} enabled || {SERVICE} restart"
BEFORE_REMOVAL = f"{SERVICE} disable; {SERVICE} stop"

# Each file's mode and contents, by its path.
Files = dict[str, tuple[int, bytes]]


def script(commands: str) -> tuple[int, bytes]:
    # An image builder installs into a folder, where no service can run, and enables the services itself.
    return 0o755, f'#!/bin/sh\n[ -z "$IPKG_INSTROOT" ] || exit 0\n{commands}\nexit 0\n'.encode()


def text(*lines: str) -> tuple[int, bytes]:
    return 0o644, "".join(f"{line}\n" for line in lines).encode()


def contents(program: Path) -> Files:
    return {
        "etc/config/airmend": (0o600, (HERE / "airmend.config").read_bytes()),
        "etc/init.d/airmend": (0o755, (HERE / "airmend.init").read_bytes()),
        # sysupgrade keeps what this lists. No package owns the key, so an upgrade of the package leaves it too.
        "lib/upgrade/keep.d/airmend": text("/etc/airmend/"),
        "usr/bin/airmend": (0o755, program.read_bytes()),
    }


def tar(files: Files, *, prefix: str = "", has_checksums: bool = False, is_ended: bool = True) -> bytes:
    """A compressed archive of the files and their folders."""
    buffer = io.BytesIO()
    layout = tarfile.PAX_FORMAT if has_checksums else tarfile.USTAR_FORMAT
    with tarfile.open(fileobj=buffer, mode="w", format=layout) as archive:
        for folder in sorted({folder for path in files for folder in PurePosixPath(path).parents[:-1]}):
            entry = tarfile.TarInfo(f"{prefix}{folder}")
            entry.type, entry.mode = tarfile.DIRTYPE, 0o755
            archive.addfile(entry)
            add_files(archive, files, folder, prefix, has_checksums)
        add_files(archive, files, PurePosixPath(), prefix, has_checksums)
        unended = buffer.getvalue()
    return gzip.compress(buffer.getvalue() if is_ended else unended, mtime=0)


def add_files(archive: tarfile.TarFile, files: Files, folder: PurePosixPath, prefix: str, has_checksums: bool) -> None:
    """Adds those that lie in this folder. apk wants them right behind it."""
    for path, (mode, data) in files.items():
        if PurePosixPath(path).parent == folder:
            entry = tarfile.TarInfo(prefix + path)
            entry.mode, entry.size = mode, len(data)
            if has_checksums:
                entry.pax_headers = {"APK-TOOLS.checksum.SHA1": hashlib.sha1(data).hexdigest()}
            archive.addfile(entry, io.BytesIO(data))


def installed_size(files: Files) -> int:
    return sum(len(data) for _, data in files.values())


def ipk(files: Files, version: str, architecture: str) -> bytes:
    control = {
        "control": text(
            "Package: airmend",
            f"Version: {version}",
            f"Depends: {', '.join(DEPENDENCIES)}",
            f"License: {LICENCE}",
            "Section: net",
            f"Architecture: {architecture}",
            f"Installed-Size: {installed_size(files)}",
            f"Description: {DESCRIPTION}",
        ),
        "conffiles": text("/etc/config/airmend"),
        "postinst": script(f'if [ "$PKG_UPGRADE" = 1 ]; then {AFTER_UPGRADE}; else {AFTER_INSTALL}; fi'),
        "prerm": script(f'[ "$PKG_UPGRADE" = 1 ] || {{ {BEFORE_REMOVAL}; }}'),
    }
    members = {
        "debian-binary": text("2.0"),
        "data.tar.gz": (0o644, tar(files, prefix="./")),
        "control.tar.gz": (0o644, tar(control, prefix="./")),
    }
    return tar(members, prefix="./")


def apk(files: Files, version: str, architecture: str) -> bytes:
    """Version 2 of the format, which is one archive in two gzip streams. apk 3 reads it too."""
    data = tar(files, has_checksums=True)
    control = {
        ".PKGINFO": text(
            "pkgname = airmend",
            f"pkgver = {version}",
            f"pkgdesc = {DESCRIPTION}",
            f"arch = {architecture}",
            f"license = {LICENCE}",
            f"size = {installed_size(files)}",
            *(f"depend = {name}" for name in DEPENDENCIES),
            f"datahash = {hashlib.sha256(data).hexdigest()}",
        ),
        ".post-install": script(AFTER_INSTALL),
        ".post-upgrade": script(AFTER_UPGRADE),
        ".pre-deinstall": script(BEFORE_REMOVAL),
    }
    return tar(control, is_ended=False) + data


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("architecture", help="DISTRIB_ARCH in the router's /etc/openwrt_release, such as mips_24kc")
    parser.add_argument("--program", type=Path, help="pack this build, and make none")
    parser.add_argument("--output", type=Path, default=PROJECT / "target", help="the folder for the packages")
    options = parser.parse_args()
    architecture = options.architecture
    target = next((target for pattern, target in TARGETS.items() if re.fullmatch(pattern, architecture)), None)
    if target is None:
        parser.error(f"no build runs on {architecture}; there are builds for {', '.join(TARGETS)}")
    if options.program is None:
        subprocess.run([PROJECT / "tools/cross.sh", target], check=True)

    files = contents(options.program or PROJECT / "target" / target / "router/airmend")
    _, program = files["usr/bin/airmend"]
    if (*program[5:6], *program[18:20]) != ELF_KINDS[target.partition("-")[0]]:
        parser.error(f"that program is not built for {target}")
    version = tomllib.loads((PROJECT / "Cargo.toml").read_text())["workspace"]["package"]["version"] + "-r1"
    for suffix, pack in {"ipk": ipk, "apk": apk}.items():
        path = options.output / f"airmend_{version}_{architecture}.{suffix}"
        path.write_bytes(pack(files, version, architecture))
        print(path)


if __name__ == "__main__":
    main()
