#!/usr/bin/env bash
# Checks that programs written against the last release still compile. It needs cargo-semver-checks.
set -euo pipefail
cd "$(dirname "$0")/.."

release=${AIRMEND_RELEASE:-$(tools/build-release.sh)}
work=$PWD/target/api
libraries=(airmend-gf airmend-media airmend-core airmend-sim airmend-linux)

# A package of the release's examples and tests, which depends on today's crates.
write_manifest() {
    local library file
    cat <<-END
		[workspace]
		[package]
		name = "released-programs"
		edition = "2024"
		[lints.rust]
		deprecated = "allow"
		[dependencies]
		allocation-counter = "0.8"
		etherparse = "0.21"
		proptest = { version = "1", default-features = false, features = ["std"] }
		rand = { version = "0.9", default-features = false }
		rand_pcg = "0.9"
		tempfile = "3"
		xxhash-rust = { version = "0.8", features = ["xxh3"] }
	END
    for library in "${libraries[@]}"; do
        echo "$library.path = '$PWD/crates/$library'"
    done
    for library in "${libraries[@]}"; do
        for file in "$release/source/crates/$library"/{examples/*.rs,tests/*.rs,tests/*/main.rs}; do
            [[ -f $file ]] || continue
            printf "[[test]]\nname = '%s'\npath = '%s'\n" "$library-$(basename "${file%/main.rs}" .rs)" "$file"
        done
    done
}

# Describes the libraries of workspace $1 in $2/doc. Left to itself, cargo-semver-checks would build the
# dependencies ten times over, at versions other than the locked ones.
describe() {
    RUSTC_BOOTSTRAP=1 \
        RUSTDOCFLAGS="-Z unstable-options --output-format json --document-private-items --document-hidden-items --cap-lints allow" \
        cargo doc --quiet --locked --no-deps --lib "${libraries[@]/#/--package=}" --manifest-path "$1/Cargo.toml" --target-dir "$2"
}

mkdir -p "$work/programs"
write_manifest >"$work/programs/Cargo.toml"
cp Cargo.lock "$work/programs"
RUSTC_BOOTSTRAP=1 cargo check --quiet --tests --manifest-path "$work/programs/Cargo.toml" --target-dir "$work/build"

describe "$release/source" "$release/api"
describe . "$work/build"
status=0
for library in "${libraries[@]}"; do
    echo "$library:" >&2
    # As for a minor release: additions and deprecations pass, and removals fail.
    cargo semver-checks --release-type minor \
        --baseline-rustdoc "$release/api/doc/${library//-/_}.json" \
        --current-rustdoc "$work/build/doc/${library//-/_}.json" || status=1
done
exit "$status"
