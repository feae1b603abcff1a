#!/bin/sh
# Runs in the guest. The access point is wlan0, and the station is wlan1 in the namespace sta.
set -eu
station=10.0.0.2 group=239.0.0.1 failures=0

# check WHAT VALUE LEAST BELOW
check() {
    verdict=ok
    awk -v value="$2" "BEGIN { exit !(value ~ /^[0-9.]+\$/ && value >= $3 && value < $4) }" ||
        verdict=FAILED failures=$((failures + 1))
    printf '%-6s  %-54s %.6s  (%s to %s)\n' $verdict "$1" "$2" "$3" "$4"
}

wait_until_ready() {
    timeout 30 sh -c "until grep -q ', within ' $1; do sleep 0.1; done" || { cat "$1"; exit 1; }
}

# with_agents POLICY ADDRESS SECONDS: sets lost, and leaves protect's last status in status.json.
with_agents() {
    airmend protect --iface wlan0 --policy "$1" --control protect.sock >/dev/null 2>protect.log &
    protect=$!
    ip netns exec sta airmend repair --iface wlan1 --control repair.sock >/dev/null 2>repair.log &
    repair=$!
    wait_until_ready protect.log
    wait_until_ready repair.log
    lost=$(medium stream "$2" "$3")
    airmend status --json --control protect.sock >status.json
    kill $protect $repair
    wait $protect
    wait $repair
    rm protect.log repair.log
}

status() { sed -n "s/.*\"$1\": *\([^,}]*\).*/\1/p" status.json; }
note_overhead() { printf '%-6s  %-54s %.6s\n' '' '  its overhead' "$(status overhead)"; }

for loss in 0.3 0.6 0.8; do
    medium loss $loss
    with_agents auto $station 4
    check "loss $loss per attempt: the agent's estimate" "$(status attempt_loss)" \
        "$(awk "BEGIN { print $loss - 0.05 }")" "$(awk "BEGIN { print $loss + 0.05 }")"
done

medium loss 0.8
check 'loss 0.8 per attempt: lost without agents' "$(medium stream $station 8)" 0.05 0.2
with_agents ered $station 20
check 'loss 0.8 per attempt: lost with ered' "$lost" 0 0.005
note_overhead

medium loss 0.1
check 'multicast, loss 0.1: lost without agents' "$(medium stream $group 8)" 0.05 0.2
with_agents auto $group 20
check 'multicast, loss 0.1: lost with auto' "$lost" 0 0.005
note_overhead

[ $failures = 0 ]
