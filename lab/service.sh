#!/usr/bin/env bash
# Usage: lab/service.sh [AIRMEND]
# Runs the Debian package's service under systemd in a guest, as its own user. Without AIRMEND it builds one.
# shellcheck disable=SC2317 # functions are called by name
# shellcheck source=lab/guest.sh
. "$(dirname "$(readlink -f "$0")")/guest.sh"

# Installs as the package does. systemd sees only the units here, so none of the host's services start.
start_systemd() { # AIRMEND
    local units=/run/units
    install "$1" /usr/bin/airmend
    sh "$here/../packaging/deb/postinst.sh" configure
    mkdir -p /etc/airmend $units
    printf '%s\n' '[[repair]]' 'iface = "wlan1"' 'latency = "2s"' \
        '[[protect]]' 'listen = "10.0.0.2:5000"' 'to = "player.test:5002"' >/etc/airmend/airmend.toml
    rm -f /etc/{hosts,resolv.conf,machine-id} /.dockerenv
    echo '127.0.0.1 localhost' >/etc/hosts; echo 'hosts: files' >/etc/nsswitch.conf
    cp "$here/../packaging/deb/airmend.service" $units
    cp /lib/systemd/system/{systemd-journald.{service,socket},{sysinit,basic,network-online}.target} $units
    printf '%s\n' '[Unit]' 'Wants=airmend.service systemd-journald.service' 'After=airmend.service' \
        '[Service]' "ExecStart='$here/service.sh'" >$units/lab.service
    SYSTEMD_UNIT_PATH=$units exec /lib/systemd/systemd --unit=lab.service
}

property() { systemctl show --value -p "$1" airmend; }
has_said() { journalctl "_SYSTEMD_INVOCATION_ID=$(property InvocationID)" | grep -F "$1"; }
is_bound() { ss -Hlun "sport = $1" | grep .; }
has_nft_rules() { nft list table inet airmend-in-wlan1 | grep queue; }
has_iptables_rules() { iptables -t raw -S airmend-in-wlan1 | grep NFQUEUE; }
has_restarted() { [ "$(property NRestarts)" = "$1" ] && has_said ', within '; }
not() { ! "$@"; }

# The queue's counter of packets grows only if the rules lead there and the agent holds it.
diverts() {
    ip netns exec ap bash -c 'printf "\x80\x60%0100d" 0 >/dev/udp/10.0.0.2/5004'
    awk '$8 > 0 { found = 1 } END { exit !found }' /proc/net/netfilter/nfnetlink_queue
}

check() {
    local process
    trap '[ $? = 0 ] || journalctl --no-pager -n 60 -u airmend' EXIT
    expect "it starts before the network" has_said 'wlan1'
    process=$(property MainPID)
    expect "it runs as airmend" test "$(stat -c %U "/proc/$process")" = airmend

    ip netns add ap
    ip link add wlan1 up type veth peer name wlan0 netns ap
    ip address add 10.0.0.2/24 dev wlan1
    ip -n ap address add 10.0.0.1/24 dev wlan0; ip -n ap link set wlan0 up
    echo '10.0.0.1 player.test' >>/etc/hosts
    expect "it installs rules with nft once the interface is there" has_nft_rules
    expect "video reaches its queue" diverts
    expect "the relay starts once its address and name are there" has_said '10.0.0.1:5002 with'
    expect "root can ask for its status" airmend status

    printf '%s\n' '[[repair]]' 'listen = ":6000"' 'to = "127.0.0.1:6002"' >>/etc/airmend/airmend.toml
    systemctl reload airmend
    expect "a reload starts a new agent" is_bound 6000
    echo 'nonsense' >>/etc/airmend/airmend.toml
    expect "a reload of a bad file fails" not systemctl reload airmend
    sed -i '$d' /etc/airmend/airmend.toml
    expect "one process has done all this" test "$(property MainPID)" = "$process"

    kill -9 "$process"
    expect "it is restarted after kill -9" has_restarted 1
    expect "video reaches its queue again" diverts
    systemctl stop airmend
    expect "it stops cleanly" test "$(property Result)" = success
    expect "it leaves no rules" not has_nft_rules

    # The legacy iptables takes a lock in /run, which the service may not write to by default.
    rm /usr/sbin/nft
    for variant in nft legacy; do
        for name in ip{,6}tables{,-restore,-save}; do ln -sf "xtables-$variant-multi" "/usr/sbin/$name"; done
        systemctl start airmend
        expect "without nft, it installs rules with iptables-$variant" has_iptables_rules
        expect "video reaches its queue" diverts
        systemctl stop airmend
        expect "it leaves no rules" not has_iptables_rules
    done
}

if in_guest; then
    [ $$ != 1 ] || start_systemd "$1"
    report check
fi
choose_airmend "$@"
[ -x /lib/systemd/systemd ] || die "it needs systemd's files; run: apt install systemd"
boot_on_host "$here/service.sh" "$airmend"
