# shellcheck shell=bash
# For the other scripts to source. Sets `root` to the checkout, and LOOPMIX_BINARY to the full path
# of the binary that it named, or else of a release build.

root=$(realpath "$(dirname "${BASH_SOURCE[0]}")/..")
if [[ -z ${LOOPMIX_BINARY:-} ]]; then
    (cd "$root" && cargo build --release --locked --bin loopmix >&2)
    LOOPMIX_BINARY=$(cd "$root" && realpath "${CARGO_TARGET_DIR:-target}/release/loopmix")
fi
LOOPMIX_BINARY=$(realpath -e "$LOOPMIX_BINARY")
export LOOPMIX_BINARY
