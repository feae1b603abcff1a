#!/usr/bin/env bash
# Builds for other systems and tests them under qemu-user and wine: test-systems.sh [TARGET...]. See docs/systems.md.
set -euo pipefail
cd "$(dirname "$0")/.."

ARMV7_LIMIT=2000000

targets=("$@")
((${#targets[@]})) || mapfile -t targets <tools/targets.txt

set_up_wine() {
    export WINEPREFIX=$PWD/target/wine WINEDEBUG=-all
    wineboot --init
    python3 -m ziglang cc -target x86_64-windows-gnu -shared -s tools/wine-prng.c -ladvapi32 \
        -o "$WINEPREFIX/drive_c/windows/system32/bcryptprimitives.dll"
}

for target in "${targets[@]}"; do
    echo "== $target"
    tools/cross.sh "$target"
    program=$PWD/target/$target/router/airmend
    preload=
    case $target in
    *-apple-*) continue ;;
    *-windows-*)
        set_up_wine
        runner=wine program+=.exe
        ;;
    armv7-*)
        if (($(stat -c %s "$program") > ARMV7_LIMIT)); then
            echo "$program is larger than $ARMV7_LIMIT bytes" >&2
            exit 1
        fi
        runner=qemu-arm
        ;;
    mips-*)
        runner=qemu-mips preload=$PWD/target/qemu-no-offload.so
        cc -shared -fPIC tools/qemu-no-offload.c -o "$preload"
        ;;
    *) runner=qemu-${target%%-*} ;;
    esac

    LD_PRELOAD=$preload AIRMEND_FOREIGN="$runner $program" cargo test --locked -p airmend --test system -- --ignored foreign::
    if [[ $target == *-linux-* ]]; then
        # Less optimisation makes for a much shorter build.
        tools/cross-cargo.sh "$target" test -p airmend-gf -p airmend-core --tests --config "target.$target.runner='$runner'" \
            --config profile.dev.opt-level=1 --config profile.dev.debug=false --config build.incremental=false
    fi
done
