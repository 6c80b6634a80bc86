#!/bin/bash
# Installs what the named groups of make targets need on Debian, and does nothing when all is there.
set -euo pipefail
cd "$(dirname "$0")/.."
tools=${EVERFS_TOOLS:-$HOME/.cache/everfs-tools}
export PATH=$tools/bin:${CARGO_HOME:-$HOME/.cargo}/bin:$PATH

die() { echo "setup: $*" >&2; exit 1; }

apt_get() {
    packaging/as-root.sh env DEBIAN_FRONTEND=noninteractive \
        apt-get -qq -y -o Acquire::Retries=5 -o DPkg::Lock::Timeout=600 -o Dpkg::Use-Pty=0 "$@" </dev/null >/dev/null
}

updated=
packages() {
    command -v dpkg-query >/dev/null || { echo "setup: this is not Debian; install the likes of: $*" >&2; return; }
    local name missing=()
    for name; do
        [[ $(dpkg-query -Wf '${db:Status-Status}' "$name" 2>/dev/null) == installed ]] || missing+=("$name")
    done
    ((${#missing[@]})) || return 0
    echo "setup: installing ${missing[*]}"
    # One unreachable source fails the update, yet need not matter to the install.
    [[ $updated ]] || apt_get update || true
    updated=yes
    apt_get install --no-install-recommends "${missing[@]}"
}

# The mirror and the kernels are looked up in apt's lists, which images often come without.
apt_lists() { [[ $(apt-get indextargets) ]] || apt_get update; }

rust() {
    local want have
    want=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' Cargo.toml)
    have=$(rustc --version 2>/dev/null | cut -d' ' -f2) || true
    if [[ $have ]] && command -v cargo >/dev/null && printf '%s\n' "$want" "$have" | sort -CV; then return; fi
    echo "setup: installing Rust $want (found: ${have:-none})"
    if command -v rustup >/dev/null; then
        rustup toolchain install "$want" --profile minimal
        # Other projects keep the user's default toolchain.
        rustup override set "$want"
    else
        packages curl ca-certificates
        curl --proto '=https' -fsS https://sh.rustup.rs |
            sh -s -- -y --no-modify-path --profile minimal --default-toolchain "$want" ||
            die "cannot install Rust; put Rust $want or newer on the PATH and try again"
    fi
    hash -r
}

crate() {
    local name=$1 version=$2
    shift 2
    [[ -x $tools/bin/$name ]] && return
    echo "setup: building $name $version into $tools/bin"
    CARGO_PROFILE_DEV_DEBUG=0 cargo install --quiet --locked --root "$tools" "$name" --version "$version" "$@"
}

# conda_program PROGRAM PACKAGE: for what Debian does not have.
conda_program() {
    command -v "$1" >/dev/null && return
    command -v micromamba >/dev/null || die "this needs $2: put '$1' on the PATH," \
        "or install micromamba (https://mamba.readthedocs.io), with which it is fetched from conda-forge"
    echo "setup: installing $2 into $tools/$1"
    local attempt
    for attempt in 1 2 3; do
        rm -rf "${tools:?}/$1"
        micromamba create --yes --quiet --prefix "$tools/$1" --override-channels --channel conda-forge "$2" && break
        ((attempt < 3)) || die "cannot install $2 from conda-forge"
    done
    mkdir -p "$tools/bin"
    ln -sf "../$1/bin/$1" "$tools/bin/$1"
}

group() {
    case $1 in
    build)
        packages build-essential pkg-config ca-certificates fuse3 git
        rust
        ;;
    pijul)
        packages libsodium-dev libssl-dev
        crate pijul 1.0.0-beta.26 --debug
        ;;
    git)
        git --version | cut -d' ' -f3 | sed '1i 2.45' | sort -CV && return
        packages xz-utils zlib1g-dev
        apt_lists
        echo "setup: building a Git that knows reftable into $tools/bin"
        packaging/newer-git.sh "$tools"
        hash -r
        ;;
    mcp)
        [[ -x $tools/bin/python-with-mcp ]] && return
        packages python3 python3-venv
        echo "setup: installing the official MCP client into $tools/mcp"
        /usr/bin/python3 -m venv --clear "$tools/mcp"
        "$tools/mcp/bin/pip" install --quiet --disable-pip-version-check mcp==2.4.1
        mkdir -p "$tools/bin"
        printf '#!/bin/bash\nexec %q "$@"\n' "$tools/mcp/bin/python" >"$tools/bin/python-with-mcp"
        chmod +x "$tools/bin/python-with-mcp"
        ;;
    test)
        group build
        packages acl attr btrfs-progs libacl1-dev less libfaketime patch procps python3 rsync sqlite3 tmux util-linux vim
        packages fish zsh
        packages git-crypt git-lfs python3-pip python3-pytest python3-setuptools python3-venv python3-wheel
        packages bindfs e2fsprogs exfat-fuse exfatprogs xfsprogs
        packages age jq strace zstd
        group git
        group pijul
        group mcp
        crate fsx 0.3.2
        crate pjdfstest 0.2.2 --debug
        ;;
    backup)
        packages curl openssl
        conda_program minio minio-server
        ;;
    restic) packages restic ;;
    suites)
        packages stress-ng xz-utils zlib1g-dev
        [[ -e $tools/git-tests/built ]] && return
        apt_lists
        echo "setup: building Git for its tests in $tools/git-tests"
        packaging/git-source.sh bookworm "$tools/git-tests"
        MAKEFLAGS='' make -C "$tools/git-tests" -s -j"$(nproc)" CFLAGS=-O0 \
            NO_CURL=1 NO_EXPAT=1 NO_GETTEXT=1 NO_OPENSSL=1 NO_PERL=1 NO_TCLTK=1 >/dev/null
        touch "$tools/git-tests/built"
        ;;
    day) packages inotify-tools python3-venv ;;
    actionlint) conda_program actionlint actionlint ;;
    lint)
        group build
        packages shellcheck
        { cargo clippy --version && cargo fmt --version; } &>/dev/null || rustup component add clippy rustfmt
        ;;
    rootfs)
        packages mmdebstrap
        apt_lists
        ;;
    vm)
        group rootfs
        packages busybox-static cpio e2fsprogs kmod xz-utils
        if ! command -v qemu-system-x86_64 >/dev/null && ! packages qemu-system-x86; then
            echo "setup: QEMU conflicts with a backported qemu-utils; taking both from this release"
            apt_get install --no-install-recommends --allow-downgrades qemu-system-x86 \
                "qemu-utils/$(sed -n 's/^VERSION_CODENAME=//p' /etc/os-release)"
        fi
        ;;
    docker)
        command -v docker >/dev/null || packages docker.io
        docker compose version &>/dev/null || command -v docker-compose >/dev/null || packages docker-compose
        docker info &>/dev/null || die "cannot reach the Docker engine; start it, and be root or in the docker group"
        ;;
    bench) packages bindfs fuse-overlayfs git-lfs libfaketime procps sqlite3 stress-ng time ;;
    deb) packages dpkg-dev ;;
    *) die "unknown group '$1'; choose from build, git, pijul, mcp, test, suites, day, actionlint, backup, restic, lint, rootfs, vm, docker, bench, deb" ;;
    esac
}

(($#)) || die "usage: $0 GROUP..."
for name; do group "$name"; done
