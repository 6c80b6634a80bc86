//! Tells a worker that is slow from one that will not finish: locked out, stopped or in a loop.

use std::time::{Duration, Instant};

use crate::{Error, ErrorKind, Result, text};

/// How long a `pijul` program may lock the worker out, or the worker be stopped.
const MAX_BLOCKED: Duration = Duration::from_secs(4);
/// How long it may do nothing for any other reason, such as a slow disk.
const MAX_IDLE: Duration = Duration::from_secs(120);
/// How much CPU time it may use without coming further: a minute, at 100 ticks a second.
const MAX_TICKS: u64 = 6000;

pub(super) struct StallWatch {
    pid: u32,
    /// Its CPU time at the first look since it last came further.
    first_ticks: Option<u64>,
    last_ticks: u64,
    /// When that was last seen to change.
    last_active: Instant,
}

/// What the kernel says of a process.
#[derive(Clone, Copy)]
struct WorkerActivity {
    is_stopped: bool,
    ticks: u64,
}

impl StallWatch {
    pub(super) fn new(pid: u32) -> Self {
        Self { pid, first_ticks: None, last_ticks: 0, last_active: Instant::now() }
    }

    /// The worker has come further.
    pub(super) fn reset(&mut self) {
        *self = Self::new(self.pid);
    }

    /// Fails, with what is in the way, once waiting is of no use.
    pub(super) fn check(&mut self) -> Result<()> {
        match WorkerActivity::of(self.pid) {
            Some(activity) => self.judge(activity),
            None => Ok(()),
        }
    }

    fn judge(&mut self, activity: WorkerActivity) -> Result<()> {
        if activity.ticks != self.last_ticks {
            self.last_ticks = activity.ticks;
            self.last_active = Instant::now();
        }
        let first_ticks = *self.first_ticks.get_or_insert(activity.ticks);
        if activity.ticks.saturating_sub(first_ticks) > MAX_TICKS {
            return Err(Error::new("Pijul failed: its worker has computed for a minute and come no further"));
        }
        let idle = self.last_active.elapsed();
        if idle < MAX_BLOCKED {
            return Ok(());
        }
        let locks = std::fs::read_to_string("/proc/locks").unwrap_or_default();
        if let Some(holder) = blocker(&locks, self.pid) {
            return Err(locked_out_by(holder));
        }
        if activity.is_stopped || idle > MAX_IDLE {
            return Err(Error::of(ErrorKind::InUse, "Pijul's worker has stopped working")
                .hint("history is safe in the journal; run the command again"));
        }
        Ok(())
    }
}

impl WorkerActivity {
    fn of(pid: u32) -> Option<Self> {
        let stat = std::fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
        // The state comes after the name, and the two times are the 12th and 13th from there.
        let fields: Vec<&str> = stat.rsplit(')').next()?.split_whitespace().collect();
        let user: u64 = fields.get(11)?.parse().ok()?;
        let system: u64 = fields.get(12)?.parse().ok()?;
        Some(Self { is_stopped: fields.first() == Some(&"T"), ticks: user + system })
    }
}

/// The process whose lock `waiter` waits for. In `/proc/locks`, waiters follow the holder with an arrow.
fn blocker(locks: &str, waiter: u32) -> Option<u32> {
    let mut holder = None;
    for line in locks.lines() {
        match line.split_whitespace().collect::<Vec<_>>()[..] {
            [_, "->", _, _, _, pid, ..] if pid.parse() == Ok(waiter) => return holder,
            [_, "->", ..] => {}
            [_, _, _, _, pid, ..] => holder = pid.parse().ok(),
            _ => {}
        }
    }
    None
}

fn locked_out_by(pid: u32) -> Error {
    let name = std::fs::read(format!("/proc/{pid}/comm")).unwrap_or_else(|_| b"a program".into());
    let name = text::escape(name.trim_ascii_end());
    Error::of(ErrorKind::InUse, format!("the Pijul repository is locked by {name} (pid {pid})"))
        .hint("history is safe in the journal; let that program finish, or quit its pager, and Pijul goes on")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_minute_of_computing_is_a_loop_unless_the_worker_comes_further() {
        let running = |ticks| WorkerActivity { is_stopped: false, ticks };
        let mut watch = StallWatch::new(0);
        watch.judge(running(100)).unwrap();
        watch.judge(running(6100)).unwrap();
        watch.reset();
        watch.judge(running(6200)).unwrap();
        assert!(watch.judge(running(12_201)).unwrap_err().message.contains("come no further"));
    }

    #[test]
    fn the_holder_is_the_one_that_the_waiter_follows() {
        let locks = "1: FLOCK  ADVISORY  WRITE 7 fe:00:1 0 EOF\n\
                     2: FLOCK  ADVISORY  READ 8 fe:00:2 0 EOF\n\
                     2: -> FLOCK  ADVISORY  WRITE 5 fe:00:2 0 EOF\n\
                     2:  -> FLOCK  ADVISORY  WRITE 9 fe:00:2 0 EOF\n";
        assert_eq!(blocker(locks, 9), Some(8));
        assert_eq!(blocker(locks, 7), None);
    }
}
