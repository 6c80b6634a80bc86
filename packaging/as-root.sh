#!/bin/bash
# Runs a command as root with this user's environment, so that it finds the same tools.
set -euo pipefail
((EUID == 0)) && exec "$@"
command -v sudo >/dev/null || { echo "$1 needs root: install sudo, or run make as root" >&2; exit 1; }
exec sudo -E env "PATH=$PATH:/usr/sbin:/sbin" "HOME=$HOME" "$@"
