//! Shows on standard error how far a task has come, once it has taken a while.

use std::io::IsTerminal;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};
use nix::sys::signal::{SigSet, SigmaskHow};
use parking_lot::Mutex;

use super::pager;
use crate::operations::{Ongoing, Task};

/// A bar appears when a task has gone on for this long without printing.
const DELAY: Duration = Duration::from_millis(600);
const TICK: Duration = Duration::from_millis(100);
const STEPS: u64 = 1000;

/// The one line that all tasks share.
struct Line {
    /// How many tasks lie inside each other. Only the innermost is shown.
    depth: usize,
    bar: Option<ProgressBar>,
    last_output: Option<Instant>,
}

static LINE: Mutex<Line> = Mutex::new(Line { depth: 0, bar: None, last_output: None });

impl Line {
    fn clear(&mut self) {
        if let Some(bar) = self.bar.take() {
            bar.finish_and_clear();
        }
    }
}

/// Call it before printing anything.
pub(super) fn make_way() {
    let mut line = LINE.lock();
    if line.depth > 0 {
        line.clear();
        line.last_output = Some(Instant::now());
    }
}

struct ShownTask {
    /// Dropping it ends the thread.
    alive: Option<Sender<()>>,
    thread: Option<JoinHandle<()>>,
}

impl Drop for ShownTask {
    fn drop(&mut self) {
        self.alive = None;
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
        let mut line = LINE.lock();
        line.clear();
        line.depth -= 1;
    }
}

pub(super) fn show(task: Task) -> Ongoing {
    if !std::io::stderr().is_terminal() {
        return Box::new(());
    }
    let mut line = LINE.lock();
    line.clear();
    line.depth += 1;
    let depth = line.depth;
    let (alive, ended) = channel();
    // The thread inherits the mask, and so leaves all signals to whoever expects them.
    let mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_BLOCK);
    let thread = std::thread::Builder::new().spawn(move || draw(&task, depth, &ended)).ok();
    if let Ok(mask) = mask {
        let _ = mask.thread_set_mask();
    }
    Box::new(ShownTask { alive: Some(alive), thread })
}

fn draw(task: &Task, depth: usize, ended: &Receiver<()>) {
    let began = Instant::now();
    while ended.recv_timeout(TICK) == Err(RecvTimeoutError::Timeout) {
        let share_done = (task.share_done)();
        let mut line = LINE.lock();
        let quiet_since = line.last_output.map_or(began, |output| output.max(began));
        if line.depth != depth || quiet_since.elapsed() < DELAY || pager::is_running() {
            continue;
        }
        let bar = line.bar.get_or_insert_with(|| ProgressBar::new(STEPS).with_elapsed(began.elapsed()));
        let template = if share_done.is_some() { "{wide_bar} {percent}%, {elapsed}" } else { "{spinner} {elapsed}" };
        if let Ok(style) = ProgressStyle::with_template(&format!("{} {template}", task.doing)) {
            bar.set_style(style);
        }
        bar.set_position((share_done.unwrap_or(0.0) * STEPS as f64) as u64);
        bar.tick();
    }
}
