#!/usr/bin/env bash
# Prints what ns-3 gives for the scenarios that the simulator is checked against. It needs g++, libns3-dev and
# libgsl-dev. Arguments go to the program, as in --scenario=retries or --RngRun=2.
set -euo pipefail
cd "$(dirname "$0")/.."

program=target/ns3-cell
mkdir -p target
if [[ ! $program -nt bench/ns3-cell.cc ]]; then
    c++ -std=c++17 -O1 -Wall -Wextra -o "$program" bench/ns3-cell.cc \
        -lns3-{applications,core,internet,mobility,network,propagation,traffic-control,wifi}
fi
exec "$program" "$@"
