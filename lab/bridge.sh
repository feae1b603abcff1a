#!/usr/bin/env bash
# Usage: lab/bridge.sh [AIRMEND]
# An access point as OpenWrt has it: a radio in br-lan, rules like fw4's, and neither iptables nor br_netfilter.
# shellcheck disable=SC2317 # functions are called by name
# shellcheck source=lab/guest.sh
. "$(dirname "$(readlink -f "$0")")/guest.sh"

on() { ip netns exec "$@"; }

# fw4 reloads by flushing its own table. The last table stands for a rule of the user's, which must hold too.
load_firewall() {
    on ap nft -f - <<'RULES'
table inet fw4
flush table inet fw4
table inet fw4 {
    chain input {
        type filter hook input priority filter; policy drop
        iif lo accept
        ct state vmap { established : accept, related : accept, invalid : drop }
        iifname br-lan accept
    }
    chain forward {
        type filter hook forward priority filter; policy drop
        ct state { established, related } accept
    }
    chain srcnat {
        type nat hook postrouting priority srcnat
        oifname wan masquerade
    }
}
table bridge own
flush table bridge own
table bridge own {
    chain forward {
        type filter hook forward priority filter
        udp dport 5008 drop
    }
}
RULES
}

build_site() {
    local host
    for host in ap sta wired; do ip netns add "$host"; ip -n "$host" link set lo up; done
    iw phy phy0 set netns name ap; iw phy phy1 set netns name sta
    ip -n ap link add br-lan up type bridge
    ip -n ap link add lan up master br-lan type veth peer name eth0 netns wired
    ip -n ap address add 10.0.0.1/24 dev br-lan
    ip -n wired address add 10.0.0.2/24 dev eth0; ip -n wired link set eth0 up
    printf '%s\n' interface=wlan0 bridge=br-lan ssid=lab hw_mode=g channel=1 >hostapd.conf
    on ap hostapd -B hostapd.conf >/dev/null
    ip -n sta address add 10.0.0.3/24 dev wlan1; ip -n sta link set wlan1 up
    expect "the station joins" on sta iw dev wlan1 connect -w lab 2412
    load_firewall
    on ap nft 'table netdev air { chain lose { type filter hook ingress device wlan0 priority 0; }; }'
    on sta nft 'table netdev air { chain lose { type filter hook ingress device wlan1 priority 0; }; }'
}

# Once the agents have met, has a host lose every twentieth packet of media that comes in.
lose() { # HOST
    expect "the agents meet" has_counted "$1" delivered 30
    on "$1" nft 'add rule netdev air lose udp dport { 5004, 5008 } numgen inc mod 20 == 10 drop'
}

start_agent() { # HOST ARGUMENT...
    ip netns exec "$1" "$airmend" "${@:2}" --control "$1.sock" >/dev/null 2>"$1.log" &
    expect "$1: ${*:2}" grep -q ', within ' "$1.log"
}

# The player only saves the stream, so that an emulated processor keeps up. It is decoded afterwards.
start_video() { # CAMERA PLAYER ADDRESS:PORT
    # shellcheck disable=SC2016 # the variables are Perl's
    ip netns exec "$2" perl -MIO::Socket -e '$port = IO::Socket::INET->new(Proto => "udp", LocalPort => shift) or die;
        syswrite STDOUT, $bytes while defined $port->recv($bytes, 2000)' "${3#*:}" >played.ts &
    player=$!
    expect "$2 listens" on "$2" grep -qi ":$(printf %04x "${3#*:}") " /proc/net/udp
    # Across a veth pair, packets that wait still fill the camera's buffer. A small one would slow the camera down.
    ip netns exec "$1" ffmpeg -nostdin -v error -re -stream_loop -1 -i clip.mp4 -c copy -f mpegts \
        "udp://$3?pkt_size=1316&buffer_size=4000000" &
}

has_counted() { # HOST COUNT LEAST
    "$airmend" status --json --control "$1.sock" | sed -n "s/.*\"$2\": *\([0-9]*\).*/\1/p" | awk -v least="$3" '$1 >= least { ok = 1 } END { exit !ok }'
}

verify() { # WHAT COMMAND...
    "${@:2}" || { echo "FAILED: $1"; tail ./*.log; exit 1; }
    echo "ok: $1"
}

# The player goes first, so that it sees nothing of the others' end.
stop_all() {
    kill "$player"; wait "$player" || true
    # shellcheck disable=SC2046 # one word for each job
    kill $(jobs -p); wait || true
}

hashes() { ffmpeg -nostdin -v quiet -i "$1" -fps_mode passthrough -f framemd5 - | awk '!/^#/ { print $NF }'; }

# The last frames may have been cut short by the player's end.
played() { hashes played.ts | head -n -3; }

is_exact() {
    played >played.md5
    (($(wc -l <played.md5) >= 60)) && awk 'NR == FNR { clip[frames++] = $0; next } $0 != clip[(FNR - 1) % frames] { exit 1 }' clip.md5 played.md5
}

has_only_whole_frames() {
    played >played.md5
    (($(wc -l <played.md5) >= 30)) && ! grep -qvxFf clip.md5 played.md5
}

# Reloads the firewall between two runs of repair. Nothing may be lost by that.
repair_across_reload() { # REPAIRING_HOST
    lose "$@"
    expect "packets are recovered" has_counted "$1" mended 10
    load_firewall
    expect "and more after a reload of the firewall" has_counted "$1" mended 25
    stop_all
    verify "every frame is exact" is_exact
}

check() {
    airmend=$1
    export PATH=$PATH:$debian/sbin:$debian/usr/sbin LD_LIBRARY_PATH=$libs
    cp "$2" /run/clip.mp4; cd /run
    rm -f /usr/sbin/ip*tables*
    modprobe mac80211_hwsim radios=2
    hashes clip.mp4 >clip.md5
    build_site

    start_agent ap protect --iface wlan0 --latency 4s --dscp key=cs5,reference=af41
    start_agent sta repair --iface wlan1 --latency 4s
    start_video wired sta 10.0.0.3:5004
    repair_across_reload sta

    start_agent ap repair --iface wlan0 --latency 4s
    start_agent sta protect --iface wlan1
    start_video sta wired 10.0.0.2:5004
    repair_across_reload ap

    start_agent ap repair --iface wlan0 --latency 4s
    start_agent sta protect --iface wlan1
    start_video sta wired 10.0.0.2:5008
    expect "a stream that the host's own rule drops is recovered" has_counted ap mended 10
    stop_all
    verify "and none of it gets through" test ! -s played.ts

    on sta nft flush table netdev air
    start_agent ap protect --iface wlan0 --shed --latency 1s
    start_agent sta repair --iface wlan1
    start_video wired sta 10.0.0.3:5004
    expect "the agents meet" has_counted sta delivered 50
    on ap tc qdisc add dev wlan0 root tbf rate 200kbit burst 4000 limit 300000
    expect "frames are shed for a slow link" has_counted ap shed_frames 60
    stop_all
    verify "every frame that is shown is whole" has_only_whole_frames

    verify "br_netfilter was never loaded" test ! -e /proc/sys/net/bridge
}

if in_guest; then report check "$@"; fi
choose_airmend "$@"
mkdir -p "$cache"
ffmpeg -v error -y -f lavfi -i testsrc2=size=320x240 -frames:v 60 -c:v libx264 -b:v 400k \
    -x264-params keyint=30:scenecut=0:bframes=0:repeat-headers=1 "$cache/clip.mp4"
boot_on_host "$here/bridge.sh" "$airmend" "$cache/clip.mp4"
