#!/usr/bin/env bash
# Lints and tests the GStreamer elements. It needs GStreamer's headers, and its good, bad, ugly and libav plug-ins.
set -euo pipefail
cd "$(dirname "$0")/../gstreamer"

cargo fmt --check
cargo clippy --locked --all-targets -- -D warnings
cargo test --locked
