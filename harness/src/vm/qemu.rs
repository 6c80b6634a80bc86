//! Boots a guest that runs the harness, and reads what it says.

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{Receiver, RecvTimeoutError, channel};
use std::time::{Duration, Instant};

use crate::sandbox::{check, search_path};
use crate::{Result, ensure};

/// With `norandmaps` a program lies at the same address each time, so TCG need not translate it again.
const KERNEL_OPTIONS: &str =
    "console=ttyS0 loglevel=5 panic=-1 no_timer_check mitigations=off norandmaps cryptomgr.notests";

#[derive(clap::Args)]
pub struct Options {
    /// The directory with rootfs.img and a directory for each kernel; `make vm-images` fills it
    #[arg(long, value_name = "DIR")]
    images: PathBuf,
    /// The kernel to boot
    #[arg(long, default_value = "6.12", value_name = "VERSION")]
    pub kernel: String,
}

pub struct Machine {
    options: Options,
    /// Holds the job disk, and under `files` what a fresh one starts with.
    work: tempfile::TempDir,
    pub results: PathBuf,
    kvm: bool,
}

/// A running guest. Dropping it cuts the power.
pub struct Guest {
    qemu: Child,
    lines: Receiver<String>,
    deadline: Instant,
}

impl Machine {
    /// `results` gets the console log, and the guest's own results on request.
    pub fn new(options: Options, everfs: &Path, scenarios: &[PathBuf], results: PathBuf) -> Result<Self> {
        for file in [options.images.join("rootfs.img"), options.images.join(&options.kernel).join("initramfs")] {
            ensure!(file.exists(), "{} is missing; run `make vm-images`", file.display());
        }
        let work = tempfile::Builder::new().prefix("everfs-vm-").tempdir()?;
        let files = work.path().join("files");
        for directory in [&files.join("bin"), &files.join("scenarios"), &results] {
            fs::create_dir_all(directory)?;
        }
        let pijul = std::env::split_paths(&search_path()).map(|bin| bin.join("pijul")).find(|path| path.is_file());
        let pijul = pijul.ok_or("there is no pijul program; run `packaging/setup.sh pijul`")?;
        for (name, program) in [("everfs", everfs), ("everfs-harness", &std::env::current_exe()?), ("pijul", &pijul)] {
            check(Command::new("strip").arg("-o").arg(files.join("bin").join(name)).arg(program))?;
        }
        for scenario in scenarios {
            fs::copy(scenario, files.join("scenarios").join(scenario.file_name().unwrap_or_default()))?;
        }
        fs::write(files.join("guest.sh"), include_str!("../../../vm/guest.sh"))?;
        let kvm = fs::File::options().read(true).write(true).open("/dev/kvm").is_ok();
        let mut machine = Self { options, work, results, kvm };
        machine.format()?;
        // Under some hypervisors /dev/kvm opens and the guest then hangs, so only a boot tells.
        let probe = || machine.boot("root --help", Duration::from_secs(20))?.finish(|_| {});
        if kvm && probe().is_err() {
            machine.kvm = false;
            machine.format()?;
        }
        println!("kernel {} under {}", machine.options.kernel, if machine.kvm { "KVM" } else { "TCG" });
        Ok(machine)
    }

    fn disk(&self) -> PathBuf {
        self.work.path().join("job.img")
    }

    /// Makes a fresh job disk. It lasts from boot to boot.
    pub fn format(&self) -> Result<()> {
        fs::File::create(self.disk())?.set_len(4 << 30)?;
        let files = self.work.path().join("files");
        check(
            Command::new("mke2fs").args(["-qFt", "ext4", "-E", "lazy_itable_init=0", "-d"]).arg(files).arg(self.disk()),
        )
    }

    /// `arguments` go to vm/guest.sh.
    pub fn boot(&self, arguments: &str, timeout: Duration) -> Result<Guest> {
        let kernel = self.options.images.join(&self.options.kernel);
        let quoted = |path: PathBuf| path.display().to_string().replace(',', ",,");
        let root = format!("file={},if=virtio,format=raw,snapshot=on", quoted(self.options.images.join("rootfs.img")));
        // What the guest has handed to its disk outlives QEMU in the host's cache, so flushes would only cost time.
        let job = format!("file={},if=virtio,format=raw,cache=unsafe", quoted(self.disk()));
        let mut qemu = Command::new("qemu-system-x86_64");
        // Emulated processors spin while they wait for each other, which on a busy host costs more than it gains.
        let (accelerator, model, processors) = if self.kvm { ("kvm", "host", "2") } else { ("tcg", "Westmere", "1") };
        qemu.args(["-accel", accelerator, "-cpu", model, "-smp", processors])
            .args(["-m", "1G", "-nodefaults", "-display", "none", "-nic", "none", "-no-reboot"])
            .args(["-drive", &root, "-drive", &job])
            .args(["-serial", &format!("file:{}", self.results.join("console.log").display()), "-serial", "stdio"])
            .arg("-kernel")
            .arg(kernel.join("vmlinuz"))
            .arg("-initrd")
            .arg(kernel.join("initramfs"))
            .arg("-append")
            .arg(format!("{KERNEL_OPTIONS} -- {arguments}"));
        let qemu = qemu.stdin(Stdio::null()).stdout(Stdio::piped()).spawn();
        let mut qemu = qemu.map_err(|error| format!("cannot run qemu-system-x86_64: {error}"))?;
        let mut port = BufReader::new(qemu.stdout.take().ok_or("QEMU has no output")?);
        let (sender, lines) = channel();
        std::thread::spawn(move || {
            let mut line = Vec::new();
            // A line that a power cut left unfinished was never said.
            while port.read_until(b'\n', &mut line).is_ok() && line.pop() == Some(b'\n') {
                let _ = sender.send(String::from_utf8_lossy(&std::mem::take(&mut line)).into_owned());
            }
        });
        Ok(Guest { qemu, lines, deadline: Instant::now() + timeout })
    }

    /// Copies the guest's /mnt/results out of the job disk.
    pub fn fetch_results(&self, destination: &Path) -> Result<()> {
        // Replays the filesystem's journal; the status only says whether there was something to do.
        let _ = check(Command::new("e2fsck").args(["-p", "-E", "journal_only"]).arg(self.disk()));
        let fetched = tempfile::tempdir()?;
        check(Command::new("debugfs").current_dir(&fetched).args(["-R", "rdump /results ."]).arg(self.disk()))?;
        check(Command::new("cp").args(["-rfT", "--"]).arg(fetched.path().join("results")).arg(destination))
    }
}

impl Guest {
    /// The next line, or `None` once the guest is off.
    pub fn line(&mut self) -> Result<Option<String>> {
        match self.lines.recv_timeout(self.deadline.saturating_duration_since(Instant::now())) {
            Ok(line) => Ok(Some(line)),
            Err(RecvTimeoutError::Disconnected) => Ok(None),
            Err(RecvTimeoutError::Timeout) => Err("the guest timed out".into()),
        }
    }

    pub fn cut_power(&mut self) {
        let _ = self.qemu.kill();
        let _ = self.qemu.wait();
    }

    /// Hands on every line, and fails unless the guest's job succeeds.
    pub fn finish(mut self, mut said: impl FnMut(&str)) -> Result<()> {
        while let Some(line) = self.line()? {
            match line.strip_prefix("guest exit ") {
                Some("0") => return Ok(()),
                Some(status) => return Err(format!("the job in the guest ended with status {status}").into()),
                None => said(&line),
            }
        }
        Err("the guest stopped before its job was done".into())
    }
}

impl Drop for Guest {
    fn drop(&mut self) {
        self.cut_power();
    }
}
