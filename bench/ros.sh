#!/usr/bin/env bash
# Usage: sudo bench/ros.sh [AIRMEND]
# Sends best-effort samples with Cyclone DDS's ddsperf over a link that loses 5% of its packets each way, with agents and without.
set -euo pipefail
airmend=$(realpath "${1:-$(dirname "$0")/../target/release/airmend}")
robot=airmend$$-robot console=airmend$$-console
work=$(mktemp -d)
export CYCLONEDDS_URI='<Internal><SocketReceiveBufferSize max="8MB"/></Internal>'

clean_up() {
    # ddsperf does not end on SIGTERM once it has lost its peer.
    # shellcheck disable=SC2046 # one word for each job
    kill -KILL $(jobs -p) 2>/dev/null || true
    wait 2>/dev/null
    for host in $robot $console; do ip netns delete "$host" 2>/dev/null || true; done
    rm -f "$work/protect" "$work/repair"
}
trap 'clean_up; rm -rf "$work"' EXIT

# The samples that have come, and those that were lost, as ddsperf last printed them.
counts() { awk '$5 == "total" { line = $6 " " $8 } END { print line }' "$work/samples"; }

trial() { # SIZE HERTZ HAS_AGENTS
    local number=0 host came_before lost_before came
    ip netns add $robot; ip netns add $console
    ip -n $robot link add air type veth peer name air netns $console
    for host in $robot $console; do
        ip -n "$host" address add 10.0.0.$((++number))/24 dev air
        ip -n "$host" link set air up
    done
    if $3; then
        ip netns exec $robot "$airmend" protect -qq --iface air --flow rtps --control "$work/protect" >/dev/null &
        ip netns exec $console "$airmend" repair -qq --iface air --control "$work/repair" >/dev/null &
    fi
    ip netns exec $console ddsperf -u -k all -D 60 sub >"$work/samples" &
    ip netns exec $robot ddsperf -u -D 60 pub "$2Hz" size "$1" >/dev/null &
    sleep 2.5
    for host in $robot $console; do
        ip netns exec "$host" nft 'table netdev air { chain lose { type filter hook ingress device air priority 0;
            numgen random mod 20 == 0 drop; }; }'
    done
    sleep 1
    read -r came_before lost_before < <(counts)
    sleep "$seconds"
    read -r came lost < <(counts)
    printf '| %s at %s Hz | %s | %s | %s | ' "$1" "$2" "$3" $((came - came_before)) $((lost - lost_before))
    if $3; then
        "$airmend" status --json --control "$work/protect" | awk '/"overhead": *[0-9]/ && !done++ { printf "%.1f%%", 100 * $2 }'
    fi
    echo ' |'
    clean_up
}

seconds=${SECONDS_EACH:-20}
echo "| Samples, for $seconds s | Agents | Came | Known to be lost | Extra bytes |"
for samples in '14000 100' '64kB 30' '1MB 10'; do
    # shellcheck disable=SC2086 # a size and a rate
    for has_agents in false true; do trial $samples $has_agents; done
done
