//! Searching all of a history, and opening `browse` on a long one.
//!
//! The histories are unmounted when they are read, so that Pijul's catching up takes no share of the cores.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use crate::bench::benchmark::{Benchmark, Row, Unit};
use crate::bench::trial::{SourceTree, Trial};
use crate::bench::workdir::Workdir;
use crate::{Result, ensure};

const SAVES: u64 = 10_000;
/// One save in a hundred adds a line with this, and it is nowhere else.
const NEEDLE: &str = "mislaid_function";
const SEARCH: &[&str] = &["everfs", "-C", "mnt", "grep", NEEDLE];
const FILES_BROWSED: u64 = 500;

/// Prints the microseconds until `browse`, in a terminal of 80 by 24, has drawn a selected line and its last one.
const OPEN_BROWSE: &str = r#"
import fcntl, os, pty, struct, subprocess, termios, time
ours, theirs = pty.openpty()
fcntl.ioctl(theirs, termios.TIOCSWINSZ, struct.pack("4H", 24, 80, 0, 0))
start = time.monotonic()
command = ["env", "TERM=xterm", "everfs", "-C", "mnt", "browse"]
browse = subprocess.Popen(command, stdin=theirs, stdout=theirs, start_new_session=True)
os.close(theirs)
screen = b""
while b"modify" not in screen or b"quit" not in screen:
    screen += os.read(ours, 65536)
print(round((time.monotonic() - start) * 1e6))
os.write(ours, b"q")
raise SystemExit(browse.wait())
"#;

pub(crate) fn benchmarks() -> Vec<Benchmark> {
    vec![search(), browse()]
}

fn search() -> Benchmark {
    Benchmark::new("search")
        .contender("grep -r", |trial| time_warm(trial, SAVES, &["grep", "-r", NEEDLE, "mnt"]))
        .contender("10,000 saves", |trial| time_warm(trial, SAVES, SEARCH))
        .contender("100,000 saves", |trial| time_warm(trial, 10 * SAVES, SEARCH))
        .contender("memory", |trial| measure_memory(trial, SAVES))
        .contender("memory at ten times", |trial| measure_memory(trial, 10 * SAVES))
        .row(Row::time("grep of all history", "10,000 saves").at_most_times(3.0, "grep -r"))
        .row(Row::time("grep, by saves", "100,000 saves").at_most_times(10.0, "10,000 saves"))
        .row(Row::new("peak memory of grep", "memory", Unit::Bytes).at_most(200e6))
        .row(Row::new("the same at ten times the saves", "memory at ten times", Unit::Bytes))
}

/// The source tree at `mnt`, after so many saves.
fn edited_tree<'a>(trial: &Trial<'a>, saves: u64) -> Result<Workdir<'a>> {
    let tree = trial.tree()?;
    let saves = trial.shrunk(saves);
    let history = trial.fixture(&format!("{saves}-edits"), |dir| edit(dir, tree, saves))?;
    // Each trial has a new list of stores, which a mount adds this one to.
    enlist(&history)?;
    Ok(history)
}

fn enlist(history: &Workdir) -> Result<()> {
    history.run(&["everfs", "mount", "mnt", "--store", "store"])?;
    history.unmount()?;
    history.flush_disk()
}

/// Each save rewrites a random file, with one more line at a random place.
fn edit(dir: &Workdir, tree: &SourceTree, saves: u64) -> Result<()> {
    dir.run(&["cp", "-a", &tree.path, "mnt"])?;
    dir.run(&["everfs", "mount", "mnt", "--store", "store"])?;
    let mut random = fastrand::Rng::with_seed(1);
    for save in 0..saves {
        let path = std::path::Path::new(&dir.path("mnt")).join(&tree.files[random.usize(..tree.files.len())]);
        let mut content = fs::read(&path)?;
        let near = random.usize(..=content.len());
        let place = content[..near].iter().rposition(|&byte| byte == b'\n').map_or(0, |newline| newline + 1);
        let name = if save % 100 == 0 { NEEDLE } else { "edit" };
        content.splice(place..place, format!("fn {name}_{save}() {{}}\n").into_bytes());
        fs::write(path, content)?;
    }
    let listed = dir.count_lines(&["everfs", "-C", "mnt", "log", "--json"])?;
    ensure!(listed >= saves + tree.files.len() as u64, "{saves} edits made only {listed} saves, with the import");
    dir.unmount()
}

fn time_warm(trial: &mut Trial, saves: u64, command: &[&str]) -> Result<()> {
    let history = edited_tree(trial, saves)?;
    for _ in 0..2 {
        ensure!(history.count_lines(command)? > 0, "nothing was found");
    }
    trial.time(trial.contender, |_| history.run(command))
}

fn measure_memory(trial: &mut Trial, saves: u64) -> Result<()> {
    let history = edited_tree(trial, saves)?;
    history.run(&[&["time", "-f", "%M", "-o", "peak"], SEARCH].concat())?;
    let kibibytes: f64 = fs::read_to_string(history.path("peak"))?.trim().parse()?;
    trial.record(trial.contender, kibibytes * 1024.0);
    Ok(())
}

fn browse() -> Benchmark {
    Benchmark::new("browse")
        .contender("everfs", |trial| {
            let saves = trial.shrunk(1_000_000);
            let history = trial.fixture("million-saves", |dir| overwrite(dir, saves))?;
            enlist(&history)?;
            trial.record("everfs", history.text(&["python3", "-c", OPEN_BROWSE])?.trim().parse()?);
            Ok(())
        })
        .row(Row::time("browse on a million saves, until it is drawn", "everfs").at_most(200_000.0))
}

/// They make one burst, which is the hardest to open: its first line cannot be completed before all is read.
fn overwrite(dir: &Workdir, saves: u64) -> Result<()> {
    fs::create_dir(dir.path("mnt"))?;
    dir.run(&["everfs", "mount", "mnt", "--store", "store"])?;
    let create = |number| File::create(dir.path(&format!("mnt/file-{number}")));
    let files: Vec<File> = (0..FILES_BROWSED).map(create).collect::<std::io::Result<_>>()?;
    for (save, file) in (0..saves + FILES_BROWSED).zip(files.iter().cycle()) {
        file.write_all_at(format!("{save:9}\n").as_bytes(), 0)?;
    }
    drop(files);
    let listed = dir.count_lines(&["everfs", "-C", "mnt", "log", "--json"])?;
    ensure!(listed >= saves, "the history has {listed} saves, not {saves}");
    dir.unmount()
}
