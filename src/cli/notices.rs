//! The words for what an operation has to say on the way.

use crate::operations::Notice;
use crate::text;

pub(super) fn print(notice: Notice) {
    match notice {
        Notice::ClearedDeadMount(mountpoint) => note!("cleared the dead mount at {}", text::path(&mountpoint)),
        Notice::LatestChangesLeftOut(error) => note!("warning: the latest changes are left out: {error}"),
        Notice::Warning(warning) => note!("warning: {warning}"),
        Notice::ProgramsBeneath(programs) => {
            let programs: Vec<String> = programs.iter().map(ToString::to_string).collect();
            note!("warning: already inside the directory, and so beneath the mount: {}", programs.join(", "));
            note!(
                "hint: what they change is recorded only at the next sync; in a shell, enter it again with: cd \"$PWD\""
            );
        }
        Notice::MountedForRun(dir) => note!("recording {}", text::path(&dir)),
        Notice::CommandNotStarted(error) => note!("error: {error}"),
        Notice::RunEndNotRecorded(error) => note!("warning: the end of the run was not recorded: {error}"),
        Notice::RunUnfinished(run) => {
            note!("warning: run {run} has not been seen to end; what it changes from now on stays");
        }
        Notice::MovedInStays(path) => {
            note!("warning: {path} stays, because the run moved it in from an ignored path; move it back yourself");
        }
        Notice::Salvaged { damage, copy } => {
            let copy = text::path(&copy);
            // The repair goes on whether or not this can be printed.
            let _ = out!("{damage}\nrepaired: gave up the versions recorded from there on, and kept a copy in {copy}");
        }
    }
}
