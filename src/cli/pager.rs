//! The pager, as in Git. It starts with the first output, so that progress and early errors come before it.

use std::io::{IsTerminal, Write};
use std::process::{ChildStdin, Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;

use nix::sys::signal::{SigSet, Signal};
use parking_lot::Mutex;

use crate::text;

/// Quit if it all fits on the screen, pass colours on, and leave the text there at the end.
const LESS_OPTIONS: &str = "FRX";

enum Paging {
    Off,
    /// With the shell command that starts it.
    Wanted(String),
    Running {
        input: ChildStdin,
        /// It gives whether the pager has succeeded.
        waiter: JoinHandle<bool>,
    },
}

static PAGING: Mutex<Paging> = Mutex::new(Paging::Off);
/// While set, the end of the pager is the user's wish to see no more, and ends the command too.
static IS_FEEDING: AtomicBool = AtomicBool::new(false);

/// Has what follows go through a pager, if it would go to a terminal.
pub(super) fn want() {
    let chosen = ["EVERFS_PAGER", "PAGER"].iter().find_map(|variable| std::env::var(variable).ok());
    // Whatever $LESS holds, colours have to get through.
    let command = chosen.filter(|chosen| chosen != "less").unwrap_or("less -R".into());
    let is_able = std::env::var_os("TERM").is_some_and(|term| term != "dumb");
    if std::io::stdout().is_terminal() && is_able && command.trim() != "cat" && is_installed(&command) {
        *PAGING.lock() = Paging::Wanted(command);
    }
}

/// Output that went to a pager which is not there would be lost.
fn is_installed(command: &str) -> bool {
    let Some(program) = command.split_whitespace().next() else { return false };
    if program.contains(['=', '"', '\'', '$', '~', '(', '{']) {
        // Only the shell can tell.
        return true;
    }
    let path = std::env::var_os("PATH").unwrap_or_default();
    std::env::split_paths(&path).any(|dir| dir.join(program).is_file()) || std::path::Path::new(program).is_file()
}

pub(super) fn is_running() -> bool {
    IS_FEEDING.load(Ordering::Relaxed)
}

/// `None` if there is no pager to take `bytes`.
pub(super) fn write(bytes: &[u8]) -> Option<std::io::Result<()>> {
    let mut paging = PAGING.lock();
    if let Paging::Wanted(command) = &*paging {
        *paging = start(command).unwrap_or(Paging::Off);
    }
    let Paging::Running { input, .. } = &mut *paging else { return None };
    Some(input.write_all(bytes))
}

fn start(command: &str) -> Option<Paging> {
    let mut shell = Command::new("sh");
    // The shell has to outlive an interrupt, or the pager would seem to have ended.
    shell.args(["-c", &format!("trap : INT; {command}")]).stdin(Stdio::piped());
    if std::env::var_os("LESS").is_none() {
        shell.env("LESS", LESS_OPTIONS);
    }
    let mut child = shell.spawn().ok()?;
    let input = child.stdin.take()?;
    // Ctrl-C is the pager's now. Dying of it would leave the pager and the user's shell sharing the terminal.
    let _ = SigSet::from(Signal::SIGINT).thread_block();
    IS_FEEDING.store(true, Ordering::Relaxed);
    let shown = text::escape(command.as_bytes());
    let wait = move || {
        // A shell reports a signal as 128 and more, and that is the user's way of leaving.
        let failure = child.wait().ok().and_then(|status| status.code()).filter(|code| (1..128).contains(code));
        if let Some(code) = failure {
            let message =
                format!("error: the pager `{shown}` failed with status {code}\nhint: --no-pager does without\n");
            let _ = std::io::stderr().write_all(message.as_bytes());
        }
        if is_running() {
            std::process::exit(failure.is_some().into());
        }
        failure.is_none()
    };
    let waiter = std::thread::Builder::new().spawn(wait).ok()?;
    Some(Paging::Running { input, waiter })
}

/// Returns when the user has left the pager. If that has failed, it has been said and this gives `false`.
pub(super) fn finish() -> bool {
    IS_FEEDING.store(false, Ordering::Relaxed);
    let paging = std::mem::replace(&mut *PAGING.lock(), Paging::Off);
    let Paging::Running { input, waiter } = paging else { return true };
    drop(input);
    waiter.join().unwrap_or(false)
}
