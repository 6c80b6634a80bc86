//! Every mounted commit is what Git says it is, or an error.

use std::collections::{BTreeMap, HashMap};
use std::ffi::OsStr;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use everfs_testkit::fixtures::{git_mount, repository, sandbox};
use everfs_testkit::tree::{Found, walk};
use everfs_testkit::{Outcome, Sandbox, assert_output};
use rstest::rstest;
use rustix::io::Errno;

use crate::{MOUNT, errno};

#[derive(PartialEq)]
struct Served {
    /// With the file's type.
    mode: u32,
    content: Vec<u8>,
}

type Listing = BTreeMap<PathBuf, Served>;

fn listing_of_mount(root: &Path) -> Listing {
    let mut listing = Listing::new();
    for Found { path, metadata } in walk(root, &[]).unwrap() {
        let content = if metadata.is_dir() {
            Vec::new()
        } else if metadata.is_symlink() {
            root.join(&path).read_link().unwrap().into_os_string().into_vec()
        } else {
            std::fs::read(root.join(&path)).unwrap()
        };
        assert_eq!(metadata.len(), content.len() as u64);
        let earlier = listing.insert(path.clone(), Served { mode: metadata.mode(), content });
        assert!(earlier.is_none(), "{path:?} is listed twice");
    }
    listing
}

fn git(sandbox: &Sandbox, repo: &str, args: &[&str]) -> Vec<u8> {
    sandbox.output("git", sandbox.command("git").args(["-C", repo]).args(args)).unwrap()
}

/// What the mount must serve for a commit, by `git ls-tree` and `git cat-file`.
fn listing_by_git(sandbox: &Sandbox, repo: &str, commit: &str, blobs: &mut HashMap<String, Vec<u8>>) -> Listing {
    let mut listing = Listing::new();
    let lines = git(sandbox, repo, &["ls-tree", "-rtz", commit]);
    for line in lines.split(|&byte| byte == 0).filter(|line| !line.is_empty()) {
        let tab = line.iter().position(|&byte| byte == b'\t').unwrap();
        let fields: Vec<&str> = str::from_utf8(&line[..tab]).unwrap().split(' ').collect();
        let id = fields[2];
        let mut blob =
            || blobs.entry(id.to_owned()).or_insert_with(|| git(sandbox, repo, &["cat-file", "blob", id])).clone();
        let served = match fields[0] {
            "100644" => Served { mode: 0o100444, content: blob() },
            "100755" => Served { mode: 0o100555, content: blob() },
            "120000" => Served { mode: 0o120777, content: blob() },
            _ => Served { mode: 0o040555, content: Vec::new() },
        };
        listing.insert(OsStr::from_bytes(&line[tab + 1..]).into(), served);
    }
    listing
}

fn assert_serves_every_commit(sandbox: &Sandbox, repo: &str, commits: usize) {
    sandbox.everfs(&format!("git --repo {repo} --mountpoint m")).succeeds();
    let ids = sandbox.sh(&format!("git -C {repo} rev-list --all"));
    assert_eq!(ids.lines().count(), commits);
    let mut blobs = HashMap::new();
    for commit in ids.lines() {
        let expected = listing_by_git(sandbox, repo, commit, &mut blobs);
        let found = listing_of_mount(&sandbox.path("m/commits").join(commit));
        assert!(found == expected, "{commit} of {repo} differs");
    }
    let head = sandbox.sh(&format!("git -C {repo} rev-parse HEAD"));
    assert_eq!(sandbox.sh("readlink m/HEAD; everfs unmount m"), format!("commits/{head}"));
}

#[rstest]
#[case::work_tree("r", 3)]
#[case::git_directory("r/.git", 3)]
#[case::bare("bare", 3)]
#[case::linked_worktree("linked", 3)]
#[case::shallow("shallow", 1)]
#[case::alternates("borrowing", 4)]
fn every_commit_of_every_layout_equals_ls_tree_and_cat_file(
    repository: Sandbox,
    #[case] repo: &str,
    #[case] commits: usize,
) {
    repository.sh("git -C r gc -q; git clone -q --bare r bare; git -C r worktree add -q --detach ../linked HEAD~
        git clone -q --depth 1 file://$PWD/r shallow; git clone -q --shared r borrowing
        git -C borrowing commit -q --allow-empty -m four; git -C r multi-pack-index write");
    assert_serves_every_commit(&repository, repo, commits);
}

#[rstest]
#[case::default("")]
#[case::sha256("--object-format=sha256")]
#[case::reftable("--ref-format=reftable")]
fn every_repository_format_is_served_loose_and_packed(#[case] init: &str) {
    let sandbox = repository(init);
    assert_serves_every_commit(&sandbox, "r", 3);
    sandbox.sh("git -C r gc -q");
    assert_serves_every_commit(&sandbox, "r", 3);
}

#[rstest]
fn a_directory_of_50000_entries_and_an_empty_commit_are_exact(sandbox: Sandbox) {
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
        let log = sandbox.daemon_log(mount);
        assert!(log.contains("missing from this partial clone"), "{log}");
    }
    sandbox.sh("git -C blobless cat-file -e HEAD:src/numbers; cmp m/HEAD/src/numbers r/src/numbers");
}

#[rstest]
#[case::dot_dot(r"100644 ..\0$id")]
#[case::slash(r"100644 a/b\0$id")]
#[case::duplicate(r"100644 a\0${id}100644 a\0$id")]
#[case::cut_short(r"100644 cut\0short")]
fn a_malformed_tree_is_an_io_error(git_mount: Sandbox, #[case] entries: &str) {
    git_mount.dir("r").sh(&format!(
        r#"id=$(git rev-parse HEAD:README | sed 's/../\\x&/g')
        tree=$(printf "{entries}" | git hash-object -t tree -w --literally --stdin)
        git branch bad "$(git commit-tree -m bad "$tree")""#
    ));
    let mut listing = std::fs::read_dir(git_mount.path("m/branches/bad")).unwrap();
    assert_eq!(errno(listing.next().unwrap()), Some(Errno::IO));
    assert_eq!(git_mount.read("m/HEAD/README"), "two\n");
}

#[rstest]
fn a_corrupt_blob_is_an_io_error(git_mount: Sandbox) {
    git_mount.dir("r").sh(r#"file=.git/objects/$(git rev-parse HEAD:src/numbers | sed 's/^../&\//')
        chmod +w "$file"; truncate -s 9000 "$file""#);
    assert_eq!(errno(std::fs::read(git_mount.path("m/HEAD/src/numbers"))), Some(Errno::IO));
    assert_eq!(git_mount.read("m/HEAD/README"), "two\n");
}

#[test]
fn what_cannot_be_mounted_is_refused_at_once() {
    let sandbox = repository("");
    assert_output!(sandbox.everfs("git --repo r/src --mountpoint m").fails(), @"
    error: [SANDBOX]/r/src is not a Git repository
    hint: name the top of a working tree, or a bare repository
    ");
    assert_output!(sandbox.everfs("git --repo nowhere --mountpoint m").fails(), @"
    error: cannot open the repository [SANDBOX]/nowhere: No such file or directory
    ");
    assert_output!(sandbox.everfs("git --repo r --mountpoint r/src").fails(), @"
    error: the mountpoint [SANDBOX]/r/src is not empty
    hint: choose an empty or new directory
    ");
    assert_output!(sandbox.everfs("git --repo r --mountpoint r/.git/refs/m").fails(), @"
    error: the mountpoint [SANDBOX]/r/.git/refs/m is inside the Git directory
    hint: choose a directory outside it
    ");
    assert_output!(sandbox.everfs("git --repo r --mountpoint m --ref-ttl=-1").exits_with(2), @"
    error: invalid value '-1' for '--ref-ttl <SECS>': expected seconds, such as 300 or 0.5

    For more information, try '--help'.
    ");
    sandbox.sh("git -C r config core.repositoryformatversion 1; git -C r config extensions.future yes");
    assert_output!(sandbox.everfs("git --repo r --mountpoint m").fails(), @"
    error: cannot use the repository [SANDBOX]/r: everfs does not know its extension `future`
    ");
    assert!(!sandbox.path("m").exists());
}
