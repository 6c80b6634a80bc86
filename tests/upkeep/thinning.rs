//! What the size limit takes, and what history says of it afterwards.

use everfs::internals::{PruneCause, Seq};
use everfs_testkit::fixtures::sandbox;
use everfs_testkit::{Outcome, Sandbox, eventually};
use rstest::rstest;

use crate::AGO;
use crate::script::{DAY, HOUR, Script};

const MIB: u64 = 1 << 20;

fn random_change(script: &mut Script) {
    let name = ["a", "b", "c"][script.below(3)];
    let offset = script.below(60_000);
    let length = [9, 5000, 90_000][script.below(3)];
    let bytes = script.noise(length);
    let exists = script.files.contains_key(name);
    match script.below(20) {
        0 if exists => script.delete(name),
        1 if exists => script.rename(name, "moved"),
        2 => script.replace(name, &bytes),
        3 | 4 if exists => script.truncate(name, offset),
        5 if exists => script.truncate(name, 0),
        6 | 7 if exists => script.zero(name, offset, length),
        8..=10 => script.append(name, &bytes),
        _ => script.write(name, offset, &bytes),
    }
}

#[rstest]
fn a_version_is_exact_or_said_to_be_gone_however_often_history_is_thinned_and_cut(sandbox: Sandbox) {
    let mut script = Script::new(sandbox.root(), 0, 7 * MIB);
    let mut marks = Vec::new();
    for round in 0..6 {
        for _ in 0..60 {
            script.now += 12 * HOUR;
            for _ in 0..=script.below(5) {
                random_change(&mut script);
            }
            script.save();
        }
        marks.push(script.mark(&format!("m{round}")));
        assert!(!script.prune().thinned.is_empty(), "round {round}");
        if round == 3 {
            let cut = *script.moments.keys().nth(100).unwrap();
            script.pipeline.prune_at(Some(cut), PruneCause::Asked, script.now).unwrap();
        }
    }
    let asked = script.moments.iter().flat_map(|(&seq, files)| files.keys().map(move |name| (name, seq)));
    let gone = asked.filter(|&(name, seq)| !script.keeps(name, seq)).count();
    assert!(gone > 100, "{gone}");
    for &seq in marks.iter().chain(script.moments.keys().rev().take(14)) {
        script.assert_whole(seq);
    }
    script.assert_sound();
}

#[rstest]
fn the_largest_path_is_thinned_more_with_age_and_the_others_keep_all(sandbox: Sandbox) {
    let mut script = Script::new(sandbox.root(), 0, 14 * MIB);
    script.write("thesis", 0, b"only copy");
    let with_thesis = script.save();
    script.delete("thesis");
    let mut days = Vec::new();
    for day in 0..200 {
        script.now += DAY;
        let bytes = script.noise(100_000);
        script.write("large", 0, &bytes);
        script.replace("notes", format!("day {day}").as_bytes());
        days.push(script.save());
    }
    script.prune();
    assert!(script.size() <= 14 * MIB);
    assert!(script.keeps("thesis", with_thesis));
    assert!(days.iter().all(|&seq| script.keeps("notes", seq)));
    let kept = |days: &[Seq]| days.iter().filter(|&&seq| script.keeps("large", seq)).count();
    let kept: Vec<usize> = days.chunks(50).map(kept).collect();
    assert!(kept.is_sorted() && kept[0] > 0 && kept[3] > 3 * kept[0], "{kept:?}");
}

#[rstest]
fn a_deleted_file_goes_last_and_a_large_one_before_a_small_one(sandbox: Sandbox) {
    let mut script = Script::new(sandbox.root(), 0, 100 * MIB);
    let video = script.noise(6 << 20);
    script.write("video", 0, &video);
    script.write("thesis", 0, b"only copy");
    let with_both = script.save();
    script.delete("video");
    script.delete("thesis");
    for _ in 0..8 {
        script.now += DAY;
        let bytes = script.noise(1 << 20);
        script.write("build", 0, &bytes);
        script.save();
    }
    script.now += 8 * DAY;
    script.pipeline.store.configure(|config| config.max_size = 15 * MIB).unwrap();
    assert!(script.prune().is_rewritten());
    script.assert_whole(with_both);
    script.pipeline.store.configure(|config| config.max_size = 9 * MIB).unwrap();
    script.prune();
    assert!(script.size() <= 9 * MIB);
    assert!(!script.keeps("video", with_both));
    assert!(script.keeps("thesis", with_both));
}

#[rstest]
fn where_opcodes_take_the_space_old_moments_go_but_not_a_deleted_document(sandbox: Sandbox) {
    let mut script = Script::new(sandbox.root(), 0, 7 * MIB);
    script.write("thesis", 0, b"only copy");
    let with_thesis = script.save();
    script.now += DAY;
    script.delete("thesis");
    for number in 0..8000 {
        let name = format!("lock-{number}");
        script.write(&name, 0, b"x");
        script.delete(&name);
    }
    script.save();
    script.now += 8 * DAY;
    script.pipeline.flush().unwrap();
    assert!(script.prune().is_rewritten());
    assert!(script.size() <= 7 * MIB);
    assert!(script.keeps("thesis", with_thesis));
}

#[rstest]
fn nothing_is_taken_where_that_frees_nothing(sandbox: Sandbox) {
    let mut script = Script::new(sandbox.root(), 0, 10 * MIB);
    let mut text = script.noise(300_000);
    // Versions that share their chunks take far less than was written.
    for day in 0..20 {
        text[100_000] = day;
        script.replace("paper", &text);
        script.save();
        script.now += DAY;
    }
    script.delete("paper");
    script.now += 8 * DAY;
    let runaway = script.noise(30 << 20);
    script.write("debug.log", 0, &runaway);
    script.save();
    let pruned = script.prune();
    assert!(!pruned.is_rewritten());
    assert!(pruned.warning.unwrap().contains("debug.log (30.00 MiB)"));
}

/// Thirty old versions of a photo, of which the tenth was made by a run.
fn photos(sandbox: &Sandbox, flags: &str) {
    sandbox.sh(&format!(
        "{AGO}; mkdir d; echo text > d/other; ago 30d mount d --max-size 20M {flags}; cd d
         for i in $(seq 30); do
             if ((i == 10)); then run='everfs run --'; else run=; fi
             $run sh -c 'head -c 1M /dev/urandom > photo.jpg'; everfs sync
         done
         cd ..; everfs unmount d; everfs mount d"
    ));
    eventually("it has pruned", || sandbox.daemon_log("d").contains("was pruned"));
    sandbox.everfs("sync d").succeeds();
}

fn warnings(sandbox: &Sandbox) -> String {
    sandbox.status("d")["warnings"].to_string()
}

#[rstest]
fn the_store_comes_back_under_its_limit_with_pijul_and_every_reader_says_what_is_gone(sandbox: Sandbox) {
    photos(&sandbox, "");
    assert!(sandbox.status("d")["store_bytes"].as_u64().unwrap() <= 20 * MIB);
    assert!(warnings(&sandbox).contains("clones of it must be made again"));
    assert_eq!(sandbox.status("d")["largest"][0]["path"], "photo.jpg");
    assert!(sandbox.in_dir("everfs log photo.jpg").contains("photo.jpg (thinned out)"));

    let saves = sandbox.saves("photo.jpg");
    let gone = &saves.iter().find(|save| save["thinned"] == true).unwrap()["seq"];
    let next_kept =
        &saves.iter().find(|save| save["thinned"] != true && save["seq"].as_u64() > gone.as_u64()).unwrap()["seq"];
    sandbox.in_dir("echo changed > other");
    let before = sandbox.tree("d");
    for command in ["show photo.jpg --at", "restore --at", "replay ../replay --at", "diff --from"] {
        let said =
            sandbox.everfs(&format!("-C d {command} {gone}")).fails_with("that version of photo.jpg has been pruned");
        assert!(said.contains(&format!(" {next_kept} (")), "{command}: {said}");
    }
    sandbox.everfs("-C d undo 1 --force").fails_with("that version of photo.jpg has been pruned");
    sandbox.try_sh(&format!("cat d/.everfs/at/{gone}/photo.jpg")).fails_with("Input/output error");
    assert!(sandbox.daemon_log("d").contains("that version of photo.jpg has been pruned"));
    assert_eq!(sandbox.in_dir(&format!("everfs show other --at {gone}")), "text\n");
    everfs_testkit::assert_same(&sandbox.tree("d"), &before, "the directory");
    assert!(!sandbox.path("replay").exists());
    sandbox.assert_exact();
}

#[rstest]
fn with_keep_pijul_only_prune_reclaims_its_space(sandbox: Sandbox) {
    photos(&sandbox, "--keep-pijul");
    assert!(warnings(&sandbox).contains("which only `everfs prune` reclaims"));
    assert!(!warnings(&sandbox).contains("clones"));
    sandbox.assert_exact();
    assert!(sandbox.in_dir("everfs prune 2>&1").contains("clones of it must be made again"));
    assert!(sandbox.status("d")["store_bytes"].as_u64().unwrap() <= 20 * MIB);
    sandbox.assert_exact();
}

#[rstest]
fn undo_of_a_commit_to_a_thinned_database_blames_no_later_change(sandbox: Sandbox) {
    sandbox.sh(&format!(
        "{AGO}
        mkdir d; sqlite3 d/app.db 'create table t(b); insert into t values(1)'; ago 30d mount d
        for n in $(seq 12); do everfs -C d run -- sqlite3 app.db 'update t set b = randomblob(900000)'; done
        everfs unmount d; everfs mount d; touch d/today; everfs -C d prune --max-size 6M"
    ));
    sandbox.everfs("-C d undo 12").fails_with("has been pruned");
}
