#!/bin/bash
# Runs in the guest as process 1. Takes `root` or `user`, then the harness's arguments. The second serial port
# carries the harness's output and exit status to the host.
set -eu
export PATH=/mnt/bin:/usr/sbin:/usr/bin HOME=/mnt/tmp TMPDIR=/mnt/tmp
mount -t proc proc /proc
mount -t sysfs sys /sys
ln -s /proc/self/fd /dev/fd
for stream in 0:stdin 1:stdout 2:stderr; do ln -s "/proc/self/fd/${stream%:*}" "/dev/${stream#*:}"; done
# fusermount3 needs both.
ln -sf /proc/self/mounts /etc/mtab
chmod 666 /dev/fuse
cd /mnt
install -d -m 1777 tmp results

as=()
if [[ $1 == user ]]; then
    useradd --uid 1000 tester
    as=(setpriv --reuid tester --regid tester --init-groups)
fi
exec 3<>/dev/ttyS1
stty raw -echo 115200 <&3
status=0
"${as[@]}" everfs-harness "${@:2}" </dev/null >&3 2>&3 3>&- || status=$?
sync
echo "guest exit $status" >&3
# Changing the settings waits until the port has sent everything.
stty raw <&3
echo o >/proc/sysrq-trigger
sleep 60
