#!/bin/busybox sh
# shellcheck shell=dash
# The guest's first process: enters the Debian image and hands its arguments to the job disk's script.
set -e
/bin/busybox --install -s /bin
mount -t devtmpfs dev /dev
for module in /modules/*.ko; do insmod "$module"; done
mount -t ext4 /dev/vda /root
mount -t ext4 /dev/vdb /root/mnt
mount --move /dev /root/dev
exec switch_root /root /bin/bash /mnt/guest.sh "$@"
