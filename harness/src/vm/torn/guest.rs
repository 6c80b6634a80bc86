//! The guest's side: work on the logged disk, and tell the log of each step that has returned.

use std::fs::{self, File};
use std::mem::ManuallyDrop;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use everfs_testkit::{Sandbox, check};
use rustix::fs::OFlags;

use super::plot::{self, STEPS};
use super::progress::{self, Progress, Stage};
use crate::Result;
use crate::recorded_dir::RecordedDir;
use crate::vm::load::{Load, UNSYNCED};

const DEVICE: &str = "/dev/vdc";
/// Long enough for a store to settle, and for a workspace to promote its files.
const PAUSE: Duration = Duration::from_millis(1500);
const STEPS_BETWEEN_PAUSES: usize = 15;

#[derive(clap::Args)]
pub(crate) struct GuestArgs {
    /// Where the host will mount the disk too, since stores know their directories by path
    #[arg(long)]
    mountpoint: PathBuf,
    #[arg(long)]
    seed: u64,
}

#[repr(align(4096))]
struct Page([u8; 4096]);

struct Guest {
    /// Never dropped, which would delete the files.
    dir: ManuallyDrop<RecordedDir>,
    /// Writes to it go straight to the disk, and flush nothing.
    device: File,
    seed: u64,
}

pub(crate) fn run(everfs: &Path, args: GuestArgs) -> Result<()> {
    fs::create_dir_all(&args.mountpoint)?;
    check(Command::new("mount").args(["-o", "noinit_itable", DEVICE]).arg(&args.mountpoint))?;
    let sandbox = Sandbox::at(args.mountpoint.join(plot::SANDBOX), everfs, Duration::from_secs(3000))?;
    let device = File::options().write(true).custom_flags(OFlags::DIRECT.bits() as i32).open(DEVICE)?;
    let guest = Guest { dir: ManuallyDrop::new(RecordedDir::within(sandbox)?), device, seed: args.seed };

    guest.script(&format!("load={}; {}", args.seed, plot::SET_UP))?;
    guest.load(Stage::Recording, &guest.dir.path())?;
    guest.script(plot::AFTER_RECORDING)?;
    guest.load(Stage::Workspace, &guest.dir.sandbox.path(plot::WORKSPACE))?;
    guest.script(plot::BEFORE_UNDO)?;
    guest.command(Stage::Undo, &["undo", plot::RUN])?;
    guest.script(plot::BEFORE_PRUNE)?;
    guest.command(Stage::Prune, &plot::PRUNE)?;
    // QEMU counts the log's entries at each flush.
    Ok(guest.device.sync_all()?)
}

impl Guest {
    fn script(&self, script: &str) -> Result<()> {
        let sandbox = &self.dir.sandbox;
        sandbox.output("the guest's script", &mut sandbox.script(script))?;
        Ok(())
    }

    fn tell(&self, stage: Stage, steps: usize) -> Result<()> {
        let line = Progress { stage, steps }.line();
        let mut page = Page([0; _]);
        page.0[..line.len()].copy_from_slice(line.as_bytes());
        Ok(self.device.write_all_at(&page.0, progress::OFFSET)?)
    }

    fn begin(&self, stage: Stage) -> Result<()> {
        println!("{}", stage.name());
        rustix::fs::sync();
        self.tell(stage, 0)
    }

    /// What the stage has left in the page cache is written while it still counts.
    fn end(&self) -> Result<()> {
        std::thread::sleep(PAUSE);
        rustix::fs::sync();
        self.tell(Stage::End, 0)
    }

    fn load(&self, stage: Stage, top: &Path) -> Result<()> {
        let directory = top.join(self.seed.to_string());
        self.begin(stage)?;
        let mut load = Load::new(self.seed);
        for steps in 1..=STEPS {
            let step = load.next_step();
            step.perform(&directory)?;
            self.tell(stage, steps)?;
            // Changes that nobody syncs may be lost, but must not damage anything.
            if steps.is_multiple_of(4) {
                fs::write(directory.join(UNSYNCED), step.data)?;
            }
            if steps.is_multiple_of(STEPS_BETWEEN_PAUSES) {
                std::thread::sleep(PAUSE);
            }
        }
        self.end()
    }

    fn command(&self, stage: Stage, args: &[&str]) -> Result<()> {
        self.begin(stage)?;
        self.dir.everfs(args)?;
        self.tell(stage, 1)?;
        self.end()
    }
}
