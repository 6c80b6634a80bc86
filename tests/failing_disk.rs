//! Makes each change to the store's disk fail in turn, and all after it, then opens the store
//! again.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use everfs::internals::{
    Caller, Config, Disk, Faults, History, Home, Kind, Moments, NewMode, NodeId, Pipeline, PruneCause, Recording,
    RelPath, Seq, Service, Slot, Start, Store, Time, Verdict, WriteMode, store_commands,
};
use rustix::io::Errno;

/// Lets a number of changes to a disk through, and fails those after them.
struct Countdown {
    steps_left: AtomicI64,
    full_for: AtomicI64,
}

impl Countdown {
    /// One that lets everything through, for now.
    fn new() -> Arc<Self> {
        Arc::new(Self { steps_left: AtomicI64::new(i64::MAX), full_for: AtomicI64::new(0) })
    }

    /// Lets `steps` more changes through. Then the disk is full for `full_for` changes or, without
    /// that, fails for good.
    fn fail_after(&self, steps: i64, full_for: Option<u8>) {
        self.full_for.store(full_for.map_or(0, i64::from), Ordering::Relaxed);
        self.steps_left.store(steps, Ordering::Relaxed);
    }

    /// Lets everything through again. Returns whether the countdown had run out.
    fn stop(&self) -> bool {
        self.steps_left.swap(i64::MAX, Ordering::Relaxed) < 0
    }
}

impl Faults for Countdown {
    fn before_change(&self) -> io::Result<()> {
        let left = self.steps_left.fetch_sub(1, Ordering::Relaxed);
        let full_for = self.full_for.load(Ordering::Relaxed);
        if left > 0 {
            Ok(())
        } else if full_for == 0 {
            Err(Errno::IO.into())
        } else if -left < full_for {
            Err(Errno::NOSPC.into())
        } else {
            Ok(())
        }
    }
}

struct Fixture {
    recording: Recording,
    /// What each file is known to hold, because its write succeeded.
    acknowledged: Vec<(&'static str, Vec<u8>)>,
}

fn open(store: &Path) -> Pipeline {
    Pipeline::recover(Store::open(store).unwrap()).unwrap()
}

impl Fixture {
    /// A directory with a marked past, a deleted secret, and one write that is not settled.
    fn new(disk: &Disk, dir: PathBuf, store: &Path) -> Self {
        std::fs::create_dir(&dir).unwrap();
        let store = Store::create_on(disk, store, Config::new(dir, (0, 0))).unwrap();
        let recording = Recording::offline(Pipeline::recover(store).unwrap()).unwrap();
        let mut this = Self { recording, acknowledged: Vec::new() };
        this.write("marked", 9000).unwrap();
        this.recording.mark("kept").unwrap();
        this.write("secret", 30_000).unwrap();
        this.recording.shell().unlink(Caller::current(), Slot { parent: NodeId::ROOT, name: b"secret" }).unwrap();
        this.acknowledged.pop();
        this.write("settled", 10).unwrap();
        this.recording.pipeline.flush().unwrap();
        this.write("raw", 20_000).unwrap();
        this
    }

    fn write(&mut self, name: &'static str, length: usize) -> everfs::Result<()> {
        let mut data = vec![0; length];
        blake3::Hasher::new().update(name.as_bytes()).finalize_xof().fill(&mut data);
        let (shell, slot) = (self.recording.shell(), Slot { parent: NodeId::ROOT, name: name.as_bytes() });
        let node = shell.create(Caller::current(), slot, Kind::File, NewMode { mode: 0o644, umask: 0 }, 0)?.node;
        assert_eq!(shell.write(Caller::current(), node, 0, &data, WriteMode::default())?, length);
        self.acknowledged.push((name, data));
        Ok(shell.fsync(node, false)?)
    }

    /// Overwrites a file some times, so that thinning has versions to take, and lets Pijul have them.
    fn make_versions(&self) {
        let shell = self.recording.shell();
        let slot = Slot { parent: NodeId::ROOT, name: b"busy" };
        let node =
            shell.create(Caller::current(), slot, Kind::File, NewMode { mode: 0o644, umask: 0 }, 0).unwrap().node;
        let mut noise = blake3::Hasher::new().finalize_xof();
        for offset in [0, 7, 0, 7] {
            let mut data = vec![0; 250_000];
            noise.fill(&mut data);
            shell.write(Caller::current(), node, offset, &data, WriteMode::default()).unwrap();
            self.recording.checkpoint().unwrap();
        }
        let pipeline = &self.recording.pipeline;
        pipeline.sync(pipeline.raw.tail().seq).unwrap();
    }

    fn thin(&self, cause: PruneCause) -> everfs::Result<()> {
        let pipeline = &self.recording.pipeline;
        pipeline.store.configure(|config| {
            config.max_size = 1;
            config.prunes_pijul = cause == PruneCause::Asked;
        })?;
        let in_a_month = Time::now().as_nanos() + 30 * 24 * 3600 * 1_000_000_000;
        let pruned = pipeline.prune_at(None, cause, in_a_month)?;
        assert!(!pruned.thinned.is_empty(), "{pruned:?}");
        Ok(())
    }

    fn act(&mut self, action: &str) -> everfs::Result<()> {
        let pipeline = self.recording.pipeline.clone();
        match action {
            "write" => self.write("small", 100).and_then(|()| self.write("large", 700_000)),
            "capture" => {
                std::fs::write(pipeline.store.config().dir.join("outside"), vec![7; 3 << 20]).unwrap();
                let captured = self.recording.checkpoint();
                self.write("afterwards", 100).and(captured.map(drop))
            }
            "settle" => pipeline.flush(),
            "pijul" => pipeline.sync(pipeline.raw.tail().seq),
            "thin" => self.thin(PruneCause::Asked),
            "thin beside Pijul" => self.thin(PruneCause::Automatic),
            "prune" => self.recording.prune(Some(pipeline.raw.tail().seq), None).map(drop),
            _ => self.recording.forget(&RelPath::new("secret").unwrap()).map(drop),
        }
    }
}

#[test]
fn a_workspace_never_forgets_a_failed_sync() {
    let top = tempfile::tempdir().unwrap();
    let countdown = Countdown::new();
    let disk = Disk::with_faults(countdown.clone());
    let store = top.path().join("store");
    let _fixture = Fixture::new(&disk, top.path().join("dir"), &store);
    let home = Home::within(top.path(), &top.path().join("w")).unwrap().on(&disk);
    let workspace = home.create(Start::Moment { store, seq: Seq(1) }).unwrap();
    workspace.sync().unwrap();
    countdown.fail_after(0, None);
    workspace.sync().unwrap_err();
    countdown.stop();
    workspace.sync().unwrap_err();
    workspace.shell().fsync(NodeId::ROOT, false).unwrap_err();
    assert!(workspace.save(&mut Default::default()).unwrap_err().message.contains("not durable"));
}

#[test]
fn nothing_acknowledged_is_lost_wherever_the_disk_fails() {
    let mut failed_for_good = 0;
    let broken = ["write", "capture", "settle", "pijul", "prune", "thin", "thin beside Pijul", "forget"]
        .map(|action| (action, None));
    // On a disk that is full for a while, these try again.
    let full = [("capture", Some(1)), ("prune", Some(2)), ("prune", Some(3)), ("prune", Some(4)), ("thin", Some(2))];
    for (action, full_for) in broken.into_iter().chain(full) {
        for steps in 0.. {
            // In memory where possible: the failures are made up, so waiting for real syncs shows nothing.
            let top = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
            let store = top.path().join("store");
            let countdown = Countdown::new();
            let disk = Disk::with_faults(countdown.clone());
            let mut fixture = Fixture::new(&disk, top.path().join("dir"), &store);
            if action.starts_with("thin") {
                fixture.make_versions();
            }
            countdown.fail_after(steps, full_for);
            let outcome = fixture.act(action);
            let ran_out = countdown.stop();
            let Fixture { recording, acknowledged } = fixture;
            // A sync that fails for good must not be forgotten in an upgrade.
            let raw = &recording.pipeline.raw;
            let refused = raw.hand_over().is_err();
            failed_for_good += u32::from(refused);
            assert!(action != "write" || refused == raw.sync().is_err(), "write, failing after {steps} steps");
            drop(recording);

            // Without a look at the directory, which would make up for what history has lost.
            let (pipeline, at) =
                (open(&store), format!("{action}, failing after {steps} steps, full for {full_for:?}"));
            let verdict: Verdict = store_commands::verify(&pipeline).expect(&at);
            assert_eq!(verdict.problems, [""; 0], "{at}");
            let history = History::open(&store).unwrap();
            let wanted = acknowledged.iter().map(|file| (file, "now")).chain([(&acknowledged[0], "kept")]);
            for ((name, data), rev) in wanted {
                let entry = history
                    .index
                    .entry_at(&RelPath::new(name).unwrap(), Moments::of(&history).moment(rev).unwrap())
                    .unwrap();
                assert!(
                    history.content(&entry.expect(&at), u64::MAX).unwrap().as_ref() == Some(data),
                    "{at}: {name} at {rev}"
                );
            }
            if let Ok(on_disk) = std::fs::read(top.path().join("dir/busy")) {
                let entry = history.index.entry_at(&RelPath::new("busy").unwrap(), history.seq).unwrap();
                assert!(history.content(&entry.expect(&at), u64::MAX).unwrap() == Some(on_disk), "{at}");
            }
            if !ran_out {
                outcome.expect(&at);
                assert!(steps > 5, "{action} hardly touches the disk");
                println!("{action}: {steps} steps");
                break;
            }
        }
    }
    assert!(failed_for_good > 0, "no sync of the raw journal was made to fail");
}
