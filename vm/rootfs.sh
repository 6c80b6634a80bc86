#!/bin/bash
# Writes a minimal Debian root filesystem, with the packages named, as the tar file OUT. Needs root.
set -euo pipefail
(($# >= 1)) || { echo "usage: $0 OUT [PACKAGE...]" >&2; exit 2; }
out=$1
shift
suite=$(sed -n 's/^VERSION_CODENAME=//p' /etc/os-release)
# shellcheck disable=SC2016 # apt expands these
sources=$(apt-get indextargets --format 'deb $(REPO_URI) $(RELEASE) $(COMPONENT)' 'Origin: Debian' 'Component: main' |
    grep -v backports | sort -u) || { echo "apt knows no Debian mirror; use Debian and run apt-get update" >&2; exit 1; }
mkdir -p "$(dirname "$out")"
mmdebstrap --quiet --variant=minbase --format=tar ${1:+"--include=$*"} --aptopt='Acquire::Retries "5"' \
    --dpkgopt='path-exclude=/usr/share/doc/*' --dpkgopt='path-exclude=/usr/share/locale/*' \
    "$suite" "$out.part" - <<<"$sources"
mv "$out.part" "$out"
