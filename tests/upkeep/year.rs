//! A year of work, under a limit of a tenth of what is written.

use std::time::{Duration, Instant};

use everfs::internals::{Seq, Time};
use everfs_testkit::fixtures::sandbox;
use everfs_testkit::{Outcome, Sandbox};
use rstest::rstest;

use crate::script::{DAY, HOUR, Script};

const LIMIT: u64 = 30 << 20;
const PAGE: usize = 32 << 10;
const DATABASE_PAGES: usize = 8;
const COMMITS_A_DAY: usize = 7;
/// On which day the clock is set by how many days.
const CLOCK_JUMPS: [(i64, i64); 4] = [(32, -400), (35, 400), (38, 60), (41, -60)];

fn work_for_a_day(script: &mut Script, day: i64) {
    let mut paper = script.files.get("paper").cloned().unwrap_or_default();
    paper.extend(format!("This is what was found on day {day}.\n").repeat(5).bytes());
    script.replace("paper", &paper);
    script.append(&format!("draft-{}", day / 20), format!("A thought of day {day}.\n").as_bytes());
    for commit in 0..COMMITS_A_DAY {
        script.now += HOUR;
        for _ in 0..4 {
            let page = script.below(DATABASE_PAGES);
            let bytes = script.noise(PAGE);
            script.write("app.db", page * PAGE, &bytes);
        }
        script.append("app.log", format!("day {day}: commit {commit} is done\n").repeat(4).as_bytes());
        script.save();
    }
    script.now += DAY - COMMITS_A_DAY as i64 * HOUR;
}

struct Footprint {
    memory: u64,
    log_time: Duration,
}

/// Of a daemon and of `everfs log`, on a copy of the store.
fn footprint(sandbox: &Sandbox, script: &Script, name: &str) -> Footprint {
    script.pipeline.flush().unwrap();
    sandbox.sh(&format!("cp -r store store-{name}; mkdir {name}"));
    for (file, bytes) in &script.files {
        sandbox.write(format!("{name}/{file}"), bytes);
    }
    sandbox.sh(&format!("everfs mount {name} --store store-{name}; everfs sync {name}"));
    let times = (0..9).map(|_| {
        let start = Instant::now();
        sandbox.dir(name).everfs("log app.db").succeeds();
        start.elapsed()
    });
    let footprint = Footprint { log_time: times.min().unwrap(), memory: sandbox.peak_memory(name) };
    sandbox.everfs(&format!("unmount {name}")).succeeds();
    footprint
}

#[rstest]
#[ignore = "it takes minutes; `make test-large` runs it"]
fn a_year_stays_within_a_tenth_and_keeps_marks_and_deleted_documents(mut sandbox: Sandbox) {
    sandbox.set_timeout(Duration::from_secs(3600));
    assert!(work_under_the_limit(&sandbox, 365) >= 10 * LIMIT);
}

#[rstest]
fn seven_weeks_stay_within_the_limit_and_keep_marks_and_deleted_documents(sandbox: Sandbox) {
    assert!(work_under_the_limit(&sandbox, 49) > LIMIT);
}

/// Returns how many bytes were written.
fn work_under_the_limit(sandbox: &Sandbox, days: i64) -> u64 {
    let mut script = Script::new(sandbox.root(), Time::now().as_nanos() - (days + 1) * DAY, LIMIT);
    let mut marks = Vec::new();
    let mut deleted: Vec<(String, Seq)> = Vec::new();
    let mut after_a_month = None;
    for day in 0..days {
        script.now += CLOCK_JUMPS.iter().filter(|jump| jump.0 == day).map(|jump| jump.1 * DAY).sum::<i64>();
        work_for_a_day(&mut script, day);
        if day % 20 == 19 {
            let draft = format!("draft-{}", day / 20);
            deleted.push((draft.clone(), script.save()));
            script.delete(&draft);
        }
        if day % 30 == 29 {
            marks.push(script.mark(&format!("day-{day}")));
        }
        let seq = script.save();
        // As in the daemon, Pijul catches up again after each pruning.
        script.pipeline.sync(seq).unwrap();
        while script.prune().is_rewritten() {
            script.pipeline.sync(seq).unwrap();
        }
        assert!(script.size() <= LIMIT, "{} bytes on day {day}", script.size());
        if day == 29 {
            after_a_month = Some(footprint(sandbox, &script, "month"));
        }
    }
    for seq in marks {
        script.assert_whole(seq);
    }
    for (draft, seq) in deleted {
        assert!(script.keeps(&draft, seq), "{draft}");
    }
    let kept = |name: &str| script.moments.keys().skip(1).filter(|&&seq| script.keeps(name, seq)).count();
    println!("of {} moments, {} have app.db and {} the paper", script.moments.len(), kept("app.db"), kept("paper"));
    script.assert_sound();
    let month = after_a_month.unwrap();
    let year = footprint(sandbox, &script, "year");
    println!(
        "{} bytes written, {} kept, {} rewrites",
        script.written,
        script.size(),
        script.pipeline.store.head().unwrap().generation
    );
    println!("memory {} and {}, log {:?} and {:?}", month.memory, year.memory, month.log_time, year.log_time);
    assert!(year.memory <= 2 * month.memory);
    script.written
}
