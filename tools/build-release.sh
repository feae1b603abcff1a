#!/usr/bin/env bash
# Builds the last release from git history, once, and prints its folder. The folder holds `airmend` and `source/`.
#
#     AIRMEND_RELEASE=$(tools/build-release.sh) cargo test -p airmend release::
set -euo pipefail
cd "$(dirname "$0")/.."

commit=6054ab1
folder=$PWD/target/release-$commit

if [[ ! -x $folder/airmend ]]; then
    if ! git cat-file -e "$commit^{commit}" 2>/dev/null; then
        echo "the release, commit $commit, is not in this clone; run: git fetch --unshallow" >&2
        exit 1
    fi
    mkdir -p "$folder/source"
    git archive "$commit" | tar -x -C "$folder/source"
    # The tests give it only a few hundred packets a second, so it is built for a short build.
    cargo build --quiet --locked -p airmend --manifest-path "$folder/source/Cargo.toml" --target-dir "$folder/build" \
        --config profile.dev.opt-level=0 --config profile.dev.debug=false --config build.incremental=false
    mv "$folder/build/debug/airmend" "$folder/airmend"
    rm -r "$folder/build"
fi
echo "$folder"
