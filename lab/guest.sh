# shellcheck shell=bash
# What the lab's commands share: Debian's kernel and QEMU, and a guest with no network device.
# They exit with 1 if a check fails, 124 on a timeout and 125 if the lab itself failed. They want Debian 12 on x86-64.
# LAB_CACHE is where Debian's packages are unpacked, and LAB_TIMEOUT the seconds that the guest may run.
# LAB_KERNEL names another kernel, such as linux-image-amd64 for Debian 12's own 6.1.
set -Eeuo pipefail
die() { echo "lab: $*" >&2; exit 125; }
trap 'die "failed: $BASH_COMMAND"' ERR
here=$(dirname "$(readlink -f "$0")")
cache=$(realpath -m "${LAB_CACHE:-$here/../target/lab}")
kernel_package=${LAB_KERNEL:-linux-image-6.12-amd64}
packages=(qemu-system-x86 busybox-static kmod iw hostapd wpasupplicant iproute2 nftables)
base=$cache/debian-$(cksum <<<"$kernel_package ${packages[*]}" | cut -d' ' -f1)
debian=$base/files
libs=$debian/usr/lib/x86_64-linux-gnu:$debian/lib/x86_64-linux-gnu

# Unpacks packages and their missing dependencies. Installing them would start
# services, and Debian's QEMU conflicts with a backported qemu-utils.
fetch() {
    local kernel missing deb
    rm -rf "$base"; mkdir -p "$base"
    [ "$UID" != 0 ] || apt-get -qq -o DPkg::Lock::Timeout=300 update || true
    kernel=$(apt-cache depends "$kernel_package" | awk '/Depends: linux-image/ { print $2 }')
    mapfile -t missing < <(apt-get -s --no-install-recommends install "${packages[@]}" |
        awk '/^Inst/ && $3 !~ /^\[/ { print $2 }')
    (cd "$base" && apt-get -qq -o APT::Sandbox::User=root download "$kernel" "${packages[@]}" \
        qemu-system-common qemu-system-data seabios "${missing[@]}")
    for deb in "$base"/*.deb; do dpkg-deb -x "$deb" "$debian"; rm "$deb"; done
    [ -d "$debian/lib/modules" ] || mv "$debian/usr/lib/modules" "$debian/lib"
    (LD_LIBRARY_PATH=$libs exec -a depmod "$debian/bin/kmod" -b "$debian" "${kernel#linux-image-}")
    touch "$base/ready"
}

add_program() { # FILE: copies it to the guest, with the shared libraries it needs
    rm -f "$root/bin/${1##*/}"
    install "$1" -t "$root/bin"
    install -D /lib64/ld-linux-x86-64.so.2 -t "$root/lib64"
    { LD_LIBRARY_PATH=${LD_LIBRARY_PATH:+$LD_LIBRARY_PATH:}$libs ldd "$1" 2>/dev/null || true; } |
        awk '$2 == "=>" && $3 ~ /^\// { print $3 }' | xargs -r -d '\n' install -D -t "$root/lib/x86_64-linux-gnu"
}

add_module() { # NAME: copies a module to the guest, uncompressed, and those it depends on
    local file dependency copy=$root/lib/modules/$version/$1.ko
    file=$(find "$debian/lib/modules" -name "${1//[-_]/[-_]}.ko*")
    [ -n "$file" ] && [ ! -e "$copy" ] || return 0 # built in, or copied already
    xz -dcf "$file" >"$copy"
    for dependency in $(tr '\0,' '\n ' <"$copy" | sed -n 's/^depends=//p'); do add_module "$dependency"; done
}

prepare() { # INIT MODULE...: makes $root, the guest's first file system, with busybox
    local name
    mkdir -p "$cache"
    { flock 9; [ -e "$base/ready" ] || fetch >&2; } 9>"$cache/lock"
    run=$(mktemp -d "$cache/run.XXXXXX") qemu=
    trap '[ -z "$qemu" ] || kill "$qemu"; rm -rf "$run"' EXIT
    root=$run/root version=$(ls "$debian/lib/modules")
    mkdir -p "$root"/{bin,sbin,dev,etc,proc,run,sys,tmp,var,"lib/modules/$version"}
    cp "$debian/bin/busybox" "$root/bin"
    for name in $("$root/bin/busybox" --list); do [ -e "$root/bin/$name" ] || ln -s busybox "$root/bin/$name"; done
    ln -s /bin/busybox "$root/sbin/modprobe"; ln -s /run "$root/var/run"
    install "$1" "$root/init"
    for name in "${@:2}"; do add_module "$name"; done
    "$root/bin/busybox" depmod -b "$root" "$version"
}

run_qemu() { # SECONDS QEMU_ARGUMENT...: it takes the place of its shell, so that its process can be ended
    LD_LIBRARY_PATH=$libs QEMU_MODULE_DIR=$debian/usr/lib/x86_64-linux-gnu/qemu \
        exec timeout "$1" "$debian/usr/bin/qemu-system-x86_64" \
        -L "$debian/usr/share/qemu" -L "$debian/usr/share/seabios" -nodefaults -nic none -display none -no-reboot \
        -cpu max -kernel "$debian/boot/vmlinuz-$version" \
        -append 'console=ttyS0 quiet panic=-1 mitigations=off cryptomgr.notests' "${@:2}" </dev/null
}

boot() { # QEMU_ARGUMENT...: ttyS0 is the console, ttyS1 the checks' output, ttyS2 their exit status
    local ended=0
    (cd "$root" && find . | bin/busybox cpio -o -H newc -R 0:0 >../initramfs 2>/dev/null)
    run_qemu "${LAB_TIMEOUT:-600}" -initrd "$run/initramfs" \
        -serial "file:$run/console" -serial stdio -serial "file:$run/status" "$@" &
    qemu=$!
    wait "$qemu" || ended=$?
    qemu=
    [ "$ended" != 124 ] || { tail -n 30 "$run/console" >&2; echo "lab: timed out" >&2; exit 124; }
    [ -s "$run/status" ] || { tail -n 30 "$run/console" >&2; die "the guest stopped without a status"; }
    exit "$(tr -dc 0-9 <"$run/status")"
}

# Boots on this machine's own files, read-only under an overlay, with all of the kernel's modules.
boot_on_host() { # COMMAND...: the first process there
    local accelerator=${LAB_ACCEL:-}
    prepare "$here/overlay.sh" virtio_pci 9pnet_virtio 9p overlay
    { declare -p debian version | sed 's/^declare -- //'; echo "set -- ${*@Q}"; } >"$root/settings"
    if [ -z "$accelerator" ]; then
        # A nested KVM may open and still not run this kernel. One that works gets as far as missing its root.
        if (run_qemu 5 -accel kvm -m 512) &>/dev/null; then accelerator=kvm; else accelerator=tcg; fi
    fi
    boot -accel "$accelerator" -smp 2 -m 3072 \
        -virtfs local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap
}

choose_airmend() { # [AIRMEND]: sets $airmend, and builds one if none is given
    [ $# != 0 ] || (cd "$here/.." && cargo build --release -p airmend)
    airmend=$(realpath -m "${1:-$here/../target/release/airmend}")
    [ -x "$airmend" ] || die "no such program: $airmend"
}

in_guest() { [ -d /run/airmend-lab ]; }

expect() { # WHAT COMMAND...: waits until the command succeeds
    local deadline=$((SECONDS + 60))
    until "${@:2}" >/dev/null 2>&1; do
        ((SECONDS < deadline)) || { echo "FAILED: $1"; "${@:2}"; exit 1; }
        sleep 0.5
    done
    echo "ok: $1"
}

# In the guest: runs a command with its output on the host's, hands over its exit status, and powers off.
report() {
    trap - ERR; set +e
    exec 3>/dev/ttyS1; stty raw <&3
    (set -e; "$@") </dev/null >&3 2>&3
    local status=$?
    stty raw <&3 # waits for the output to drain
    echo $status >/dev/ttyS2
    /run/airmend-lab/busybox poweroff -f
}
