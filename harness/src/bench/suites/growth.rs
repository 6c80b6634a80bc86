//! How time and memory grow with the length of history and the size of the tree.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use crate::bench::benchmark::{Benchmark, Row, Unit};
use crate::bench::daemon::DaemonProcess;
use crate::bench::filesystem::Filesystem;
use crate::bench::fixtures;
use crate::bench::trial::Trial;
use crate::bench::workdir::{WALK, Workdir};
use crate::{Result, ensure};

pub(crate) fn benchmarks() -> Vec<Benchmark> {
    vec![pijul_save(), history_mount(), history_show(), history_log(), import_time(), import_memory(), inode_memory()]
}

fn pijul_save() -> Benchmark {
    Benchmark::new("pijul-save")
        .contender("everfs", |trial| {
            let mut file = EditedFile::create(&trial.dir)?;
            Filesystem::Everfs.serve(&trial.dir)?;
            // The hundred saves around the 100th, and those around the 5,000th.
            file.save(&trial.dir, 50)?;
            record_cpu_per_save(trial, "100th", &mut file)?;
            file.save(&trial.dir, trial.shrunk(4800).next_multiple_of(SAVES_PER_SYNC))?;
            record_cpu_per_save(trial, "5000th", &mut file)?;

            let repository = trial.dir.status_text("pijul")?;
            let changes = trial.dir.count_lines(&["pijul", "log", "--repository", &repository, "--hash-only"])?;
            ensure!(changes > file.saves, "Pijul has only {changes} changes for the import and {} saves", file.saves);
            Ok(())
        })
        .row(Row::time("CPU time per save", "5000th").at_most_times(2.0, "100th"))
}

/// The CPU time is that of the whole daemon, with Pijul's workers.
fn record_cpu_per_save(trial: &mut Trial, series: &'static str, file: &mut EditedFile) -> Result<()> {
    let daemon = DaemonProcess::serving(&trial.dir)?;
    let before = daemon.cpu_time()?;
    file.save(&trial.dir, 100)?;
    let used = daemon.cpu_time()? - before;
    trial.record_time(series, used / 100);
    Ok(())
}

/// A backlog could be merged, and then Pijul would not see every save.
const SAVES_PER_SYNC: u64 = 25;

/// A file of 1,000 lines, of which each save changes a random one.
struct EditedFile {
    lines: Vec<String>,
    saves: u64,
}

impl EditedFile {
    fn create(dir: &Workdir) -> Result<Self> {
        let lines: Vec<_> = (1..=1000).map(|number| format!("{number}\n")).collect();
        fs::create_dir(dir.path("mnt"))?;
        fs::write(dir.path("mnt/file"), lines.concat())?;
        Ok(Self { lines, saves: 0 })
    }

    fn save(&mut self, dir: &Workdir, times: u64) -> Result<()> {
        for _ in 0..times {
            self.saves += 1;
            let line = fastrand::Rng::with_seed(self.saves).usize(..self.lines.len());
            self.lines[line] = format!("save {}\n", self.saves);
            fs::write(dir.path("mnt/file"), self.lines.concat())?;
            if self.saves.is_multiple_of(SAVES_PER_SYNC) {
                dir.run(&["everfs", "-C", "mnt", "sync"])?;
            }
        }
        Ok(())
    }
}

/// The store is the fixture's own, because the usual place is emptied after each trial.
const MOUNT_HISTORY: &[&str] = &["everfs", "mount", "mnt", "--store", "store"];

fn history_mount() -> Benchmark {
    by_history_length("history-mount", "mount, by opcodes", |trial, history| {
        trial.time(trial.contender, |_| history.run(MOUNT_HISTORY))
    })
}

fn history_show() -> Benchmark {
    by_history_length("history-show", "show, by opcodes", |trial, history| {
        let middle = fs::read_to_string(history.path("middle"))?;
        history.run(MOUNT_HISTORY)?;
        trial.time(trial.contender, |_| history.run(&["everfs", "-C", "mnt", "show", "wanted", "--at", &middle]))
    })
}

fn history_log() -> Benchmark {
    by_history_length("history-log", "log PATH, by opcodes", |trial, history| {
        history.run(MOUNT_HISTORY)?;
        trial.time(trial.contender, |_| history.run(&["everfs", "-C", "mnt", "log", "wanted"]))
    })
}

/// Work that may take twice as long on ten times the history. It gets the directory that `make_history` filled.
fn by_history_length(
    name: &'static str,
    title: &'static str,
    work: fn(&mut Trial, &Workdir) -> Result<()>,
) -> Benchmark {
    let with_opcodes = move |trial: &mut Trial, opcodes: u64| {
        let opcodes = trial.shrunk(opcodes);
        let history = trial.fixture(&format!("{opcodes}-opcodes"), |dir| make_history(dir, opcodes))?;
        work(trial, &history)?;
        history.unmount()
    };
    Benchmark::new(name)
        .contender("100k", move |trial| with_opcodes(trial, 100_000))
        .contender("1M", move |trial| with_opcodes(trial, 1_000_000))
        .row(Row::time(title, "1M").at_most_times(2.0, "100k"))
}

/// A history of at least this many opcodes: saves of 1,000 files, ten scattered writes each, and among them twenty
/// saves of `wanted`, the file that is looked up. The file `middle` gets the moment halfway through.
fn make_history(dir: &Workdir, opcodes: u64) -> Result<()> {
    const WRITES_PER_SAVE: u64 = 10;
    fs::create_dir(dir.path("mnt"))?;
    dir.run(MOUNT_HISTORY)?;
    let saves = opcodes.div_ceil(WRITES_PER_SAVE);
    for save in 0..saves {
        let path = dir.path(&format!("mnt/file-{}", save % 1000));
        let file = File::options().write(true).create(true).truncate(false).open(path)?;
        let text = format!("{save:15}\n");
        for line in (0..WRITES_PER_SAVE).rev() {
            file.write_all_at(text.as_bytes(), line * text.len() as u64)?;
        }
        drop(file);
        if save.is_multiple_of(saves / 20) {
            fs::write(dir.path("mnt/wanted"), format!("{save}\n"))?;
        }
    }
    dir.run(&["everfs", "-C", "mnt", "sync"])?;

    let recorded = dir.count_lines(&["everfs", "-C", "mnt", "ops"])?;
    ensure!(recorded >= opcodes, "the history has {recorded} opcodes, not {opcodes}");
    let middle = dir.status_number("seq")? / 2;
    fs::write(dir.path("middle"), middle.to_string())?;
    dir.unmount()
}

/// How many of the ten rotated copies of the source tree are used.
#[derive(Clone, Copy)]
enum Copies {
    One,
    Ten,
}

/// Puts them at `mnt` in `dir`.
fn place_copies(trial: &Trial, dir: &Workdir, copies: Copies) -> Result<()> {
    let tenfold = fixtures::tenfold(trial)?;
    let source = match copies {
        Copies::One => format!("{tenfold}/0"),
        Copies::Ten => tenfold,
    };
    dir.run(&["cp", "-a", &source, "mnt"])?;
    dir.flush_disk()
}

/// Work on the source tree, and on ten times as many files.
fn by_tree_size(name: &'static str, work: fn(&mut Trial) -> Result<()>) -> Benchmark {
    let with_copies = move |trial: &mut Trial, copies: Copies| {
        place_copies(trial, &trial.dir, copies)?;
        work(trial)
    };
    Benchmark::new(name)
        .contender("1x", move |trial| with_copies(trial, Copies::One))
        .contender("10x", move |trial| with_copies(trial, Copies::Ten))
}

fn import_time() -> Benchmark {
    by_tree_size("import-time", |trial| trial.time(trial.contender, |dir| dir.run(&["everfs", "mount", "mnt"])))
        .row(Row::time("import time, by files", "10x").at_most_times(12.0, "1x"))
}

fn import_memory() -> Benchmark {
    by_tree_size("import-memory", |trial| {
        Filesystem::Everfs.serve(&trial.dir)?;
        let peak = DaemonProcess::serving(&trial.dir)?.peak_memory()?;
        trial.record(trial.contender, peak as f64);
        Ok(())
    })
    .row(Row::new("import peak memory, by files", "10x", Unit::Bytes).at_most_times(12.0, "1x"))
}

fn inode_memory() -> Benchmark {
    Benchmark::new("inode-memory")
        .contender("everfs", |trial| {
            // The growth between the two sizes, so that the daemon's fixed cost does not count.
            let small = footprint_after_walk(trial, "1x", Copies::One)?;
            let large = footprint_after_walk(trial, "10x", Copies::Ten)?;
            trial.record("everfs", (large.bytes - small.bytes) / (large.inodes - small.inodes));
            Ok(())
        })
        .row(Row::new("memory per known inode", "everfs", Unit::Bytes).at_most(1000.0))
}

struct Footprint {
    inodes: f64,
    bytes: f64,
}

fn footprint_after_walk(trial: &Trial, subdirectory: &str, copies: Copies) -> Result<Footprint> {
    let dir = trial.dir.subdirectory(subdirectory)?;
    place_copies(trial, &dir, copies)?;
    // The second daemon has none of the import's memory.
    Filesystem::Everfs.serve(&dir)?;
    dir.unmount()?;
    Filesystem::Everfs.serve(&dir)?;
    let inodes = dir.count_lines(WALK)?;
    let bytes = DaemonProcess::serving(&dir)?.anonymous_memory()?;
    dir.unmount()?;
    Ok(Footprint { inodes: inodes as f64, bytes: bytes as f64 })
}
