#!/bin/bash
# Makes a recorded directory d, a repository r, a workspace w on a commit and a workspace p on a
# moment, and packs them as site.tar.gz. It runs in an empty /srv, with the released everfs.
set -euo pipefail

git init -q -b main --template= r
mkdir r/src
seq 20 >r/src/numbers
echo one >r/README
echo '*.o' >r/.gitignore
git -C r add -A
git -C r commit -qm one
git -C r tag v1

mkdir -p d/docs
echo imported >d/docs/old
seq 9 >d/list
everfs mount d
(
    cd d
    echo one >notes
    seq 3000 >long
    printf '\0\377' >binary
    echo odd >$'not\xffutf8 \n'
    echo hunter2 >secret
    ln -s notes link
    ln notes twin
    everfs mark early
    echo two >>notes
    sed -i s/^1500$/middle/ long
    truncate -s 1M sparse
    chmod 600 notes
    setfattr -n user.note -v value notes
    touch -d '2001-02-03 04:05' binary
    mv docs papers
    rm secret
    everfs run -- sh -c 'sed -i s/1/oops/ list; rm papers/old; echo made >made'
    sed -i s/9/nine/ list
    everfs mark middle
    everfs run -- sh -c 'echo run >contested; exit 3' || true
    echo later >contested
)
everfs workspace p --from d --at early
echo changed >p/notes
rm p/link
everfs unmount p
everfs unmount d
echo beneath >d/outside
everfs sync d

everfs workspace w --repo r
echo two >w/README
everfs -C w commit -m two --branch work
echo three >>w/README
mv w/src w/lib
echo new >w/new
echo ignored >w/a.o
everfs unmount w

tar --format posix --xattrs -czf site.tar.gz d p r w data
