//! Boots a guest that runs the harness, and reads what it says.

use std::fs;
use std::io::{BufRead, BufReader, Read};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{Receiver, RecvTimeoutError, channel};
use std::time::{Duration, Instant};

use everfs_testkit::{check, search_path};

use crate::{Result, ensure};

/// With `norandmaps` a program lies at the same address each time, so TCG need not translate it again.
const KERNEL_OPTIONS: &str =
    "console=ttyS0 loglevel=5 panic=-1 no_timer_check mitigations=off norandmaps cryptomgr.notests";

const KVM_PATIENCE: Duration = Duration::from_secs(20);

#[derive(clap::Args)]
pub(crate) struct MachineArgs {
    /// The directory with rootfs.img and a directory for each kernel; `make vm-images` fills it
    #[arg(long, value_name = "DIR")]
    images: PathBuf,
    /// The kernel to boot
    #[arg(long, default_value = "6.12", value_name = "VERSION")]
    pub kernel: String,
}

pub(crate) struct Machine {
    args: MachineArgs,
    /// Holds the job disk, and under `files` what a fresh one starts with.
    work: tempfile::TempDir,
    pub results: PathBuf,
    accelerator: Accelerator,
}

#[derive(Clone, Copy)]
enum Accelerator {
    Kvm,
    Tcg,
}

impl Accelerator {
    fn name(self) -> &'static str {
        match self {
            Self::Kvm => "KVM",
            Self::Tcg => "TCG",
        }
    }

    fn qemu_flags(self) -> [&'static str; 6] {
        match self {
            Self::Kvm => ["-accel", "kvm", "-cpu", "host", "-smp", "2"],
            // Emulated processors spin while they wait for each other, which on a busy host costs more than it gains.
            Self::Tcg => ["-accel", "tcg", "-cpu", "Westmere", "-smp", "1"],
        }
    }
}

/// A running guest. Dropping it cuts the power.
pub(crate) struct Guest {
    qemu: Child,
    lines: Receiver<String>,
    deadline: Instant,
}

impl Machine {
    /// `results` gets the console log, and the guest's own results on request.
    pub(crate) fn new(args: MachineArgs, everfs: &Path, scenarios: &[PathBuf], results: PathBuf) -> Result<Self> {
        for file in [args.images.join("rootfs.img"), args.images.join(&args.kernel).join("initramfs")] {
            ensure!(file.exists(), "{} is missing; run `make vm-images`", file.display());
        }
        fs::create_dir_all(&results)?;
        let work = tempfile::Builder::new().prefix("everfs-vm-").tempdir()?;
        gather_job_files(&work.path().join("files"), everfs, scenarios)?;

        let mut machine = Self { args, work, results, accelerator: Accelerator::Kvm };
        machine.format()?;
        let mut remark = String::new();
        if let Err(reason) = machine.try_kvm() {
            machine.accelerator = Accelerator::Tcg;
            machine.format()?;
            remark = format!(", since KVM does not work here ({reason})");
        }
        println!("kernel {} under {}{remark}", machine.args.kernel, machine.accelerator.name());
        Ok(machine)
    }

    /// Under some hypervisors /dev/kvm opens and the guest then hangs, so only a boot tells. The error is one line.
    fn try_kvm(&self) -> Result<()> {
        let device = fs::File::options().read(true).write(true).open("/dev/kvm");
        device.map_err(|error| format!("/dev/kvm: {error}"))?;
        // QEMU follows its complaint with all the registers, and then waits for ever.
        let (port, output) = std::io::pipe()?;
        let mut command = self.qemu_command("root --help");
        let qemu = command.stdin(Stdio::null()).stdout(output.try_clone()?).stderr(output).spawn()?;
        drop(command);
        let mut guest = Guest { qemu, lines: forward_lines(port), deadline: Instant::now() + KVM_PATIENCE };
        while let Some(line) = guest.line()? {
            let is_complaint = line.starts_with("KVM") || (line.starts_with("qemu") && !line.contains("warning"));
            ensure!(!is_complaint, "{line}");
            if line == "guest exit 0" {
                return Ok(());
            }
        }
        Err("the guest stopped".into())
    }

    fn disk(&self) -> PathBuf {
        self.work.path().join("job.img")
    }

    /// Makes a fresh job disk. It lasts from boot to boot.
    pub(crate) fn format(&self) -> Result<()> {
        fs::File::create(self.disk())?.set_len(4 << 30)?;
        let mut mke2fs = Command::new("mke2fs");
        mke2fs.args(["-qFt", "ext4", "-E", "lazy_itable_init=0"]);
        mke2fs.arg("-d").arg(self.work.path().join("files")).arg(self.disk());
        Ok(check(&mut mke2fs)?)
    }

    /// `arguments` go to vm/guest.sh.
    pub(crate) fn boot(&self, arguments: &str, timeout: Duration) -> Result<Guest> {
        Self::start(self.qemu_command(arguments), timeout)
    }

    /// As [`Self::boot`], with `image` as a third disk. QEMU adds all that the guest writes to it, and each flush, to `log`.
    pub(crate) fn boot_logging(&self, arguments: &str, timeout: Duration, image: &Path, log: &Path) -> Result<Guest> {
        let mut options = "if=virtio,driver=blklogwrites,log-sector-size=512".to_owned();
        for (role, path) in [("file", image), ("log", log)] {
            options += &format!(",{role}.driver=file,{role}.filename={},{role}.cache.no-flush=on", quoted(path));
        }
        let mut command = self.qemu_command(arguments);
        command.args(["-drive", &options]);
        Self::start(command, timeout)
    }

    fn start(mut command: Command, timeout: Duration) -> Result<Guest> {
        command.stdin(Stdio::null()).stdout(Stdio::piped());
        let mut qemu = command.spawn().map_err(|error| format!("cannot run qemu-system-x86_64: {error}"))?;
        let port = qemu.stdout.take().ok_or("QEMU has no output")?;
        Ok(Guest { qemu, lines: forward_lines(port), deadline: Instant::now() + timeout })
    }

    fn qemu_command(&self, arguments: &str) -> Command {
        let kernel = self.args.images.join(&self.args.kernel);
        let root = format!("file={},if=virtio,format=raw,snapshot=on", quoted(&self.args.images.join("rootfs.img")));
        // What the guest has handed to its disk outlives QEMU in the host's cache, so flushes would only cost time.
        let job = format!("file={},if=virtio,format=raw,cache=unsafe", quoted(&self.disk()));
        let console = format!("file:{}", self.results.join("console.log").display());

        let mut qemu = Command::new("qemu-system-x86_64");
        qemu.args(self.accelerator.qemu_flags());
        qemu.args(["-m", "1G", "-nodefaults", "-display", "none", "-nic", "none", "-no-reboot"]);
        qemu.args(["-drive", &root, "-drive", &job]);
        qemu.args(["-serial", &console, "-serial", "stdio"]);
        qemu.arg("-kernel").arg(kernel.join("vmlinuz"));
        qemu.arg("-initrd").arg(kernel.join("initramfs"));
        qemu.arg("-append").arg(format!("{KERNEL_OPTIONS} -- {arguments}"));
        qemu
    }

    /// Copies the guest's /mnt/results out of the job disk.
    pub(crate) fn fetch_results(&self, destination: &Path) -> Result<()> {
        // Replays the filesystem's journal; the status only says whether there was something to do.
        let _ = check(Command::new("e2fsck").args(["-p", "-E", "journal_only"]).arg(self.disk()));
        let fetched = tempfile::tempdir()?;
        check(Command::new("debugfs").current_dir(&fetched).args(["-R", "rdump /results ."]).arg(self.disk()))?;
        check(Command::new("cp").args(["-rfT", "--"]).arg(fetched.path().join("results")).arg(destination))?;
        Ok(())
    }
}

/// A path as the value of one of QEMU's options.
fn quoted(path: &Path) -> String {
    path.display().to_string().replace(',', ",,")
}

/// Puts the programs, the scenarios and the guest's first process in `files`.
fn gather_job_files(files: &Path, everfs: &Path, scenarios: &[PathBuf]) -> Result<()> {
    let bin = files.join("bin");
    fs::create_dir_all(&bin)?;
    copy_stripped(everfs, &bin.join("everfs"))?;
    copy_stripped(&std::env::current_exe()?, &bin.join("everfs-harness"))?;
    copy_stripped(&find_pijul()?, &bin.join("pijul"))?;

    fs::create_dir(files.join("scenarios"))?;
    for scenario in scenarios {
        fs::copy(scenario, files.join("scenarios").join(scenario.file_name().unwrap_or_default()))?;
    }
    Ok(fs::write(files.join("guest.sh"), include_str!("../../../vm/guest.sh"))?)
}

fn copy_stripped(program: &Path, copy: &Path) -> Result<()> {
    Ok(check(Command::new("strip").arg("-o").arg(copy).arg(program))?)
}

fn find_pijul() -> Result<PathBuf> {
    let found = std::env::split_paths(&search_path()).map(|bin| bin.join("pijul")).find(|path| path.is_file());
    found.ok_or_else(|| "there is no pijul program; run `packaging/setup.sh pijul`".into())
}

/// Reads on a thread, so that the wait for a line can have a deadline.
fn forward_lines(port: impl Read + Send + 'static) -> Receiver<String> {
    let (sender, lines) = channel();
    std::thread::spawn(move || {
        let mut port = BufReader::new(port);
        let mut buffer = Vec::new();
        while port.read_until(b'\n', &mut buffer).is_ok() {
            // A line that a power cut left unfinished was never said.
            let Some(line) = buffer.strip_suffix(b"\n") else { break };
            let _ = sender.send(String::from_utf8_lossy(line).into_owned());
            buffer.clear();
        }
    });
    lines
}

impl Guest {
    /// The next line, or `None` once the guest is off.
    pub(crate) fn line(&mut self) -> Result<Option<String>> {
        match self.lines.recv_timeout(self.deadline.saturating_duration_since(Instant::now())) {
            Ok(line) => Ok(Some(line)),
            Err(RecvTimeoutError::Disconnected) => Ok(None),
            Err(RecvTimeoutError::Timeout) => Err("the guest timed out".into()),
        }
    }

    pub(crate) fn cut_power(&mut self) {
        let _ = self.qemu.kill();
        let _ = self.qemu.wait();
    }

    /// Hands on every line, and fails unless the guest's job succeeds.
    pub(crate) fn finish(mut self, mut said: impl FnMut(&str)) -> Result<()> {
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
