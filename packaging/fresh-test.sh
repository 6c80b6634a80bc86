#!/bin/bash
# Runs the README's two commands on the last commit, in a container made from a bare root filesystem.
set -euo pipefail
[[ -f ${1:-} ]] || { echo "usage: $0 ROOTFS.tar [DOCKER RUN OPTION...]" >&2; exit 2; }
docker import "$1" everfs-bare >/dev/null
git -C "$(dirname "$0")/.." archive HEAD |
    docker run --rm -i --init --device /dev/fuse --cap-add SYS_ADMIN --security-opt apparmor=unconfined \
        -v /tmp -v /everfs -w /everfs "${@:2}" everfs-bare bash -ec 'tar -x; make demo; make test'
