#!/usr/bin/env bash
# Usage: lab/hosts.sh [TEST_ARGUMENT...]
# Runs the system tests of firewall rules on a kernel whose nftables can queue, and checks that the agents used it.
# LAB_TESTS names the tests' executable. Without it they are built.
# shellcheck disable=SC2317 # functions are called by name
# shellcheck source=lab/guest.sh
. "$(dirname "$(readlink -f "$0")")/guest.sh"

run_tests() { # EXECUTABLE TEST_ARGUMENT...
    # An agent that falls back to iptables is noted.
    cat >/usr/local/sbin/iptables <<'SHIM'
#!/bin/sh
case "$*" in *-I*airmend-*-lo) ;; *-I*airmend-*) echo "$*" >>/run/fallbacks ;; esac
exec /usr/sbin/iptables "$@"
SHIM
    chmod +x /usr/local/sbin/iptables
    ip link set lo up
    modprobe br_netfilter
    cd "$here/../crates/airmend"
    # This copies both programs into memory, out of reach of a build on the host.
    touch "$1" "${1%/*}/../airmend"
    "${1%/*}/../airmend" doctor | grep 'diverting rules.*through nft' || { echo "FAILED: nft cannot queue"; return 1; }
    AIRMEND_TEST_ALL=1 RUST_TEST_THREADS=1 "$@"
    [ ! -e /run/fallbacks ] || { echo "FAILED: agents fell back to iptables:"; sort -u /run/fallbacks; return 1; }
    echo "ok: no agent fell back to iptables"
}

if in_guest; then report run_tests "$@"; fi
[ $# != 0 ] || set -- --include-ignored hosts:: interception::
tests=${LAB_TESTS:-$(cd "$here/.." && cargo test --workspace --no-run --message-format=json |
    sed -n 's|.*"executable":"\([^"]*/deps/system-[^"]*\)".*|\1|p')}
[ -x "$tests" ] || die "no such program: $tests"
LAB_TIMEOUT=${LAB_TIMEOUT:-1800} boot_on_host "$here/hosts.sh" "$(realpath "$tests")" "$@"
