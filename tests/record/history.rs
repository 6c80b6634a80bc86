//! Reading and restoring the past.

use everfs_testkit::fixtures::recorded;
use everfs_testkit::{Outcome, assert_output, assert_same, eventually};
use rstest::rstest;

#[test]
fn a_thousand_saves_without_a_pause_are_a_thousand_versions() {
    let sandbox = recorded("echo start > in-place; echo start > renamed; echo start > overwritten");
    sandbox.in_dir(
        r#"python3 -c "
import os
for i in range(1000):
    with open('in-place', 'w') as f: f.write(f'{i:5}\n')
for i in range(1000):
    with open('tmp', 'w') as f: f.write(f'{i:5}\n')
    os.rename('tmp', 'renamed')
for i in range(1000):
    with open('overwritten', 'r+') as f: f.write(f'{i:5}\n')
""#,
    );
    let expected: String = (0..1000).map(|i| format!("{i:5}\n")).collect();
    for file in ["in-place", "renamed", "overwritten"] {
        let seqs = sandbox.logged(file, "seq");
        assert_eq!(seqs.len(), 1001, "{file}");
        assert_eq!(
            sandbox.in_dir(&format!("for seq in {}; do everfs show {file} --at $seq; done", seqs[1..].join(" "))),
            expected
        );
    }
    // One for each save and the import, but the last save of one file may share with the first of the next.
    assert_output!(sandbox.dir("d").everfs("verify").succeeds(), @"ok: [N] opcodes, 0 chunks, 2999 Pijul changes");
}

#[test]
fn editors_and_renames_do_not_cut_a_history() {
    let sandbox = recorded("mkdir dir; echo one > dir/f");
    sandbox.in_dir(
        "sed -i s/one/two/ dir/f
         vim -u NONE -es -c 'set backupcopy=no writebackup backupskip=' -c s/two/three/ -c wq dir/f
         mv dir moved; mv moved/f g; sed -i s/three/four/ g",
    );
    assert_eq!(sandbox.versions("g"), ["one\n", "two\n", "three\n", "three\n", "four\n"]);
    assert_eq!(sandbox.logged("g", "kind"), ["create", "modify", "modify", "rename", "modify"]);
    assert_eq!(sandbox.dir("d").everfs(&format!("show g --at {}", sandbox.logged("g", "seq")[1])).succeeds(), "two\n");
}

#[test]
fn the_stock_pijul_clones_and_pulls_while_mounted() {
    let sandbox = recorded(
        "seq 100 > text; mkdir -p empty a/b .git; echo x > .git/x; echo sh > run; chmod +x run; ln -s text link
         ln text hard",
    );
    sandbox.in_dir(
        r"printf 'caf\xe9\r\n' > latin; head -c 9999 /dev/urandom > binary; echo dot > .pijul
        echo odd > $'\xff'; truncate -s 17M large; everfs sync",
    );
    let pijul = sandbox.status("d")["pijul"].as_str().unwrap().to_owned();
    sandbox.sh(&format!("pijul clone {pijul} clone"));
    sandbox.in_dir(
        "sed -i s/^50$/fifty/ text; everfs sync; mv a c; mv latin c/b/; rmdir empty; echo file > empty
        chmod -x run; everfs sync",
    );
    let differences = sandbox.sh(&format!(
        "cd clone; pijul pull -a {pijul} >&2; pijul diff; cd ..; diff -rq --no-dereference d clone || true"
    ));
    let expected = "Only in clone: %2Epijul\nOnly in clone: %FF\nOnly in d: .git\nOnly in clone: .ignore\n\
        File d/.pijul is a regular file while file clone/.pijul is a directory\nFiles d/large and clone/large differ\n\
        File d/link is a symbolic link while file clone/link is a regular file\nOnly in d: \u{fffd}\n";
    assert_eq!(differences, expected);
    assert_eq!(
        sandbox.sh("cd clone; cat %2Epijul %FF link; head -n 2 large; test ! -x run"),
        "dot\nodd\nSYMLINK:textEVERFS-LARGE-FILE\nsize 17825792\n"
    );
    let changes = sandbox.sh("cd clone; for hash in $(pijul log --hash-only --limit 4); do pijul change $hash; done");
    // The rest is Pijul's own format, with its hashes.
    assert!(changes.contains("- 50\n+ fifty\n") && changes.contains("Moved: \"a\" \"c\""), "{changes}");

    let count = || sandbox.sh(&format!("everfs -C d sync; pijul log --repository {pijul} --hash-only | wc -l"));
    let before = count();
    sandbox.in_dir("cp text ../same; cp ../same text; touch text");
    assert_eq!(count(), before, "an identical rewrite is no change");
    sandbox.sh(&format!(
        "everfs unmount d; everfs mount d --channel other; echo new > d/new; everfs -C d sync
        pijul clone --channel other {pijul} second; cmp d/new second/new; cmp d/text second/text"
    ));
}

#[test]
fn pijul_catches_up_by_itself() {
    let sandbox = recorded("");
    sandbox.in_dir("echo x > f");
    eventually("Pijul has the save", || sandbox.status("d")["pijul_seq"] == 3);
}

#[test]
fn restoring_a_subtree_touches_nothing_else_and_make_rebuilds() {
    let sandbox = recorded(
        r"mkdir -p src/gone; echo 1 > src/in; echo g > src/gone/f; echo out > other
        printf 'out: src/in\n\tcp src/in out\n' > Makefile",
    );
    sandbox.in_dir(
        "everfs mark good; echo 2 > src/in; rm -r src/gone; chmod 700 src; mkdir -p src/new src/mixed/node_modules
         echo n > src/new/f
         echo dep > src/mixed/node_modules/dep; echo changed > other; make; sleep 0.02",
    );
    let before = sandbox.tree("d");
    let plan = sandbox.dir("d").everfs("restore src --at good --dry-run").succeeds();
    assert_eq!(
        plan,
        "delete    src/new/f\ndelete    src/new/\nmetadata  src/\n\
         create    src/gone/\ncreate    src/gone/f\nmodify    src/in\n"
    );
    assert_same(&sandbox.tree("d"), &before, "after a dry run");
    assert_eq!(sandbox.in_dir("everfs mark bad >&2; everfs restore src --at good"), plan);
    assert_eq!(sandbox.in_dir("make -s; cat out other src/mixed/node_modules/dep"), "1\nchanged\ndep\n");
    sandbox.dir("d").everfs("restore --at bad").succeeds();
    assert_same(&sandbox.tree("d"), &before, "after restoring the restore");
}

#[test]
fn restore_leaves_alone_what_was_ignored_then() {
    let sandbox = recorded("echo data > .everfsignore; echo precious > data");
    sandbox.in_dir(
        "everfs mark ignoring; rm .everfsignore; everfs sync; everfs restore --at ignoring
        test $(cat data) = precious",
    );
    assert_output!(sandbox.everfs("-C d restore data --at ignoring").fails(), @"
    error: data is ignored, so restore leaves it alone
    hint: see .everfsignore; `everfs show` reads what history has
    ");
}

#[test]
fn an_interrupted_restore_can_be_run_again_mounted_or_not() {
    let sandbox = recorded("for i in $(seq 400); do seq $i 900 > f$i; done; mkdir -p x/y");
    let good = sandbox.tree("d");
    sandbox.in_dir("everfs mark good; for i in $(seq 400); do echo bad > f$i; done; rm -r x");
    sandbox.in_dir(
        "everfs restore --at good & until cmp -s f1 .everfs/marks/good/f1; do :; done; kill -9 $!; wait || true",
    );
    assert_ne!(sandbox.tree("d"), good, "the restore was meant to be cut short");
    sandbox.sh("everfs unmount d; everfs -C d restore --at good");
    assert_same(&sandbox.tree("d"), &good, "after the second restore");
    sandbox.assert_exact();
}

#[test]
fn the_past_is_a_hidden_read_only_tree_that_does_not_shift() {
    let sandbox = recorded(
        "mkdir -p a/many; echo needle > a/f; ln -s a/f l; for i in $(seq 300); do echo $i > a/many/$i; done
         cp -a . ../then",
    );
    sandbox.in_dir("everfs mark first; sleep 1.1; echo changed > a/f; rm l");
    for past in [".everfs/at/1s/", ".everfs/marks/first/"] {
        // By the second round, one second ago is after the change.
        sandbox.in_dir(&format!(
            "diff -r ../then {past}; sleep 1.2; diff -r ../then {past}; rm -rf ../copy; cp -a {past} ../copy"
        ));
        assert_same(&sandbox.tree("copy"), &sandbox.tree("then"), past);
        assert_eq!(sandbox.in_dir(&format!("grep -r needle {past}")), format!("{past}a/f:needle\n"));
    }
    assert_eq!(
        sandbox.in_dir("ls -A . .everfs/marks; everfs mark second >&2; ls .everfs/marks"),
        ".:\na\n\n.everfs/marks:\nfirst\nfirst\nsecond\n"
    );
    sandbox.try_sh("cat d/.everfs/at/nonsense/a/f").fails_with("No such file");
}

#[rstest]
#[case::write("echo x > .everfs/marks/first/a/f")]
#[case::delete("rm .everfs/marks/first/l")]
#[case::create("mkdir .everfs/x")]
#[case::move_away("mv .everfs x")]
#[case::move_in("mv a .everfs/at/")]
fn the_past_cannot_be_changed(#[case] change: &str) {
    let sandbox = recorded("mkdir a; echo needle > a/f; ln -s a/f l");
    sandbox.in_dir("everfs mark first; echo changed > a/f; rm l");
    sandbox.dir("d").try_sh(change).fails_with("Read-only file system");
}

#[rstest]
#[case::patch("patch -p1")]
#[case::git("git apply")]
fn a_diff_applies_with(#[case] apply: &str) {
    let sandbox = recorded(
        r"seq 50 > edit; echo bye > gone; printf 'no newline' > 'a b'; echo x > mode; ln -s edit link; echo f > kind
        printf 'a\r\n' > $'\xe9\n'; touch was-empty",
    );
    sandbox.in_dir(
        r"everfs mark base; sed -i '1d;s/^30$/thirty/' edit; rm gone kind was-empty; printf ' at all' >> 'a b'
        chmod +x mode; ln -sf gone link
          ln -s edit kind; printf 'b\r\n' >> $'\xe9\n'; mkdir new; echo hello > new/f; touch empty
          everfs diff --from base > ../patch",
    );
    sandbox.everfs("-C d replay ../patched --at base").succeeds();
    sandbox.dir("patched").sh(&format!("{apply} < ../patch"));
    assert_same(&sandbox.tree("patched"), &sandbox.tree("d"), "the patched tree");
    assert_eq!(
        sandbox.dir("d").everfs("diff edit --stat").succeeds(),
        " edit | +1 -2\n 1 file changed, 1 insertion(+), 2 deletions(-)\n"
    );
}

#[test]
fn deleted_files_are_listed_with_the_moment_that_has_them_and_git_is_folded() {
    let sandbox = recorded("echo a > a; echo b > b");
    sandbox.in_dir("rm a b; echo back > b; git init -q");
    assert_eq!(
        sandbox.logged("--deleted", "path").iter().filter(|path| !path.starts_with(".git")).collect::<Vec<_>>(),
        ["a"]
    );
    assert_eq!(
        sandbox.dir("d").everfs(&format!("show a --at {}", sandbox.logged("--deleted", "last_seq")[0])).succeeds(),
        "a\n"
    );
    assert_eq!(sandbox.in_dir("everfs log | grep -c git"), "1\n");
}
