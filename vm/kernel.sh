#!/bin/bash
# Puts Debian's kernel VERSION and an initramfs for it into the directory OUT, without installing the kernel.
set -euo pipefail
case ${1:-}/$# in
6.1/2) meta=linux-image-cloud-amd64 ;;
6.12/2) meta=linux-image-6.12-cloud-amd64 ;;
*) echo "usage: $0 6.1|6.12 OUT" >&2; exit 2 ;;
esac
here=$(dirname "$(realpath "$0")")
mkdir -p "$2"
out=$(realpath "$2")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
chmod 777 .

package=$(apt-cache depends "$meta" | awk '/Depends: linux-image/ { print $2; exit }')
[[ $package == linux-image-$1.* ]] || { echo "apt offers no $1 kernel; use Debian 12 and run apt-get update" >&2; exit 1; }
apt-get -qq -o Acquire::Retries=5 download "$package"
dpkg -x ./*.deb kernel
[[ -d kernel/lib ]] || ln -s usr/lib kernel/lib
release=${package#linux-image-}
depmod -b kernel "$release"

mkdir -p initramfs/{bin,dev,modules,root}
cp /bin/busybox initramfs/bin/
cp "$here/init.sh" initramfs/init
# The numbers keep the order of their dependencies.
number=10
for module in $(modprobe -d kernel -S "$release" -a --show-depends virtio_pci virtio_blk ext4 fuse |
    awk '$1 == "insmod" && !seen[$2]++ { print $2 }'); do
    xz -dcf "$module" >"initramfs/modules/$number.ko"
    number=$((number + 1))
done
cp "kernel/boot/vmlinuz-$release" "$out/vmlinuz"
(cd initramfs && find . | cpio --quiet -o -H newc) >"$out/initramfs.part"
mv "$out/initramfs.part" "$out/initramfs"
