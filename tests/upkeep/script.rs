//! Writes history straight into a store, at any time, and remembers what each save held.

use std::collections::BTreeMap;
use std::path::Path;

use everfs::internals::{
    Config, Content, Event, Operation, Pipeline, Process, PruneCause, Pruned, RelPath, Seq, Store, store_commands,
};

pub(crate) const HOUR: i64 = 3600 * 1_000_000_000;
pub(crate) const DAY: i64 = 24 * HOUR;

pub(crate) struct Script {
    pub pipeline: Pipeline,
    /// What the clock shows.
    pub now: i64,
    pub written: u64,
    pub files: BTreeMap<String, Vec<u8>>,
    /// The hash of each file at the end of each save.
    pub moments: BTreeMap<Seq, BTreeMap<String, blake3::Hash>>,
    hashes: BTreeMap<String, blake3::Hash>,
    noise: blake3::OutputReader,
}

pub(crate) fn path(name: &str) -> RelPath {
    RelPath::new(name).unwrap()
}

impl Script {
    pub(crate) fn new(top: &Path, now: i64, max_size: u64) -> Self {
        let config = Config { max_size, ..Config::new(top.join("nowhere"), (0, 0)) };
        let pipeline = Pipeline::recover(Store::create(&top.join("store"), config).unwrap()).unwrap();
        let noise = blake3::Hasher::new().finalize_xof();
        let mut script = Self {
            pipeline,
            now,
            written: 0,
            files: BTreeMap::new(),
            moments: BTreeMap::new(),
            hashes: BTreeMap::new(),
            noise,
        };
        script.note(Event::Boundary, &[]);
        script
    }

    pub(crate) fn noise(&mut self, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        self.noise.fill(&mut bytes);
        bytes
    }

    pub(crate) fn below(&mut self, bound: usize) -> usize {
        u32::from_le_bytes(self.noise(4).try_into().unwrap()) as usize % bound
    }

    pub(crate) fn note(&mut self, event: Event, content: &[u8]) -> Seq {
        let process = Process { pid: 7, name: "script".into(), run: None };
        self.written += content.len() as u64;
        self.pipeline.raw.reserve(content.len() as u64 + 4096).unwrap();
        self.pipeline.raw.append_at(self.now, &process, event, None, content).unwrap()
    }

    fn change(&mut self, name: &str, op: Operation, content: &[u8]) {
        self.hashes.remove(name);
        self.note(Event::Op(op), content);
    }

    /// Ends the saves so far, and returns their moment.
    pub(crate) fn save(&mut self) -> Seq {
        let seq = self.note(Event::Boundary, &[]);
        for (name, bytes) in &self.files {
            self.hashes.entry(name.clone()).or_insert_with(|| blake3::hash(bytes));
        }
        self.moments.insert(seq, self.hashes.clone());
        seq
    }

    pub(crate) fn mark(&mut self, name: &str) -> Seq {
        self.save();
        self.note(Event::Mark(name.into()), &[])
    }

    /// Makes the file if there is none.
    pub(crate) fn write(&mut self, name: &str, offset: usize, bytes: &[u8]) {
        if !self.files.contains_key(name) {
            let content = Content::Staged { size: 0 };
            self.change(name, Operation::FileCreate { path: path(name), mode: 0o644, content }, &[]);
        }
        let file = self.files.entry(name.into()).or_default();
        file.resize(file.len().max(offset + bytes.len()), 0);
        file[offset..offset + bytes.len()].copy_from_slice(bytes);
        let data = Content::Staged { size: bytes.len() as u64 };
        self.change(name, Operation::FileWrite { path: path(name), offset: offset as u64, data }, bytes);
    }

    pub(crate) fn append(&mut self, name: &str, bytes: &[u8]) {
        self.write(name, self.files.get(name).map_or(0, Vec::len), bytes);
    }

    pub(crate) fn truncate(&mut self, name: &str, size: usize) {
        self.files.get_mut(name).unwrap().resize(size, 0);
        self.change(name, Operation::FileTruncate { path: path(name), new_size: size as u64 }, &[]);
    }

    pub(crate) fn zero(&mut self, name: &str, offset: usize, length: usize) {
        for byte in self.files.get_mut(name).unwrap().iter_mut().skip(offset).take(length) {
            *byte = 0;
        }
        self.change(name, Operation::FileZero { path: path(name), offset: offset as u64, length: length as u64 }, &[]);
    }

    pub(crate) fn rename(&mut self, from: &str, to: &str) {
        let bytes = self.files.remove(from).unwrap();
        self.files.insert(to.into(), bytes);
        self.hashes.remove(from);
        self.change(to, Operation::FileRename { old_path: path(from), new_path: path(to) }, &[]);
    }

    /// As an editor does.
    pub(crate) fn replace(&mut self, name: &str, bytes: &[u8]) {
        self.write("temporary", 0, bytes);
        self.rename("temporary", name);
    }

    pub(crate) fn delete(&mut self, name: &str) {
        self.files.remove(name);
        self.change(name, Operation::FileDelete { path: path(name) }, &[]);
    }

    pub(crate) fn size(&self) -> u64 {
        everfs::internals::usage(&self.pipeline.store.dir)
    }

    /// As the daemon does.
    pub(crate) fn prune(&self) -> Pruned {
        self.pipeline.prune_at(None, PruneCause::Automatic, self.now).unwrap()
    }

    /// Whether history still has what a file held at the end of a save. It must never have anything else.
    #[track_caller]
    pub(crate) fn keeps(&self, name: &str, seq: Seq) -> bool {
        let history = self.pipeline.history().unwrap();
        if history.index.gap_around(seq).unwrap().is_some() {
            return false;
        }
        let entry = history.index.entry_at(&path(name), seq).unwrap().unwrap();
        match history.content(&entry, u64::MAX) {
            Ok(bytes) => assert_eq!(blake3::hash(&bytes.unwrap()), self.moments[&seq][name], "{name} at {seq}"),
            Err(error) => {
                assert!(error.message.contains("thinned out"), "{name} at {seq}: {error}");
                return false;
            }
        }
        true
    }

    #[track_caller]
    pub(crate) fn assert_whole(&self, seq: Seq) {
        for name in self.moments[&seq].keys() {
            assert!(self.keeps(name, seq), "{name} is gone at {seq}");
        }
    }

    #[track_caller]
    pub(crate) fn assert_sound(&self) {
        assert_eq!(store_commands::verify(&self.pipeline).unwrap().problems, [""; 0]);
    }
}
