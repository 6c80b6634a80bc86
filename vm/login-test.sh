#!/bin/bash
# Boots a guest with systemd as process 1, in which an ordinary user enables a directory. After a reboot and a login,
# an edit must be in history. The guest's side is login-guest.sh.
set -euo pipefail
(($# == 4)) || { echo "usage: $0 EVERFS DISK KERNEL_DIR RESULTS_DIR" >&2; exit 2; }
everfs=$1
disk=$2
kernel=$3
results=$4
work=$(mktemp -d -t everfs-vm-XXXXXX)
trap 'rm -rf "$work"' EXIT
mkdir -p "$results" "$work/files"
strip -o "$work/files/everfs" "$everfs"
install -m755 "$(dirname "$0")/login-guest.sh" "$work/files/guest.sh"
mke2fs -q -t ext4 -d "$work/files" "$work/job.img" 512M >/dev/null

# Always emulated: KVM hangs under some hypervisors, and this guest has little to compute. What it writes to the
# snapshot outlives its reboot.
timeout 1200 qemu-system-x86_64 -accel tcg -cpu Westmere -smp 1 -m 1G -nodefaults -display none -nic none \
    -drive "file=${disk//,/,,},if=virtio,format=raw,snapshot=on" \
    -drive "file=${work//,/,,}/job.img,if=virtio,format=raw,cache=unsafe" \
    -serial "file:$results/console.log" -serial stdio -kernel "$kernel/vmlinuz" -initrd "$kernel/initramfs" \
    -append "console=ttyS0 loglevel=5 panic=0 no_timer_check mitigations=off norandmaps cryptomgr.notests -- boot" \
    </dev/null | tee "$results/session.log" | grep --line-buffered -aE '^(ok|FAILED)' || true
if ! grep -aq '^ok: all' "$results/session.log"; then
    echo "the guest did not pass; see session.log and console.log in $results" >&2
    exit 1
fi
