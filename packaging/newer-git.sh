#!/bin/bash
# Builds Debian 13's Git under PREFIX, for local repositories only. The tests make reftable
# repositories, which Debian 12's Git cannot.
set -euo pipefail
(($# == 1)) || { echo "usage: $0 PREFIX" >&2; exit 2; }
prefix=$(realpath -m "$1")
source=$(mktemp -d)
trap 'rm -rf "$source"' EXIT
"$(dirname "$0")/git-source.sh" trixie "$source"
MAKEFLAGS='' make -C "$source" -s -j"$(nproc)" prefix="$prefix" CFLAGS=-O1 \
    NO_CURL=1 NO_EXPAT=1 NO_GETTEXT=1 NO_OPENSSL=1 NO_PERL=1 NO_TCLTK=1 install >/dev/null
