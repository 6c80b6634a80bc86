//! Backup and recovery beside restic, on one S3 server on loopback.

use std::fs;
use std::time::{Duration, Instant};

use everfs_testkit::S3Server;
use everfs_testkit::proxy::Proxy;

use crate::bench::benchmark::{Benchmark, Row, Unit};
use crate::bench::daemon::DaemonProcess;
use crate::bench::trial::Trial;
use crate::bench::workdir::Workdir;
use crate::{Result, ensure};

/// In microseconds, as times are recorded.
const SECOND: f64 = 1e6;
/// 256 MB, in MiB.
const MEMORY: f64 = 244.0;
const MEBIBYTE: f64 = 1048576.0;
const URL: &str = "s3://bucket/everfs";
const TIMED_SAVES: usize = 10;
/// Enough for the manifests to be gathered once.
const SAVES: usize = 260;
const IDLE: Duration = Duration::from_secs(30);

pub(crate) fn benchmarks() -> Vec<Benchmark> {
    vec![whole_tree(), saves()]
}

/// A server, and a directory whose programs reach nothing else.
struct Site<'a, 'b> {
    dir: &'a Workdir<'b>,
    server: S3Server,
    proxy: Proxy,
    _elsewhere: Proxy,
    /// `env`, with its arguments.
    environment: Vec<String>,
}

impl<'a, 'b> Site<'a, 'b> {
    fn open(dir: &'a Workdir<'b>) -> Result<Self> {
        let server = S3Server::start()?;
        let proxy = Proxy::start()?;
        let elsewhere = Proxy::start()?;
        proxy.pass_to(server.address());
        let mut variables = S3Server::client_variables(&server.url(), &elsewhere.url(), dir.path("").as_ref());
        variables.extend([
            ("AWS_ACCESS_KEY_ID", S3Server::KEY_ID.into()),
            ("AWS_SECRET_ACCESS_KEY", S3Server::SECRET.into()),
            ("RESTIC_REPOSITORY", format!("s3:{}/bucket/restic", server.url())),
            ("RESTIC_PASSWORD", "bench".into()),
            ("RESTIC_CACHE_DIR", dir.path("cache")),
        ]);
        let settings = variables.iter().map(|(name, value)| format!("{name}={value}"));
        let environment = ["env".into()].into_iter().chain(settings).collect();
        Ok(Self { dir, server, proxy, _elsewhere: elsewhere, environment })
    }

    fn run(&self, words: &[&str]) -> Result<()> {
        self.dir.run(&self.environment.iter().map(String::as_str).chain(words.iter().copied()).collect::<Vec<_>>())
    }

    /// The time that a command takes, with the disk quiet beforehand, and the most memory that it holds, in MiB.
    fn measure(&self, words: &[&str]) -> Result<(f64, f64)> {
        self.dir.flush_disk()?;
        let start = Instant::now();
        self.run(&[&["time", "-f", "%M", "-o", "memory"], words].concat())?;
        let micros = start.elapsed().as_micros() as f64;
        Ok((micros, fs::read_to_string(self.dir.path("memory"))?.trim().parse::<f64>()? / 1024.0))
    }

    /// How many objects the server has, and their size in MiB.
    fn usage(&self) -> Result<(f64, f64)> {
        let objects = self.server.objects("")?;
        Ok((objects.len() as f64, objects.iter().map(|(_, size)| *size as f64).sum::<f64>() / MEBIBYTE))
    }
}

fn whole_tree() -> Benchmark {
    Benchmark::new("backup")
        .contender("backup", |trial| record(trial, with_everfs))
        .contender("restic backup", |trial| record(trial, with_restic))
        .row(Row::time("First backup of a recorded tree", "backup").at_most_times(1.0, "restic backup"))
        .row(Row::time("The same, with the first mount before it", "mount and backup"))
        .row(Row::time("Full recovery, until it is on disk", "recover").at_most_times(1.0, "restic restore"))
        .row(Row::time("restic's restore, before the disk is synced", "restic unsynced"))
        .row(Row::time("The mount after the recovery", "next mount"))
        .row(Row::new("The daemon's peak memory, from its first mount on", "daemon", Unit::Mebibytes).at_most(MEMORY))
        .row(Row::new("Peak memory of recover", "recover memory", Unit::Mebibytes).at_most(MEMORY))
        .row(Row::new("Peak memory of restic's backup", "restic memory", Unit::Mebibytes))
        .row(Row::new("Objects on the server", "objects", Unit::Count))
        .row(Row::new("Their size", "size", Unit::Mebibytes))
        .row(Row::new("Size of restic's", "restic size", Unit::Mebibytes))
}

type Figures = Vec<(&'static str, f64)>;

fn record(trial: &mut Trial, work: fn(&Site, &str) -> Result<Figures>) -> Result<()> {
    let figures = work(&Site::open(&trial.dir)?, &trial.tree()?.path)?;
    for (series, value) in figures {
        trial.record(series, value);
    }
    Ok(())
}

fn with_everfs(site: &Site, tree: &str) -> Result<Figures> {
    let dir = site.dir;
    dir.run(&["cp", "-a", tree, "mnt"])?;
    // The mark waits until all is settled. Pijul goes on working beside the backup.
    let (mount, _) = site.measure(&["sh", "-c", "everfs mount mnt && everfs -C mnt mark imported"])?;
    let (backup, _) = site.measure(&["everfs", "-C", "mnt", "backup", URL, "--key-file", "../key", "--wait"])?;
    let daemon = DaemonProcess::serving(dir)?.peak_memory()? as f64 / MEBIBYTE;
    let (objects, size) = site.usage()?;
    dir.unmount()?;
    let (recover, recover_memory) = site.measure(&["everfs", "recover", URL, "recovered", "--key-file", "key"])?;
    dir.run(&["diff", "-r", "--no-dereference", tree, "recovered"])?;
    let (next_mount, _) = site.measure(&["everfs", "mount", "recovered"])?;
    dir.run(&["everfs", "unmount", "recovered"])?;
    Ok(vec![
        ("backup", backup),
        ("mount and backup", mount + backup),
        ("daemon", daemon),
        ("objects", objects),
        ("size", size),
        ("recover", recover),
        ("recover memory", recover_memory),
        ("next mount", next_mount),
    ])
}

fn with_restic(site: &Site, tree: &str) -> Result<Figures> {
    site.dir.run(&["cp", "-a", tree, "files"])?;
    site.run(&["restic", "init"])?;
    let (backup, memory) = site.measure(&["restic", "-q", "backup", "files"])?;
    // A new machine has no cache.
    site.dir.run(&["rm", "-r", "cache"])?;
    let (restore, _) = site.measure(&["restic", "-q", "restore", "latest", "--target", "recovered"])?;
    let start = Instant::now();
    site.dir.flush_disk()?;
    let synced = restore + start.elapsed().as_micros() as f64;
    site.dir.run(&["diff", "-r", "--no-dereference", tree, "recovered/files"])?;
    Ok(vec![
        ("restic backup", backup),
        ("restic memory", memory),
        ("restic size", site.usage()?.1),
        ("restic unsynced", restore),
        ("restic restore", synced),
    ])
}

fn saves() -> Benchmark {
    Benchmark::new("backup-saves")
        .once()
        .contender("everfs", |trial| record(trial, save_lines))
        .row(Row::time("A one-line save, until the server has it", "delay"))
        .row(Row::time("The slowest of them", "longest delay").at_most(10.0 * SECOND))
        .row(Row::new("What it sends, with the headers", "sent", Unit::Bytes))
        .row(Row::new("The largest of them", "most sent", Unit::Bytes).at_most(64_000.0))
        .row(Row::new("Its requests", "requests", Unit::Count))
        .row(Row::new("Requests of an idle directory in 30 seconds", "idle", Unit::Count).at_most(0.0))
        .row(Row::new("Sent for each of 260 saves, with their gathering", "mean sent", Unit::Bytes).at_most(64_000.0))
        .row(Row::new("Sent by the gathering alone", "gathering", Unit::Bytes))
        .row(Row::new("Data objects that it writes", "gathered", Unit::Count))
        .row(Row::new("What each of those saves adds to the backup", "growth", Unit::Bytes))
}

/// Adds a line to a file, as an editor does: by writing all of it again.
fn save_a_line(dir: &Workdir, file: &str, number: usize) -> Result<()> {
    let path = dir.path(&format!("mnt/{file}"));
    let mut text = fs::read(&path)?;
    let middle = text.len() * (number * 37 % 100) / 100;
    text.splice(middle..middle, format!("\n/* save {number} */").into_bytes());
    Ok(fs::write(path, text)?)
}

fn save_lines(site: &Site, tree: &str) -> Result<Figures> {
    let dir = site.dir;
    dir.run(&["cp", "-a", tree, "mnt"])?;
    site.run(&["everfs", "mount", "mnt"])?;
    site.run(&[
        "everfs",
        "-C",
        "mnt",
        "backup",
        URL,
        "--key-file",
        "../key",
        "--endpoint",
        &site.proxy.url(),
        "--wait",
    ])?;
    dir.run(&["everfs", "sync", "mnt"])?;
    // Source files from 10 kB to 1 MB, from all over the tree.
    let listing = dir.text(&["find", tree, "-type", "f", "-size", "+10k", "-size", "-1000k", "-printf", r"%P\n"])?;
    let mut files: Vec<&str> = listing.lines().collect();
    files.sort_unstable();
    ensure!(!files.is_empty(), "the tree has no file of 10 kB");
    let file = |number: usize| files[number % 50 * files.len() / 50];
    let (_, size_before) = site.usage()?;
    site.proxy.take_requests();
    std::thread::sleep(IDLE);
    let mut figures = vec![("idle", site.proxy.take_requests().len() as f64)];

    let mut longest = 0f64;
    let mut most = 0;
    let mut all = Vec::new();
    for number in 0..TIMED_SAVES {
        let start = Instant::now();
        save_a_line(dir, file(number * 5), number)?;
        let mut requests = Vec::new();
        // The listing follows the answer to the manifest.
        while !requests.iter().any(everfs_testkit::proxy::Request::is_listing) {
            ensure!(start.elapsed() < IDLE, "a save was never sent");
            std::thread::sleep(Duration::from_millis(5));
            requests.extend(site.proxy.take_requests());
        }
        let delay = start.elapsed().as_micros() as f64;
        std::thread::sleep(Duration::from_millis(200));
        ensure!(dir.status_number("backup_seq")? == dir.status_number("seq")?, "only a part of a save was sent");
        let sent: u64 = requests.iter().map(|request| request.bytes).sum();
        figures.extend([("delay", delay), ("sent", sent as f64), ("requests", requests.len() as f64)]);
        longest = longest.max(delay);
        most = most.max(sent);
        all.extend(requests);
    }
    for number in TIMED_SAVES..SAVES {
        save_a_line(dir, file(number), number)?;
        site.run(&["everfs", "-C", "mnt", "backup", "--wait"])?;
    }
    all.extend(site.proxy.take_requests());
    let data = || all.iter().filter(|request| request.method() == "PUT" && request.target().contains("/data/"));
    let gathering: u64 = data().map(|put| put.bytes).sum();
    ensure!(gathering > 0, "the manifests were never gathered");
    figures.extend([
        ("longest delay", longest),
        ("most sent", most as f64),
        ("mean sent", all.iter().map(|request| request.bytes).sum::<u64>() as f64 / SAVES as f64),
        ("gathering", gathering as f64),
        ("gathered", data().count() as f64),
        ("growth", (site.usage()?.1 - size_before) * MEBIBYTE / SAVES as f64),
    ]);
    dir.unmount()?;
    Ok(figures)
}
