//! The words for what an operation has to say on the way.

use std::path::Path;

use crate::operations::mount::MountChoices;
use crate::operations::{Notice, listed};
use crate::text;

pub(super) fn print(notice: Notice) {
    match notice {
        Notice::ClearedDeadMount(mountpoint) => note!("cleared the dead mount at {}", text::path(&mountpoint)),
        Notice::LatestChangesLeftOut(error) => note!("warning: the latest changes are left out: {error}"),
        Notice::Warning(warning) => note!("warning: {warning}"),
        Notice::TimeUnderstood { word, nanos } => super::moments::echo_time(&word, nanos),
        Notice::ProgramsBeneath(programs) => programs_beneath(&listed(&programs)),
        Notice::ClaimsSplit(claims) => {
            for claim in claims {
                note!("warning: {claim}, which programs in the mount cannot tell");
            }
        }
        Notice::PipesAwaited(awaited) => {
            let pipes: Vec<String> = awaited.pipes.iter().map(|pipe| text::path(pipe)).collect();
            note!("warning: waiting to open a named pipe: {}", listed(&awaited.programs));
            note!("hint: pipes do not reach across a mount, so start again whichever waits for {}", listed(&pipes));
        }
        Notice::AwaitingOtherMount(dir) => note!("waiting for another command that is mounting {}", text::path(&dir)),
        Notice::HistoryTakenFrom(renamed) => {
            note!("warning: this directory takes over the history of {}, which had its path", text::path(&renamed));
        }
        Notice::RunBesideMount(dir) => {
            note!(
                "warning: the run covers only the mount; what it changes in {} itself is (outside)",
                text::path(&dir)
            );
        }
        Notice::ChoicesRemembered(choices) => note!("mounting as last time: {}; --reset forgets that", flags(&choices)),
        Notice::PartOfRepository(top) => part_of_repository(&top),
        Notice::NotRecordingNow(dir) => {
            note!(
                "warning: {} is not being recorded now, so history may be behind; `everfs mount` starts it",
                text::path(&dir)
            );
        }
        Notice::InnerMountDetached(inner) => {
            note!("warning: the mount at {} lay inside it, and has to be mounted again", text::path(&inner));
        }
        Notice::CopiesCutOff(namespaces) => {
            let namespaces = if namespaces.is_empty() { "another mount namespace".into() } else { listed(&namespaces) };
            note!("warning: the directory cannot be reached any more from {namespaces}, which had a copy of the mount");
        }
        Notice::StaysMounted(error) => note!("warning: {}", error.hint.unwrap_or(error.message)),
        Notice::MountNotCovered(inner) => {
            note!(
                "warning: the run does not cover the mount at {}; what it changes there cannot be undone",
                text::path(&inner)
            );
        }
        Notice::MountedForRun(dir) => note!("recording {}", text::path(&dir)),
        Notice::CopyElsewhere { dir, cause } => {
            note!("warning: the copy cannot appear at {}, as there is no user namespace: {cause}", text::path(&dir));
            note!("hint: whatever knows that path, such as a virtual environment, reads and writes the present files");
        }
        Notice::CommandNotStarted(error) => note!("error: {error}"),
        Notice::RunEndNotRecorded(error) => note!("warning: the end of the run was not recorded: {error}"),
        Notice::RunUnfinished(run) => {
            note!("warning: run {run} has not been seen to end; what it changes from now on stays");
        }
        Notice::KeyMade(key) => {
            note!("made the key {}", text::path(&key));
            note!("warning: keep a copy of it elsewhere, off this machine; without it, nobody can read the backup");
        }
        Notice::KeyNeeded(key) => {
            let key = text::path(&key);
            note!("warning: keep a copy of {key} elsewhere, off this machine; without it, nobody can read the backup");
        }
        Notice::CredentialsOnlyInVariables => note!(
            "warning: the credentials are only in this shell's variables; for the backup to go on after a login, \
             put them in ~/.aws/credentials"
        ),
        Notice::BackupFollowed(url) => note!("what was dropped is gone from the backup at {url} too"),
        Notice::Salvaged { damage, copy } => {
            let copy = text::path(&copy);
            // The repair goes on whether or not this can be printed.
            let _ = out!("{damage}\nrepaired: gave up the versions recorded from there on, and kept a copy in {copy}");
        }
    }
}

fn programs_beneath(programs: &str) {
    note!("warning: already inside the directory, and so beneath the mount: {programs}");
    note!(
        "hint: their changes count as (outside), and as no run's, and commands such as `git gc` can fail; \
                 in a shell, enter it again with: cd \"$PWD\""
    );
    note!("hint: until then, f and \"$PWD/f\" pass for two files, so cp or mv from one to the other destroys it");
}

fn part_of_repository(top: &Path) {
    note!(
        "warning: this is only a part of the Git repository {}, and Git does not look beyond a mount",
        text::path(top)
    );
    note!("hint: unmount it and mount the whole repository, or set GIT_DISCOVERY_ACROSS_FILESYSTEM=1");
}

fn flags(choices: &MountChoices) -> String {
    let mut flags = Vec::new();
    if let Some(mountpoint) = &choices.mountpoint {
        flags.push(format!("--mountpoint {}", text::path(&mountpoint.0)));
    }
    for (flag, is_set) in [("--allow-other", choices.allow_other), ("--suid", choices.suid), ("--dev", choices.dev)] {
        if is_set {
            flags.push(flag.into());
        }
    }
    flags.join(" ")
}
