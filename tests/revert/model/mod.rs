//! Undo and redo against an independent three-way merge by identity.
//!
//! A run, a second run and the user take turns at a small tree. The undo must refuse just when the
//! model has a conflict, and otherwise leave exactly the model's tree, even if it is first cut short
//! at a random call. The same then goes for the redo, and a restore must lead back to the start.
//! It all runs in this process. `MODEL_CASES` and `MODEL_SEED` choose the cases.

mod actors;
mod world;

use std::cell::Cell;
use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use everfs::internals::{
    Call, Caller, Calls, Config, Destination, GitDirs, History, OnConflict, Pipeline, Plan, Planner, Recording,
    RelPath, RestoredPath, Root, Selection, Seq, Service, ShellCalls, Store, Surroundings, TakeBack,
};

use actors::Actors;
use world::{Sort, World};

/// Work that the run itself overrides, a redo of an edit together with a hard link, and two saves by way of one backup.
const RARE_CASES: [u64; 6] = [833, 2146, 4133, 8338, 10744, 17973];
const CASES_IN_A_STORE: u64 = 50;

fn number_from(variable: &str, default: u64) -> u64 {
    std::env::var(variable).map_or(default, |text| text.parse().unwrap())
}

#[derive(Debug, Default)]
struct Tally {
    undone: u64,
    refused: u64,
    redone: u64,
    redo_refused: u64,
    cut_short: u64,
}

#[test]
fn undo_and_redo_agree_with_a_three_way_merge_by_identity() {
    let first = number_from("MODEL_SEED", 0);
    let mut seeds: Vec<u64> = (first..first + number_from("MODEL_CASES", 300)).collect();
    seeds.extend(RARE_CASES.into_iter().filter(|seed| !seeds.contains(seed)).collect::<Vec<_>>());
    let mut tally = Tally::default();
    for seeds in seeds.chunks(CASES_IN_A_STORE as usize) {
        // In memory, where syncing costs nothing.
        let scratch = tempfile::tempdir_in("/dev/shm").unwrap();
        let dir = scratch.path().join("d");
        std::fs::create_dir(&dir).unwrap();
        std::fs::write(dir.join(".everfsignore"), "*.ignored\n").unwrap();
        let store = Store::create(&scratch.path().join("store"), Config::new(dir.clone(), (0, 0))).unwrap();
        let recording = Recording::offline(Pipeline::recover(store).unwrap()).unwrap();
        let root = Root::open(&dir).unwrap();
        let surroundings = Surroundings::survey(&root, &dir, &|_| Vec::new(), None).unwrap();
        for &seed in seeds {
            let actors = Actors::new(&recording, seed.to_string(), seed);
            Case { recording: &recording, root: &root, dir: &dir, surroundings: &surroundings, seed, actors }
                .run(&mut tally);
        }
    }
    eprintln!("{tally:?}");
    let least = seeds.len() as u64 / 50;
    assert!(
        [tally.undone, tally.refused, tally.redone, tally.redo_refused, tally.cut_short].iter().all(|&n| n >= least)
    );
}

/// Makes a number of calls, and then none, like a process that is killed.
struct Mortal {
    calls: ShellCalls,
    left: Cell<usize>,
}

impl Calls for Mortal {
    fn make(&self, path: &RelPath, call: Call<'_>) -> everfs::Result<()> {
        self.left.set(self.left.get().checked_sub(1).ok_or_else(|| everfs::Error::new("killed"))?);
        self.calls.make(path, call)
    }
}

struct Case<'a> {
    recording: &'a Recording,
    root: &'a Root,
    dir: &'a Path,
    surroundings: &'a Surroundings<'a>,
    seed: u64,
    actors: Actors<'a>,
}

impl Case<'_> {
    fn run(mut self, tally: &mut Tally) {
        let start = self.recording.pipeline.raw.cut();
        let original = self.actors.world.listing();
        for _ in 0..2 + self.actors.dice.below(13) {
            self.actors.act();
        }
        if self.take_back(tally) {
            tally.undone += 1;
            for _ in 0..self.actors.dice.below(5) {
                self.actors.act();
            }
            *(if self.take_back(tally) { &mut tally.redone } else { &mut tally.redo_refused }) += 1;
        } else {
            tally.refused += 1;
        }
        self.restore(start, &original);
    }

    fn told(&self, what: &str) -> String {
        format!("{what}, with MODEL_SEED={}:\n{}", self.seed, self.actors.story.join("\n"))
    }

    fn history(&self) -> History {
        self.recording.pipeline.flush().unwrap();
        self.recording.pipeline.history().unwrap()
    }

    fn plan(&self, history: &History, on_conflict: OnConflict) -> Plan {
        let selection = Selection { ops: self.actors.selected.clone(), began: 0 };
        let planner = Planner { history, surroundings: self.surroundings, on_conflict };
        let plan = planner.take_back(&TakeBack { selection: &selection, paths: &[], chooser: None });
        plan.unwrap_or_else(|error| panic!("{}", self.told(&error.message)))
    }

    /// Returns whether it was killed.
    fn apply(&self, plan: &Plan, history: &History, calls: usize) -> bool {
        let shell = ShellCalls { shell: self.recording.shell(), caller: Caller::current() };
        let mortal = Mortal { calls: shell, left: Cell::new(calls) };
        // No program has a file open here, and without a path none is looked for, which would be slow.
        match plan.apply(history, self.root, &mortal, Destination::Recorded(Path::new(""))) {
            Ok(()) => false,
            Err(error) if error.message.ends_with("killed") => true,
            Err(error) => panic!("{}", self.told(&format!("{error} in {plan:#?}"))),
        }
    }

    /// Takes back the selected side, and selects that instead. Returns `false` at a conflict.
    fn take_back(&mut self, tally: &mut Tally) -> bool {
        let history = self.history();
        let Ok(expected) = self.actors.world.taken_back() else {
            let on_conflict = [OnConflict::LeaveOut, OnConflict::Overwrite][self.actors.dice.below(2)];
            let plan = self.plan(&history, OnConflict::Refuse);
            // Where the selected side has itself put a node back as it was, there is nothing to refuse, only to tell.
            let is_told = plan.warnings.iter().any(|warning| warning.contains("though someone else"));
            assert!(!plan.conflicts.is_empty() || is_told, "{}", self.told("a conflict went unseen"));
            self.apply(&self.plan(&history, on_conflict), &history, usize::MAX);
            return false;
        };
        let before = history.seq;
        let mut history = history;
        for calls in [self.actors.dice.below(10), usize::MAX] {
            let plan = self.plan(&history, OnConflict::Refuse);
            assert!(plan.conflicts.is_empty(), "{}", self.told(&format!("needless: {:?}", plan.conflicts)));
            let is_killed = self.apply(&plan, &history, calls);
            history = self.history();
            self.actors.selected.extend((before.0 + 1..=history.seq.0).map(Seq));
            if !is_killed {
                break;
            }
            tally.cut_short += 1;
            self.actors.story.push(format!("-- killed after {calls} calls"));
            self.assert_nothing_is_nameless(&expected);
        }
        assert_eq!(self.listing(), expected.listing(), "{}", self.told("the tree is wrong"));
        self.actors.selected.retain(|&seq| seq > before);
        self.actors.carry_on(expected);
        true
    }

    /// Each file that is there before and after must be somewhere in between.
    fn assert_nothing_is_nameless(&self, expected: &World) {
        let listing = self.listing();
        for (id, thing) in expected.things.iter().enumerate() {
            if thing.sort != Sort::Dir && expected.exists(id) && self.actors.world.exists(id) {
                let mut named = listing.iter().filter(|(path, _)| !path.ends_with(".everfs-restoring"));
                let is_found = named.any(|(_, text)| text.contains(&format!("file {id} part 0\n")));
                assert!(is_found, "{}", self.told(&format!("file {id} has no name")));
            }
        }
    }

    /// Only what is ignored, and the directories that hold it, may be there besides the original.
    fn restore(&mut self, start: Seq, original: &BTreeMap<String, String>) {
        let history = self.history();
        let planner = Planner { history: &history, surroundings: self.surroundings, on_conflict: OnConflict::Refuse };
        let top = RelPath::new(self.seed.to_string()).unwrap();
        self.assert_no_difference_is_left_out(&history, &top, start);
        let plan = planner.restore(&[RestoredPath { top, at: start }], GitDirs::Restore).unwrap();
        self.apply(&plan, &history, usize::MAX);
        let mut listing = self.listing();
        let ignored: Vec<String> = listing.keys().filter(|path| path.ends_with(".ignored")).cloned().collect();
        listing
            .retain(|path, _| original.contains_key(path) || !ignored.iter().any(|ignored| ignored.starts_with(path)));
        assert_eq!(&listing, original, "{}", self.told("the restored tree is wrong"));
    }

    /// A restore or a diff looks only at the parts of a tree that may differ.
    fn assert_no_difference_is_left_out(&mut self, history: &History, top: &RelPath, start: Seq) {
        let span = (history.seq.0 - start.0) as usize + 1;
        let moments = [(); 2].map(|()| Seq(start.0 + self.actors.dice.below(span) as u64));
        let whole = moments.map(|seq| history.tree(top, seq).unwrap());
        let parts = history.differing_trees(top, moments).unwrap();
        for path in whole.iter().flat_map(|tree| tree.keys()) {
            let versions = whole.each_ref().map(|tree| tree.get(path));
            let found = parts.each_ref().map(|tree| tree.get(path));
            let is_rightly_left_out = versions[0] == versions[1] && found == [None, None];
            assert!(found == versions || is_rightly_left_out, "{}", self.told(&format!("{path} at {moments:?}")));
        }
    }

    /// As [`World::listing`], from the disk.
    fn listing(&self) -> BTreeMap<String, String> {
        let top = self.dir.join(self.seed.to_string());
        let mut listing = BTreeMap::new();
        let mut dirs = vec![top.clone()];
        while let Some(dir) = dirs.pop() {
            for entry in std::fs::read_dir(dir).unwrap() {
                let path = entry.unwrap().path();
                let metadata = path.symlink_metadata().unwrap();
                let rest = if metadata.is_dir() {
                    dirs.push(path.clone());
                    "dir".into()
                } else {
                    format!("{} {}", metadata.nlink(), std::fs::read_to_string(&path).unwrap())
                };
                let name = path.strip_prefix(&top).unwrap().to_str().unwrap();
                listing.insert(name.into(), format!("{:o} {rest}", metadata.mode() & 0o7777));
            }
        }
        listing
    }
}
