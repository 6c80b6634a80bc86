#!/bin/bash
# Packs an everfs binary, its man pages, its completions and the systemd user unit as a Debian package.
set -euo pipefail
[[ -x ${1:-} && $# == 2 ]] || { echo "usage: $0 EVERFS OUT.deb" >&2; exit 2; }
here=$(dirname "$(realpath "$0")")
mkdir -p "$(dirname "$2")"
binary=$(realpath "$1") out=$(realpath "$2")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
umask 022
cd "$work"
mkdir -p generated debian root/DEBIAN
"$binary" generate generated
gzip -9n generated/man/*.1

share=root/usr/share
install -Ds "$binary" root/usr/bin/everfs
install -Dm644 -t $share/man/man1 generated/man/*.1.gz
install -Dm644 generated/completions/everfs.bash $share/bash-completion/completions/everfs
install -Dm644 -t $share/zsh/vendor-completions generated/completions/_everfs
install -Dm644 -t $share/fish/vendor_completions.d generated/completions/everfs.fish
install -Dm644 -t root/usr/lib/systemd/user "$here/everfs@.service"
install -Dm644 -t $share/doc/everfs "$here/../README.md"
install -Dm644 -t $share/doc/everfs/docs "$here"/../docs/*.*
cat >$share/doc/everfs/copyright <<'END'
everfs is free software under the GNU General Public License, version 2 or, at your option, any later version.
The text is in /usr/share/common-licenses/GPL-2.
END

# dpkg-shlibdeps insists on this file, and needs nothing from it.
touch debian/control
libraries=$(dpkg-shlibdeps -O root/usr/bin/everfs)
version=$("$binary" --version)
cat >root/DEBIAN/control <<END
Package: everfs
Version: ${version##* }
Architecture: $(dpkg --print-architecture)
Maintainer: ${DEB_MAINTAINER:-The everfs project}
Installed-Size: $(du -sk root/usr | cut -f1)
Depends: fuse3, ${libraries#shlibs:Depends=}
Recommends: git
Section: utils
Priority: optional
Description: filesystem that records every change to a directory
 Any moment can be read, restored or undone, and the history is a Pijul
 repository. It also mounts Git commits and writable workspaces.
END
dpkg-deb --root-owner-group --build root "$out"
