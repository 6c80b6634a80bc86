#!/bin/bash
# Records a scratch copy of a real tree, edits it, deletes it and brings it back. Takes the everfs binary.
set -euo pipefail
[[ -x ${1:-} ]] || { echo "usage: $0 EVERFS" >&2; exit 2; }
PATH=$(dirname "$(realpath "$1")"):$PATH
scratch=$(mktemp -d -t everfs-demo-XXXXXX)
export XDG_DATA_HOME=$scratch/data XDG_RUNTIME_DIR=$scratch/run
clean_up() {
    cd /
    if grep -qF " $scratch/project " /proc/self/mountinfo; then timeout 120 everfs unmount "$scratch/project"; fi
    rm -rf --one-file-system "$scratch"
}
trap clean_up EXIT

step() {
    printf '\n$ %s\n' "$1"
    timeout 300 bash -ec "$1"
}

mkdir -m 700 "$XDG_RUNTIME_DIR"
"$(dirname "$0")/real-tree.sh" "$scratch/project" 1000
cd "$scratch"
echo "A scratch project of $(find project -type f | wc -l) files is in $scratch/project."
step 'everfs mount project'
cd project
step 'echo "first thought" > notes.txt'
step 'sed -i s/first/second/ notes.txt'
step 'everfs log notes.txt'
step 'everfs mark before-the-accident'
timeout 300 cp -a . "$scratch/copy"
step 'rm -rf ./*; ls | wc -l'
step 'everfs restore --at before-the-accident | tail -n 3'
step 'cat notes.txt'
step 'diff -r . ../copy'
echo "All $(timeout 300 find . -type f | wc -l) files are back, byte for byte."
