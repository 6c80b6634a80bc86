//! The repositories that the model test starts from, and what is done in them.
//!
//! Each script has `$n`, a word that no other has, and `$k`, a digit from 1 to 3 by which moves collide.

/// Each makes a worktree `c/main` of `../upstream`.
pub(crate) const LAYOUTS: [(&str, &str); 8] = [
    ("plain", "clone c/main"),
    ("reftable", "clone --ref-format=reftable c/main"),
    (
        "bare",
        "clone --bare c/store; git -C c/store config remote.origin.fetch '+refs/heads/*:refs/remotes/origin/*'
              git -C c/store worktree add -q ../main main",
    ),
    ("separate", "clone --separate-git-dir=c/meta c/main"),
    (
        "submodule",
        "clone c/main; git -C c/main submodule -q add \"$SCRATCH/upstream\" sub; git -C c/main commit -qm sub",
    ),
    (
        "split index",
        "clone -c core.splitIndex=true -c index.version=4 c/main; git -C c/main update-index --split-index",
    ),
    ("sparse index", "clone c/main; git -C c/main sparse-checkout set --sparse-index a"),
    ("shallow", "clone --depth=2 --no-single-branch c/main"),
];

/// Each is run in a worktree, and may fail.
pub(crate) const MOVES: &[&str] = &[
    "echo $n > a/$n; git add a/$n; git commit -qm $n",
    "echo $n > a/$n; git add a/$n; git commit -qm $n",
    "sed -i \"${k}0s/.*/$n/\" f; git commit -qam $n",
    "git commit -q --amend -m $n",
    "echo staged-$n > a/$n; git add a/$n",
    "sed -i \"${k}0s/.*/staged-$n/\" f; git add f",
    "echo $n > a/$n; git add -N a/$n",
    "git mv a/$k a/$n",
    "git rm -q a/$k",
    "git update-index --assume-unchanged a/$k",
    "git branch b$k",
    "git branch -f b$k HEAD~",
    "git branch -qD b$k",
    "git branch -qD b$k; git branch b$k/$n",
    "git branch -m b$k $n",
    "git switch -q b$k",
    "git switch -q main",
    "git switch -qc $n; echo $n > a/$n; git add a/$n; git commit -qm $n",
    "git switch -qc $n; echo $n > a/$n; git add a/$n; git commit -qm $n; git switch -q -",
    "git switch -q --detach HEAD~",
    "git tag -f t$k",
    "git tag -fa -m $n t$k",
    "git tag -d t$k",
    "echo $n >> a/$k; git stash -q -m $n",
    "git stash -q",
    "git stash pop -q",
    "git stash drop -q",
    "git merge -q --no-edit b$k",
    "git merge -q --no-ff --no-commit b$k",
    "git rebase -q b$k",
    "git cherry-pick b$k",
    "git merge --abort || git rebase --abort || git cherry-pick --abort",
    "git add -u; git rebase --continue || git commit -qm $n",
    "git reset -q --hard HEAD~",
    "git reset -q --soft HEAD~",
    "git reset -q",
    "git fetch -q \"file://$SCRATCH/upstream\" +refs/later/$k:refs/remotes/origin/main",
    "git config test.key$k $n",
    "git remote add $n nowhere",
    "git gc -q",
    "git reflog expire --expire=now --all; git gc -q --prune=now",
    "git pack-refs --all",
    "git worktree add -q ../w$k -b $n",
    "cd ../w$k && echo $n > $n && git add $n && git commit -qm $n",
    "cd ../w$k && echo staged-$n > $n && git add $n",
    "git worktree remove --force ../w$k",
    "git sparse-checkout set a",
    "git sparse-checkout disable",
    "cd sub && echo $n > $n && git add $n && git commit -qm $n && git -C .. add sub",
    "git status",
];

/// What someone can do in a worktree of their own that is in no one's way.
pub(crate) const MOVES_APART: &[&str] = &[
    "echo $n > a/$n; git add a/$n; git commit -qm $n",
    "echo staged-$n > a/$n; git add a/$n",
    "git tag $n",
    "git config test.$n $n",
    "echo $n >> a/$k; git stash -q -m $n -- a/$k",
    "git reflog expire --expire=now HEAD; git gc -q --prune=now",
    "git pack-refs --all",
];

/// What changes nothing that anyone has made.
pub(crate) const UPKEEP: &[&str] = &["git status", "git pack-refs --all", "git gc -q --prune=now", "git repack -qad"];

/// Makes `upstream`, whose branches conflict with each other, and which has commits that a clone does not get.
pub(crate) const UPSTREAM: &str = r#"
    export GIT_COMMITTER_NAME=upstream
    git init -q -b main upstream; cd upstream; mkdir a z; seq 30 > f
    for k in 1 2 3; do echo $k > a/$k; echo $k > z/$k; git add -A; git commit -qm $k; git tag t$k; done
    for k in 1 2 3; do
        git switch -qc b$k main~; sed -i "$((k / 2 + 1))0s/.*/b$k/" f; git commit -qam b$k
        git switch -q --detach main; echo later$k > z/later; git add -A; git commit -qm later$k
        git update-ref refs/later/$k HEAD
    done
    git switch -q main"#;

pub(crate) const CONFIG: &str = "[core]\nfsync = none\neditor = true\n[gc]\nauto = 0\nwriteCommitGraph = false
[maintenance]\nauto = false\n[protocol \"file\"]\nallow = always\n[pack]\nthreads = 1\n[init]\ntemplateDir =\n";
