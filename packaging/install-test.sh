#!/bin/bash
# Installs everfs outside the checkout in each of the three ways, and uses it. The .deb goes into a container.
set -euo pipefail
[[ -f ${1:-} && $# == 2 ]] || { echo "usage: $0 PACKAGE.deb IMAGE" >&2; exit 2; }
deb=$(realpath "$1")
cd "$(dirname "$0")/.."
work=$(mktemp -d -t everfs-install-XXXXXX)
trap 'rm -rf "$work"' EXIT

echo "=== from the .deb"
docker run --rm --device /dev/fuse --cap-add SYS_ADMIN --security-opt apparmor=unconfined --network none \
    --cgroupns private -v "$PWD/packaging/unit-test.sh:/unit-test.sh:ro" \
    -v "$deb:/everfs.deb:ro" -v "$PWD/packaging/smoke.sh:/smoke.sh:ro" -v /tmp "$2" bash -ec '
    dpkg -i /everfs.deb
    zcat /usr/share/man/man1/everfs-restore.1.gz | grep "^\.TH"
    . /usr/share/bash-completion/completions/everfs && complete -p everfs
    ls /usr/share/zsh/vendor-completions/_everfs /usr/share/fish/vendor_completions.d/everfs.fish
    /smoke.sh /usr/bin/everfs
    /unit-test.sh'

# Sharing the checkout's build directory spares compiling the dependencies twice more.
CARGO_BUILD_BUILD_DIR=$(cargo metadata --no-deps --format-version 1 | grep -oP '"build_directory":"\K[^"]*')
export CARGO_BUILD_BUILD_DIR
# Optimising everfs itself would take minutes each time, and shows nothing about installing.
install=(cargo install --locked --config profile.release.package.everfs.opt-level=0)

echo "=== from a packaged crate"
cargo package --quiet --locked --no-verify --allow-dirty --package everfs --target-dir "$work/target"
tar -xf "$work"/target/package/everfs-*.crate -C "$work"
"${install[@]}" --path "$work"/everfs-*/ --root "$work/crate"
packaging/smoke.sh "$work/crate/bin/everfs"

echo "=== from a git URL"
"${install[@]}" --git "file://$PWD" --rev "$(git rev-parse HEAD)" --root "$work/git" everfs
packaging/smoke.sh "$work/git/bin/everfs"
