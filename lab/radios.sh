#!/usr/bin/env bash
# Usage: lab/radios.sh [AIRMEND]
# Checks that protect finds a radio's counters for a host that is not its peer: behind a WDS bridge, or across a mesh.
# shellcheck disable=SC2317 # functions are called by name
# shellcheck source=lab/guest.sh
. "$(dirname "$(readlink -f "$0")")/guest.sh"

on() { ip netns exec "$@"; }

# Gives radio $1 a host of its own, $2, where it is a port of a bridge once it is up.
add_host() {
    ip netns add "$2"
    iw phy "phy$1" set netns name "$2"
    ip -n "$2" link add br0 up type bridge
}

# Puts a wired host with address $2 behind the bridge of host $1.
add_player() {
    ip netns add "$1-player"
    ip -n "$1" link add lan up master br0 type veth peer name eth0 netns "$1-player"
    ip -n "$1-player" address add "$2/24" dev eth0
    ip -n "$1-player" link set eth0 up
}

has_counters() { # HOST PLAYER
    on "$1" bash -c "for _ in {1..50}; do echo media >/dev/udp/127.0.0.1/5000; echo media >&3; done 3>/dev/udp/$2/5004"
    "$airmend" status --json --control "/run/$1.sock" | grep '"attempt_loss": *[0-9]'
}

expect_counters() { # HOST PLAYER AGENT_FLAG...
    ip netns exec "$1" "$airmend" protect -qq --control "/run/$1.sock" "${@:3}" >/dev/null &
    expect "$1: protect ${*:3} has counters" has_counters "$1" "$2"
    kill $!; wait $!
}

check_wds() {
    add_host 0 ap; add_host 1 client; add_player client 10.0.0.2
    ip -n ap link set lo up; ip -n ap address add 10.0.0.1/24 dev br0
    printf '%s\n' interface=wlan0 bridge=br0 wds_sta=1 ssid=lab hw_mode=g channel=1 >/run/hostapd.conf
    on ap hostapd -B /run/hostapd.conf >/dev/null
    on client iw dev wlan1 set 4addr on
    ip -n client link set wlan1 up master br0
    expect "the client joins" on client iw dev wlan1 connect -w lab 2412
    expect "the access point makes a WDS interface" on ap ip link show wlan0.sta1
    expect_counters ap 10.0.0.2 --listen :5000 --to 10.0.0.2:5002
    expect_counters ap 10.0.0.2 --iface wlan0.sta1 --flow :5004
    expect_counters ap 10.0.0.2 --iface br0 --flow :5004
}

check_mesh() {
    local number
    for number in 2 3 4; do
        add_host "$number" "mesh$number"
        on "mesh$number" iw dev "wlan$number" set type mp
        ip -n "mesh$number" link set "wlan$number" up master br0
        on "mesh$number" iw dev "wlan$number" mesh join lab freq 2437
    done
    add_player mesh4 10.0.1.2
    ip -n mesh2 link set lo up; ip -n mesh2 address add 10.0.1.1/24 dev br0
    expect "the mesh forms" on mesh2 iw dev wlan2 station set 02:00:00:00:04:00 plink_action block
    expect_counters mesh2 10.0.1.2 --listen :5000 --to 10.0.1.2:5002
    expect_counters mesh2 10.0.1.2 --iface wlan2 --flow :5004
}

check() {
    airmend=$1
    export PATH=$PATH:$debian/sbin:$debian/usr/sbin LD_LIBRARY_PATH=$libs
    modprobe mac80211_hwsim radios=5
    check_wds
    check_mesh
}

if in_guest; then report check "$1"; fi
choose_airmend "$@"
boot_on_host "$here/radios.sh" "$airmend"
