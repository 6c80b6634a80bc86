#!/bin/bash
# Makes the image NAME, a stand-in for the public Rust image that needs no network: the root filesystem in the tar
# file ROOTFS, with this machine's toolchain, its downloaded crates and its pijul program.
#
# With EVERFS_DEPENDENCIES, a directory such as target/debug, it also has the dependencies that are compiled there.
set -euo pipefail
(($# == 2)) || { echo "usage: $0 ROOTFS NAME" >&2; exit 2; }
cargo_home=${CARGO_HOME:-$HOME/.cargo}
sysroot=$(rustc --print sysroot)
pijul=$(command -v pijul)
cargo fetch --locked --quiet
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cp "$1" "$work/image.tar"
add() { tar --append --file "$work/image.tar" --owner 0 --group 0 --format posix "$@"; }

# At the same paths, by which Cargo knows what it has compiled.
add -C / --exclude "${sysroot#/}/share" "${sysroot#/}" "${cargo_home#/}/registry"
# It may name a mirror, under which the crates are filed.
[[ ! -e $cargo_home/config.toml ]] || add -C / "${cargo_home#/}/config.toml"
add -C "$(dirname "$pijul")" --transform 's|^|opt/tools/bin/|' pijul
if [[ ${EVERFS_DEPENDENCIES:-} ]]; then
    # Nothing of everfs itself, and none of its test programs.
    (cd "$EVERFS_DEPENDENCIES" && find .fingerprint build deps -mindepth 1 -maxdepth 1 ! -name '*everfs*' \
        ! \( -path 'deps/*' ! -name 'lib*' ! -name '*.d' \)) >"$work/compiled"
    add -C "$EVERFS_DEPENDENCIES" --transform 's|^|src/target/debug/|S' --files-from "$work/compiled"
fi
docker import --change "ENV PATH=$sysroot/bin:/usr/sbin:/usr/bin CARGO_HOME=$cargo_home CARGO_NET_OFFLINE=true" \
    "$work/image.tar" "$2"
