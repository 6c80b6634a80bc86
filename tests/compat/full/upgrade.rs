//! `everfs upgrade` takes each kind of mount from the released binary to the current one, while it is in use.

use std::collections::BTreeSet;
use std::fs::{self, File, ReadDir};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt};

use everfs_testkit::fixtures::everfs_binary;
use everfs_testkit::{Background, Outcome};
use serde_json::Value;

use crate::common::site::Site;
use crate::release;

/// With long names, more than one `getdents` of 32 KiB returns.
const NAMES: usize = 300;
const LINES: usize = 50_000;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum MountKind {
    Record,
    Git,
    Workspace,
}

impl MountKind {
    /// A site with the same tree in `m`, whatever the kind.
    pub(crate) fn mounted_by_the_release(self) -> Site {
        let site = Site::new();
        site.sandbox.set_everfs(&release::binary()).unwrap();
        site.sh(&format!("mkdir -p r/many; cd r; seq {LINES} > read; echo zero > appended"));
        site.sh(&format!("cd r/many; seq -f %0200g {NAMES} | xargs touch"));
        let commit = "git init -q -b main --template= r; git -C r add -A; git -C r commit -qm one";
        site.sh(&match self {
            Self::Record => "mv r m; everfs mount m".into(),
            Self::Git => format!("{commit}; everfs git --repo r --mountpoint m"),
            Self::Workspace => format!("{commit}; everfs workspace m --repo r"),
        });
        site
    }
}

/// What programs hold in a mount.
pub(crate) struct Busy<'a> {
    readers: Vec<File>,
    listing: ReadDir,
    first_name: String,
    writers: Option<Writers>,
    run: Option<Background<'a>>,
}

struct Writers {
    appended: File,
    unlinked: File,
}

impl<'a> Busy<'a> {
    pub(crate) fn start(site: &'a Site, kind: MountKind) -> Self {
        let top = site.path(if kind == MountKind::Git { "m/branches/main" } else { "m" });
        let mut listing = top.join("many").read_dir().unwrap();
        let first_name = listing.next().unwrap().unwrap().file_name().into_string().unwrap();
        let readers = vec![File::open(top.join("read")).unwrap()];
        let mut busy = Self { readers, listing, first_name, writers: None, run: None };
        if kind != MountKind::Git {
            busy.writers = Some(Writers::open(site));
        }
        if kind == MountKind::Record {
            busy.readers.push(File::open(top.join(".everfs/at/now/read")).unwrap());
            let script = "everfs -C m run -- sh -c 'echo > early; echo started; read line; echo > late'";
            let run = Background::start(&site.sandbox, &mut site.script(script));
            run.await_line("started");
            busy.run = Some(run);
        }
        busy
    }

    /// Uses every descriptor, and appends `line`.
    fn carry_on(&mut self, line: &str) {
        let numbers: Vec<String> = (1..=LINES).map(|number| format!("{number}\n")).collect();
        for reader in &self.readers {
            assert!(read_from_the_daemon(reader) == numbers.concat(), "an open file reads differently");
        }
        if let Some(Writers { appended, unlinked }) = &mut self.writers {
            appended.write_all(line.as_bytes()).unwrap();
            appended.sync_all().unwrap();
            unlinked.write_all(line.as_bytes()).unwrap();
            let content = read_from_the_daemon(unlinked);
            assert!(content.starts_with("nameless\n") && content.ends_with(line), "{content}");
            assert_eq!(unlinked.metadata().unwrap().nlink(), 0);
        }
    }

    fn finish(self) {
        let mut names = vec![self.first_name];
        names.extend(self.listing.map(|entry| entry.unwrap().file_name().into_string().unwrap()));
        names.sort();
        assert_eq!(names, Vec::from_iter((1..=NAMES).map(|number| format!("{number:0200}"))));
        if let Some(run) = self.run {
            run.send("go on");
            run.finish().succeeds();
        }
    }
}

impl Writers {
    fn open(site: &Site) -> Self {
        let mut appended = File::options().append(true).open(site.path("m/appended")).unwrap();
        appended.write_all(b"released\n").unwrap();
        let mut unlinked = File::create_new(site.path("m/unlinked")).unwrap();
        unlinked.write_all(b"nameless\n").unwrap();
        fs::remove_file(site.path("m/unlinked")).unwrap();
        Self { appended, unlinked }
    }
}

/// The kernel's cache would answer even for a daemon that has forgotten the file.
fn read_from_the_daemon(file: &File) -> String {
    rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
    let mut content = vec![0; file.metadata().unwrap().len() as usize];
    file.read_exact_at(&mut content, 0).unwrap();
    String::from_utf8(content).unwrap()
}

fn json(site: &Site, command: &str) -> Vec<Value> {
    site.sh(command).lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// Upgrades a busy mount to the current binary, and from that to itself.
fn upgraded_twice(kind: MountKind) -> Site {
    let site = kind.mounted_by_the_release();
    let pid = json(&site, "everfs status m --json")[0]["pid"].clone();
    let serving = || fs::read_link(format!("/proc/{pid}/exe")).unwrap();
    assert_eq!(serving(), release::binary().canonicalize().unwrap());
    let mut busy = Busy::start(&site, kind);

    site.sandbox.set_everfs(&everfs_binary()).unwrap();
    site.sh("everfs upgrade m --binary bin/everfs");
    assert_eq!(serving(), everfs_binary().canonicalize().unwrap());
    busy.carry_on("first\n");

    site.sh("everfs upgrade m");
    assert_eq!(serving(), everfs_binary().canonicalize().unwrap());
    busy.carry_on("second\n");
    busy.finish();

    let status = json(&site, "everfs status m --json").remove(0);
    assert_eq!(status["pid"], pid);
    assert_eq!(status["upgrades"], 2);
    site
}

const APPENDED: &str = "zero\nreleased\nfirst\nsecond\n";

#[test]
fn a_recording_goes_on() {
    let site = upgraded_twice(MountKind::Record);
    assert_eq!(site.sh("everfs -C m show appended"), APPENDED);
    assert_eq!(site.sh("everfs -C m undo 1 | sort"), "delete    early\ndelete    late\n");
    site.sh("echo new > m/new; everfs verify m; everfs unmount m; everfs sync m");
    let opcodes = json(&site, "everfs -C m ops --json");
    let processes: BTreeSet<&str> = opcodes.iter().filter_map(|opcode| opcode["process"].as_str()).collect();
    assert!(processes.contains("bash") && !processes.contains("(outside)"), "a write went unrecorded: {processes:?}");
    site.sh("everfs verify m; everfs -C m replay ../replayed; diff -r m replayed");
}

#[test]
fn a_git_mount_goes_on() {
    let site = upgraded_twice(MountKind::Git);
    site.sh("echo new > r/new; git -C r add new; git -C r commit -qm two; everfs sync m");
    site.sh("diff -r --exclude .git r m/branches/main/; everfs unmount m");
}

#[test]
fn a_workspace_goes_on() {
    let site = upgraded_twice(MountKind::Workspace);
    site.sh("echo new > m/new; everfs unmount m; everfs workspace m");
    assert_eq!(site.sh("git -C m status --porcelain"), " M appended\n?? new\n");
    site.sh("everfs -C m commit -m two --branch work; everfs unmount m; git -C r fsck");
    assert_eq!(site.sh("git -C r show work:appended"), APPENDED);
}
