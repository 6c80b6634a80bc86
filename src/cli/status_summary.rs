//! `status` for a person: whether all is well, and what to do if not.

use std::fmt::Display;

use super::colour::Ink;
use super::output::safe;
use crate::operations::listed;
use crate::operations::status::{DaemonStatus, RecordingStatus, Status, StatusReply};
use crate::{Result, text};

/// So many of the paths that take most of history are named, once it has grown to this part of its limit.
const LARGEST_NAMED: usize = 3;
const NOTICEABLE_PART: u64 = 100;

pub(super) fn print(reply: &StatusReply) -> Result<()> {
    let mut warnings = Vec::new();
    match &reply.status {
        Status::Recording(status) => {
            let dir = &status.details.dir;
            let elsewhere = format!(", mounted at {}", text::path(&status.mountpoint));
            let elsewhere = if status.mountpoint == *dir { "" } else { &elsewhere };
            out!("{} {}{elsewhere}", Ink::Green.on("Recording"), text::path(dir))?;
            print_history(&status.details, &mut warnings)?;
            print_daemon(status, &mut warnings)?;
        }
        Status::Unmounted(status) => {
            out!("{} {}; `everfs mount` starts it", Ink::Red.on("Not recording"), text::path(&status.details.dir))?;
            print_history(&status.details, &mut warnings)?;
        }
        Status::Git(status) => {
            let repository = text::path(&status.details.repo);
            out!("{} at {}, of {repository}", Ink::Green.on("Git mount"), text::path(&status.mountpoint))?;
            print_daemon(status, &mut warnings)?;
        }
        Status::Workspace(status) => {
            let workspace = &status.details;
            out!("{} at {}", Ink::Green.on("Workspace"), text::path(&status.mountpoint))?;
            row("Base", &workspace.base)?;
            if let Some(changed) = workspace.changed {
                row("Changed", format!("up to {}; `everfs diff` shows how", text::count(changed, "path")))?;
            }
            if let Some(commit) = &workspace.commit {
                row("Commit", commit)?;
            }
            warnings.extend(workspace.warnings.iter().map(|warning| safe(warning.as_bytes())));
            print_daemon(status, &mut warnings)?;
        }
        Status::Unanswered(status) => {
            out!("{} at {}", Ink::Red.on("No answer from the daemon"), text::path(&status.mountpoint))?;
            row("Log", text::path(&status.log))?;
        }
    }
    if !reply.holders.is_empty() {
        row("In use", format!("by {}", listed(&reply.holders)))?;
    }
    if !reply.beneath.is_empty() {
        let programs = listed(&reply.beneath);
        warnings.push(format!("working beneath the mount: {programs}; in a shell, enter it again with: cd \"$PWD\""));
    }
    warnings.extend(reply.missing_keeper().map(String::from));
    for warning in warnings {
        out!("{} {warning}", Ink::Yellow.on("warning:"))?;
    }
    out!("{}", Ink::Faint.on("--json has the detail"))
}

fn row(label: &str, value: impl Display) -> Result<()> {
    out!("  {}  {value}", Ink::Bold.on(format!("{label:<7}")))
}

fn print_history(recording: &RecordingStatus, warnings: &mut Vec<String>) -> Result<()> {
    let used = text::size(recording.store_bytes);
    row("History", format!("up to seq {}, in {used} of {}", recording.seq, text::size(recording.max_bytes)))?;
    if recording.store_bytes > recording.max_bytes / NOTICEABLE_PART && !recording.largest.is_empty() {
        let largest = recording.largest.iter().take(LARGEST_NAMED);
        let named =
            largest.map(|large| format!("{} ({})", text::escape(large.path.as_bytes()), text::size(large.bytes)));
        row("Largest", named.collect::<Vec<_>>().join(", "))?;
    }
    row("Store", text::path(&recording.store))?;
    match recording.seq.0.saturating_sub(recording.pijul_seq.0) {
        0 => row("Pijul", "up to date")?,
        behind => row("Pijul", format!("{} behind; `everfs sync` waits for it", text::count(behind, "opcode")))?,
    }
    print_backup(recording, warnings)?;
    if recording.watch.as_deref() == Some("none") {
        let reason = recording.watch_reason.as_deref().unwrap_or("there is no watch");
        warnings.push(format!("changes beneath the mount are recorded late: {reason}"));
    }
    warnings.extend(recording.warnings.iter().map(|warning| safe(warning.as_bytes())));
    Ok(())
}

fn print_backup(recording: &RecordingStatus, warnings: &mut Vec<String>) -> Result<()> {
    let status = &recording.backup;
    if let Some(error) = &status.backup_error {
        // A daemon has the cause among its own warnings, without the hint that follows it here.
        let cause = error.split("; ").next().unwrap_or(error);
        if !recording.warnings.iter().any(|warning| warning.contains(cause)) {
            warnings.push(format!("the backup is failing: {}", safe(error.as_bytes())));
        }
    }
    let Some(url) = status.backup.as_ref().map(|url| safe(url.as_bytes())) else {
        let is_unknown = status.backup_error.is_some();
        return row(
            "Backup",
            if is_unknown { "unknown" } else { "none; `everfs backup URL` copies history elsewhere" },
        );
    };
    let state = match (&status.backup_error, &status.backup_lag) {
        (Some(_), _) => Ink::Red.on("failing"),
        (None, Some(_)) => Ink::Yellow.on("behind"),
        (None, None) => "up to date".into(),
    };
    row("Backup", format!("{state}, at {url}"))?;
    match &status.backup_lag {
        Some(lag) => row("", format!("it {}; `everfs backup --wait` catches up", safe(lag.as_bytes()))),
        None => Ok(()),
    }
}

fn print_daemon<Details>(daemon: &DaemonStatus<Details>, warnings: &mut Vec<String>) -> Result<()> {
    row("Daemon", format!("pid {}, version {}", daemon.pid, daemon.version))?;
    row("Log", text::path(&daemon.log))?;
    if daemon.restarts > 0 {
        let times = text::count(daemon.restarts, "time");
        warnings.push(format!("the daemon has died and been replaced {times}; its log may say why"));
    }
    if let Some(error) = &daemon.upgrade_error {
        warnings.push(format!("the last upgrade failed: {}", text::escape(error.as_bytes())));
    }
    Ok(())
}
