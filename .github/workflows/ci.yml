name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  check:
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    container:
      # Debian 12, as .ci/run expects. The tests make network namespaces, which takes privileges and IPv6.
      image: rust:1.95-bookworm
      options: --privileged --sysctl net.ipv6.conf.all.disable_ipv6=0
    env:
      XDG_CACHE_HOME: /var/cache
    steps:
      - uses: actions/checkout@v4
        with:
          # The last release is built from history.
          fetch-depth: 0
      - uses: actions/cache@v4
        with:
          path: /var/cache/airmend-ci
          key: tools-${{ hashFiles('.ci/install') }}
      - run: git config --global --add safe.directory "$GITHUB_WORKSPACE"
      - run: rustup component add clippy rustfmt rust-src
      - run: .ci/run
