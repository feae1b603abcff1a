#!/bin/sh
# The guest's first process. ttyS0 is the console, ttyS1 the checks' output, ttyS2 their exit status.
export PATH=/usr/local/bin:/bin:/sbin

trap 'poweroff -f' EXIT
set -e
mount -t proc proc /proc; mount -t sysfs sys /sys; mount -t devtmpfs dev /dev
mount -t debugfs debug /sys/kernel/debug; ln -s /proc/self/fd /dev/fd
modprobe mac80211_hwsim radios=2
medium serve
ip netns add sta
iw phy phy1 set netns name sta
sysctl -qw net.ipv6.conf.wlan0.disable_ipv6=1
ip netns exec sta sysctl -qw net.ipv6.conf.wlan1.disable_ipv6=1

key=$(printf %064d 1)
printf '%s\n' interface=wlan0 ssid=lab hw_mode=g channel=1 wmm_enabled=1 \
    wpa=2 rsn_pairwise=CCMP "wpa_psk=$key" >/etc/hostapd.conf
printf '%s\n' 'network={' 'ssid="lab"' scan_freq=2412 "psk=$key" '}' >/etc/wpa_supplicant.conf
hostapd -B -P /run/hostapd.pid /etc/hostapd.conf
ip netns exec sta wpa_supplicant -B -P /run/wpa_supplicant.pid -i wlan1 -c /etc/wpa_supplicant.conf
timeout 60 /bin/sh -c 'until iw dev wlan0 station dump | grep -q "authorized:.*yes"; do sleep 0.2; done'

# Fixed neighbours, because ARP's broadcasts get only one attempt.
configure() {
    printf '%s\n' 'link set lo up' "address add $2/24 dev $1" "route add 224.0.0.0/4 dev $1" \
        "neighbour replace $3 lladdr $4 dev $1"
}
configure wlan0 10.0.0.1 10.0.0.2 02:00:00:00:01:00 | ip -batch -
configure wlan1 10.0.0.2 10.0.0.1 02:00:00:00:00:00 | ip -n sta -batch -

set +e
cd /tmp; exec 3>/dev/ttyS1; stty raw <&3
/check.sh </dev/null >&3 2>&3
status=$?
stty raw <&3 # waits for the output to drain
echo $status >/dev/ttyS2
