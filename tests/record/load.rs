//! Sixteen writers that append to and replace files while their directories are renamed.

use std::fs::{self, File};
use std::io::{self, Write};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use everfs_testkit::Sandbox;
use rustix::fs::{Mode, OFlags};

const WRITERS: usize = 16;
const DIRECTORIES: usize = 4;

pub(crate) struct LoadReport {
    /// What each writer has been told was appended to its log.
    pub acknowledged: Vec<String>,
    pub any_call_failed: bool,
}

/// Keeps up the load in `d/round{round}` until `meanwhile` returns. Each thread pauses between turns.
pub(crate) fn under_load(sandbox: &Sandbox, round: usize, pause: Duration, meanwhile: impl FnOnce()) -> LoadReport {
    let top = sandbox.path(format!("d/round{round}"));
    let mut directories = Vec::new();
    for number in 0..DIRECTORIES {
        let path = top.join(format!("{number}/inner"));
        fs::create_dir_all(&path).unwrap();
        directories.push(File::open(path).unwrap());
    }
    let turns = &Turns { pause, stop: AtomicBool::new(false), failed: AtomicBool::new(false) };
    let acknowledged = std::thread::scope(|scope| {
        scope.spawn(|| turns.repeat(|turn| swap_directories(&top, turn)));
        let mut writers = Vec::new();
        for writer in 0..WRITERS {
            let directory = &directories[writer % DIRECTORIES];
            writers.push(scope.spawn(move || keep_writing(turns, directory, writer)));
        }
        let outcome = catch_unwind(AssertUnwindSafe(meanwhile));
        turns.stop.store(true, Ordering::Relaxed);
        if let Err(panic) = outcome {
            resume_unwind(panic);
        }
        writers.into_iter().map(|thread| thread.join().unwrap()).collect()
    });
    LoadReport { acknowledged, any_call_failed: turns.failed.load(Ordering::Relaxed) }
}

struct Turns {
    pause: Duration,
    stop: AtomicBool,
    failed: AtomicBool,
}

impl Turns {
    /// Takes turns until told to stop, or until one fails.
    fn repeat(&self, mut step: impl FnMut(usize) -> io::Result<()>) {
        let mut turn = 0;
        while !self.stop.load(Ordering::Relaxed) {
            std::thread::sleep(self.pause);
            if step(turn).is_err() {
                self.failed.store(true, Ordering::Relaxed);
                return;
            }
            turn += 1;
        }
    }
}

fn swap_directories(top: &Path, turn: usize) -> io::Result<()> {
    let one = top.join((turn % DIRECTORIES).to_string());
    let other = top.join(((turn + 1) % DIRECTORIES).to_string());
    fs::rename(&one, top.join("aside"))?;
    fs::rename(&other, one)?;
    fs::rename(top.join("aside"), other)
}

/// Gives the lines whose append has succeeded.
fn keep_writing(turns: &Turns, directory: &File, writer: usize) -> String {
    let mut acknowledged = String::new();
    turns.repeat(|turn| {
        let line = format!("{writer} {turn}\n");
        open(directory, &format!("log{writer}"), OFlags::APPEND)?.write_all(line.as_bytes())?;
        acknowledged += &line;
        let draft = format!("tmp{writer}");
        open(directory, &draft, OFlags::TRUNC)?.write_all(line.repeat(turn % 3 * 900).as_bytes())?;
        Ok(rustix::fs::renameat(directory, draft, directory, format!("saved{}", writer % 8))?)
    });
    acknowledged
}

fn open(directory: &File, name: &str, flags: OFlags) -> io::Result<File> {
    let flags = flags | OFlags::WRONLY | OFlags::CREATE | OFlags::CLOEXEC;
    Ok(rustix::fs::openat(directory, name, flags, Mode::from_raw_mode(0o644))?.into())
}
