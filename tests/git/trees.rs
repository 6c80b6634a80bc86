//! Every mounted commit is what Git says it is, or an error.

use std::collections::{BTreeMap, HashMap};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::io::Errno;

use crate::support::Sandbox;
use crate::{MOUNT, errno, mounted, repository};

/// Each path's full mode and content.
type Listing = BTreeMap<Vec<u8>, (u32, Vec<u8>)>;

fn walk(root: &Path, dir: &Path, into: &mut Listing) {
    for entry in std::fs::read_dir(dir).unwrap() {
        let path = entry.unwrap().path();
        let meta = path.symlink_metadata().unwrap();
        let content = if meta.is_dir() {
            walk(root, &path, into);
            Vec::new()
        } else if meta.is_symlink() {
            path.read_link().unwrap().into_os_string().into_vec()
        } else {
            std::fs::read(&path).unwrap()
        };
        assert_eq!(meta.len(), content.len() as u64);
        let name = path.strip_prefix(root).unwrap().as_os_str().as_bytes();
        assert!(into.insert(name.into(), (meta.mode(), content)).is_none(), "{path:?} is listed twice");
    }
}

fn assert_serves_every_commit(sandbox: &Sandbox, repo: &str, commits: usize) {
    sandbox.sh(&format!("everfs git --repo {repo} --mountpoint m"));
    let git = |args: &[&str]| {
        let output = sandbox.command("git").args(["-C", repo]).args(args).output().unwrap();
        assert!(output.status.success());
        output.stdout
    };
    let ids = String::from_utf8(git(&["rev-list", "--all"])).unwrap();
    assert_eq!(ids.lines().count(), commits);
    let mut blobs = HashMap::new();
    for commit in ids.lines() {
        let mut expected = Listing::new();
        for line in git(&["ls-tree", "-rtz", commit]).split(|&byte| byte == 0).filter(|line| !line.is_empty()) {
            let (head, path) = line.split_at(line.iter().position(|&byte| byte == b'\t').unwrap());
            let head: Vec<&str> = str::from_utf8(head).unwrap().split(' ').collect();
            let mut blob =
                || blobs.entry(head[2].to_owned()).or_insert_with(|| git(&["cat-file", "blob", head[2]])).clone();
            let entry = match head[0] {
                "100644" => (0o100444, blob()),
                "100755" => (0o100555, blob()),
                "120000" => (0o120777, blob()),
                _ => (0o040555, Vec::new()),
            };
            expected.insert(path[1..].into(), entry);
        }
        let (root, mut found) = (sandbox.path("m/commits").join(commit), Listing::new());
        walk(&root, &root, &mut found);
        assert!(found == expected, "{commit} of {repo} differs");
    }
    let head = sandbox.sh(&format!("git -C {repo} rev-parse HEAD"));
    assert_eq!(sandbox.sh("readlink m/HEAD; everfs unmount m"), format!("commits/{head}"));
}

#[test]
fn every_commit_of_every_layout_equals_ls_tree_and_cat_file() {
    let sandbox = repository("");
    assert_serves_every_commit(&sandbox, "r", 3);
    sandbox.sh("git -C r gc -q; git clone -q --bare r bare; git -C r worktree add -q --detach ../linked HEAD~
        git clone -q --depth 1 file://$PWD/r shallow; git clone -q --shared r borrowing
        git -C borrowing commit -q --allow-empty -m four; git -C r multi-pack-index write");
    for (repo, commits) in [("r", 3), ("r/.git", 3), ("bare", 3), ("linked", 3), ("shallow", 1), ("borrowing", 4)] {
        assert_serves_every_commit(&sandbox, repo, commits);
    }
}

#[test]
fn sha256_and_reftable_repositories_are_served() {
    for init in ["--object-format=sha256", "--ref-format=reftable"] {
        let sandbox = repository(init);
        assert_serves_every_commit(&sandbox, "r", 3);
        sandbox.sh("git -C r gc -q");
        assert_serves_every_commit(&sandbox, "r", 3);
    }
}

#[test]
fn a_directory_of_50000_entries_and_an_empty_commit_are_exact() {
    let sandbox = Sandbox::new();
    sandbox.sh(r#"git init -q -b main r; cd r; git commit -q --allow-empty -m empty
        blob=$(echo x | git hash-object -w --stdin)
        tree=$(seq 50000 | sed "s/^/100644 blob $blob\tfile-/" | git mktree)
        git update-ref HEAD "$(git commit-tree -p HEAD -m wide "$tree")""#);
    assert_serves_every_commit(&sandbox, "r", 2);
}

#[test]
fn large_blobs_are_inflated_once_however_they_are_stored_and_read() {
    let sandbox = repository("");
    sandbox.sh("cd r; seq 1500000 > one; (cat one; echo more) > two; git add -A; git commit -qm packed; git gc -q
        git verify-pack -v .git/objects/pack/*.idx | grep -E \"^($(git hash-object one)|$(git hash-object two)) .* 1 [0-9a-f]{40}\"
        seq 7 1500000 > loose; git add -A; git commit -qm loose; cd ..
        everfs git --repo r --mountpoint m --blob-small-cache 1M
        for file in one two loose; do cmp r/$file m/HEAD/$file & readers+=($!); done
        for reader in ${readers[@]}; do wait $reader; done
        dd if=m/HEAD/one iflag=direct bs=64k status=none | cmp - r/one");
    assert_eq!(sandbox.status("m")["large_inflated"], 3);
}

#[test]
#[ignore = "writes 3 GB"]
fn a_gigabyte_blob_is_inflated_once_in_little_memory() {
    let sandbox = repository("");
    sandbox.sh("cd r; git config core.compression 1; head -c 1G /dev/urandom > big; git add big; git commit -qm big");
    sandbox
        .sh(&format!("{MOUNT}; cmp r/big m/HEAD/big; dd if=m/HEAD/big iflag=direct bs=1M status=none | cmp - r/big"));
    assert_eq!(sandbox.status("m")["large_inflated"], 1);
    assert!(sandbox.peak_memory("m") < 128 << 20);
}

#[test]
fn an_object_missing_from_a_partial_clone_is_an_io_error_with_its_cause_logged() {
    let sandbox = repository("");
    sandbox.sh("git -C r config uploadpack.allowFilter true
        git clone -q --bare --filter=blob:none file://$PWD/r blobless; everfs git --repo blobless --mountpoint m
        git clone -q --bare --filter=tree:0 file://$PWD/r treeless; everfs git --repo treeless --mountpoint t");
    assert_eq!(sandbox.sh("ls m/HEAD/src"), "deep\nnumbers\n");
    assert_eq!(errno(std::fs::read(sandbox.path("m/HEAD/src/numbers"))), Some(Errno::IO));
    assert_eq!(errno(sandbox.path("m/HEAD/src/numbers").metadata()), Some(Errno::IO));
    assert_eq!(errno(std::fs::read_dir(sandbox.path("t/HEAD")).unwrap().next().unwrap()), Some(Errno::IO));
    for mount in ["m", "t"] {
        let log = std::fs::read_to_string(sandbox.status(mount)["log"].as_str().unwrap()).unwrap();
        assert!(log.contains("missing from this partial clone"), "{log}");
    }
    sandbox.sh("git -C blobless cat-file -e HEAD:src/numbers; cmp m/HEAD/src/numbers r/src/numbers");
}

#[test]
fn malformed_and_corrupt_objects_are_io_errors() {
    let sandbox = mounted();
    sandbox.sh(r#"cd r; id=$(git rev-parse HEAD:README | sed 's/../\\x&/g'); n=0
        for entries in "100644 ..\\0$id" "100644 a/b\\0$id" "100644 a\\0${id}100644 a\\0$id" '100644 cut\0short'; do
            tree=$(printf "$entries" | git hash-object -t tree -w --literally --stdin)
            git branch bad$((n += 1)) "$(git commit-tree -m bad "$tree")"
        done
        file=.git/objects/$(git rev-parse HEAD:src/numbers | sed 's/^../&\//'); chmod +w "$file"; truncate -s 9000 "$file""#);
    for n in 1..=4 {
        let mut listing = std::fs::read_dir(sandbox.path(format!("m/branches/bad{n}"))).unwrap();
        assert_eq!(errno(listing.next().unwrap()), Some(Errno::IO));
    }
    assert_eq!(errno(std::fs::read(sandbox.path("m/HEAD/src/numbers"))), Some(Errno::IO));
    assert_eq!(sandbox.sh("cat m/HEAD/README"), "two\n");
}

#[test]
fn what_cannot_be_mounted_is_refused_at_once() {
    let sandbox = repository("");
    sandbox.fails("everfs git --repo r/src --mountpoint m", "is not a Git repository");
    sandbox.fails("everfs git --repo nowhere --mountpoint m", "No such file");
    sandbox.fails("everfs git --repo r --mountpoint r/src", "is not empty");
    sandbox.fails("everfs git --repo r --mountpoint r/.git/refs/m", "inside the Git directory");
    assert_eq!(sandbox.try_sh(&format!("{MOUNT} --ref-ttl=-1")).code, 2);
    sandbox.sh("git -C r config core.repositoryformatversion 1; git -C r config extensions.future yes");
    sandbox.fails(MOUNT, "does not know its extension `future`");
    assert!(!sandbox.path("m").exists());
}
