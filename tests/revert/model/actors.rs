//! Random changes, each made to the model and to a recorded directory.
//!
//! Where history cannot tell two stories apart, only one is told: a name is used again just once,
//! and a file with two names changes them just twice.

use std::collections::{BTreeSet, HashMap, HashSet};

use everfs::internals::{Call, Caller, Calls, Recording, RelPath, RenameMode, Seq, Service, ShellCalls};

use super::world::{Name, Register, Side, Sort, TOP, Thing, World};

/// No process has these numbers. The first is the run's, then come a second run's and the user's.
const PIDS: [u32; 3] = [5_000_001, 5_000_002, 5_000_003];
const PARAGRAPHS: usize = 4;

/// SplitMix64.
pub(crate) struct Dice(pub u64);

impl Dice {
    pub(crate) fn below(&mut self, bound: usize) -> usize {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        ((mixed ^ (mixed >> 31)) % bound as u64) as usize
    }

    fn pick<T: Clone>(&mut self, choices: &[T]) -> Option<T> {
        (!choices.is_empty()).then(|| choices[self.below(choices.len())].clone())
    }
}

pub(crate) struct Actors<'a> {
    recording: &'a Recording,
    top: String,
    pub dice: Dice,
    pub world: World,
    /// The opcodes of the selected side.
    pub selected: BTreeSet<Seq>,
    /// What was done, for a failure's message.
    pub story: Vec<String>,
    side: Side,
    pid: u32,
    serial: usize,
    /// Names that a living thing has left, with that thing.
    vacated: Vec<(Name, usize)>,
    reused: HashSet<String>,
    /// Things that are never deleted.
    kept: HashSet<usize>,
    name_changes: HashMap<usize, usize>,
    mode_changes: HashMap<usize, u32>,
    emptied: HashSet<(usize, usize)>,
    is_after_undo: bool,
}

impl<'a> Actors<'a> {
    /// Fills the new directory `top` with a few things that are nobody's change.
    pub(crate) fn new(recording: &'a Recording, top: String, seed: u64) -> Self {
        let mut this = Self {
            recording,
            top,
            dice: Dice(seed),
            world: World::default(),
            selected: BTreeSet::new(),
            story: Vec::new(),
            side: Side::Other,
            pid: PIDS[2],
            serial: 0,
            vacated: Vec::new(),
            reused: HashSet::new(),
            kept: HashSet::new(),
            name_changes: HashMap::new(),
            mode_changes: HashMap::new(),
            emptied: HashSet::new(),
            is_after_undo: false,
        };
        let top = this.thing(Sort::Dir, Vec::new());
        this.world.things.push(top);
        this.call("", Call::MakeDir { mode: 0o700 });
        for sort in [Sort::Dir, Sort::File, Sort::Dir, Sort::File, Sort::Dir, Sort::File, Sort::File, Sort::File] {
            let name = this.new_name(sort);
            this.create(sort, name);
        }
        if this.dice.below(3) == 0 {
            this.link();
        }
        for thing in &mut this.world.things {
            thing.made_by = None;
        }
        this.story.push("-- start".into());
        this
    }

    /// Takes over the world as an undo has left it.
    pub(crate) fn carry_on(&mut self, world: World) {
        self.world = world;
        self.vacated.clear();
        self.is_after_undo = true;
        self.story.push("-- undo".into());
    }

    /// Has a random actor make a random change. After an undo, the run is over.
    pub(crate) fn act(&mut self) {
        let actor = if self.is_after_undo { 1 + self.dice.below(2) } else { [0, 0, 1, 2][self.dice.below(4)] };
        self.pid = PIDS[actor];
        self.side = if actor == 0 { Side::Selected } else { Side::Other };
        let before = self.recording.pipeline.raw.cut();
        match self.dice.below(20) {
            0..6 => self.edit(),
            6..8 => self.rename(Sort::File),
            8..11 => self.rename(Sort::Dir),
            11 => self.delete(Sort::File),
            12 => self.delete(Sort::Dir),
            13 => self.link(),
            14 | 15 => self.chmod(),
            16 => self.take_a_name(),
            _ => {
                let sort = [Sort::File, Sort::File, Sort::Dir, Sort::Dir, Sort::Ignored][self.dice.below(5)];
                let name = self.new_name(sort);
                self.create(sort, name)
            }
        };
        if self.side == Side::Selected {
            self.selected.extend((before.0 + 1..=self.recording.pipeline.raw.cut().0).map(Seq));
        }
    }

    fn rel(&self, path: &str) -> RelPath {
        RelPath::new(format!("{}/{path}", self.top)).unwrap()
    }

    fn call(&mut self, path: &str, call: Call<'_>) {
        let shown = match call {
            Call::Write { bytes, .. } | Call::MakeFile { bytes, .. } => {
                format!("put {:?}", String::from_utf8_lossy(bytes))
            }
            other => format!("{other:?}"),
        };
        self.story.push(format!("{:?} {path}: {shown}", self.side));
        let calls = ShellCalls { shell: self.recording.shell(), caller: Caller { pid: self.pid, ..Caller::current() } };
        calls.make(&self.rel(path), call).unwrap_or_else(|error| panic!("{error}\n{}", self.story.join("\n")));
    }

    fn living(&self, sort: Sort) -> Vec<usize> {
        (1..self.world.things.len()).filter(|&id| self.world.things[id].sort == sort && self.world.exists(id)).collect()
    }

    fn new_name(&mut self, sort: Sort) -> Name {
        self.serial += 1;
        let dirs = [self.living(Sort::Dir), vec![TOP]].concat();
        let ending = if sort == Sort::Ignored { ".ignored" } else { "" };
        Name { dir: self.dice.pick(&dirs).unwrap(), name: format!("n{:03}{ending}", self.serial) }
    }

    fn thing(&self, sort: Sort, names: Vec<Register<Option<Name>>>) -> Thing {
        let id = self.world.things.len();
        let paragraphs = (0..PARAGRAPHS).map(|part| Register::new(format!("first {id} {part}\n"))).collect();
        let mode = Register::new(if sort == Sort::Dir { 0o700 } else { 0o600 });
        Thing { sort, names, last_name: None, mode, paragraphs, made_by: Some(self.side), deleted_by: None }
    }

    fn set_name(&mut self, id: usize, which: usize, name: Option<Name>) {
        let thing = &mut self.world.things[id];
        thing.names[which].set(self.side, name.clone());
        thing.last_name = name.or(thing.last_name.take());
        if thing.present_names().is_empty() {
            thing.deleted_by = Some(self.side);
        }
    }

    fn create(&mut self, sort: Sort, name: Name) -> Option<()> {
        let id = self.world.things.len();
        let thing = self.thing(sort, vec![Register::new(None)]);
        let text = thing.text(id);
        self.world.things.push(thing);
        let path = self.world.path(&name);
        self.set_name(id, 0, Some(name));
        let file = Call::MakeFile { mode: 0o600, bytes: text.as_bytes() };
        self.call(&path, if sort == Sort::Dir { Call::MakeDir { mode: 0o700 } } else { file });
        Some(())
    }

    /// In place, or in one of the ways in which programs put a new node in a file's place.
    fn edit(&mut self) -> Option<()> {
        let id = self.dice.pick(&self.living(Sort::File))?;
        let part = self.dice.below(PARAGRAPHS);
        self.serial += 1;
        let count = self.dice.below(3);
        let count = if count == 0 && !self.emptied.insert((id, part)) { 1 } else { count };
        let lines = (0..count).map(|line| format!("line {} {line}\n", self.serial)).collect();
        let thing = &mut self.world.things[id];
        thing.paragraphs[part].set(self.side, lines);
        let text = thing.text(id);
        let file = Call::MakeFile { mode: *thing.mode.get(), bytes: text.as_bytes() };
        let way = if thing.names.len() > 1 { 0 } else { self.dice.below(5) };
        let name = self.dice.pick(&thing.present_names())?;
        let path = self.world.path(&name);
        let beside =
            self.world.path(&Name { name: if way == 2 { "temporary".into() } else { name.name + "~" }, ..name });
        match way {
            2 => {
                self.call(&beside, file);
                self.call(&path, Call::Rename { from: &self.rel(&beside), mode: RenameMode::Replace });
            }
            3 => {
                self.call(&beside, Call::Rename { from: &self.rel(&path), mode: RenameMode::Replace });
                self.call(&path, file);
                self.call(&beside, Call::Unlink);
            }
            4 => {
                self.call(&path, Call::Unlink);
                self.call(&path, file);
            }
            _ => {
                self.call(&path, Call::Resize(0));
                self.call(&path, Call::Write { offset: 0, bytes: text.as_bytes() });
            }
        }
        Some(())
    }

    /// One of the names of a thing, if it may change.
    fn changeable_name(&mut self, id: usize) -> Option<(usize, Name)> {
        let thing = &self.world.things[id];
        let changes = self.name_changes.entry(id).or_default();
        if thing.names.len() > 1 && (*changes >= 2 || self.is_after_undo) {
            return None;
        }
        *changes += 1;
        let names = thing.names.iter().enumerate().filter_map(|(which, name)| Some((which, name.get().clone()?)));
        self.dice.pick(&names.collect::<Vec<_>>())
    }

    fn lies_in(&self, name: &Name, id: usize) -> bool {
        name.dir == id || self.world.things[name.dir].present_names().iter().any(|above| self.lies_in(above, id))
    }

    fn rename(&mut self, sort: Sort) -> Option<()> {
        let id = self.dice.pick(&self.living(sort))?;
        let to = self.new_name(sort);
        self.move_to(id, to)
    }

    fn move_to(&mut self, id: usize, to: Name) -> Option<()> {
        if self.lies_in(&to, id) {
            return None;
        }
        let (which, from) = self.changeable_name(id)?;
        self.call(
            &self.world.path(&to),
            Call::Rename { from: &self.rel(&self.world.path(&from)), mode: RenameMode::Replace },
        );
        self.set_name(id, which, Some(to));
        self.vacated.push((from, id));
        Some(())
    }

    /// Moves an old file over another or to a name that was left, or makes a file under such a name.
    fn take_a_name(&mut self) -> Option<()> {
        let has_one_name = |id: &usize| self.world.things[*id].names.len() == 1;
        let files: Vec<usize> = self.living(Sort::File).into_iter().filter(has_one_name).collect();
        let mover =
            self.dice.pick(&files).filter(|&id| self.world.things[id].made_by.is_none() && !self.is_after_undo)?;
        let way = self.dice.below(3);
        if way == 0 {
            let victim = self.dice.pick(&files).filter(|&victim| victim != mover && !self.kept.contains(&victim))?;
            let name = self.world.things[victim].present_names().pop()?;
            self.reused.insert(name.name.clone()).then_some(())?;
            self.set_name(victim, 0, None);
            return self.move_to(mover, name);
        }
        let (name, leaver) = self.dice.pick(&self.vacated)?;
        let is_free =
            self.world.exists(name.dir) && self.world.exists(leaver) && self.world.things[leaver].names.len() == 1;
        (is_free && self.reused.insert(name.name.clone())).then_some(())?;
        if way == 1 {
            return self.move_to(mover, name);
        }
        // Deleting the one and making the other would be a way to save a file.
        self.kept.insert(leaver);
        self.create(Sort::File, name)
    }

    fn link(&mut self) -> Option<()> {
        let id = self.dice.pick(&self.living(Sort::File)).filter(|id| !self.name_changes.contains_key(id))?;
        if self.is_after_undo {
            return None;
        }
        self.name_changes.insert(id, 1);
        let name = self.new_name(Sort::File);
        let existing = self.rel(&self.world.path(&self.world.things[id].present_names()[0]));
        self.call(&self.world.path(&name), Call::Link { existing: &existing });
        self.world.things[id].names.push(Register::new(None));
        self.set_name(id, 1, Some(name));
        Some(())
    }

    /// Each mode is new to its node, and none has a bit that a umask would take.
    fn chmod(&mut self) -> Option<()> {
        let id = self.dice.pick(&[self.living(Sort::File), self.living(Sort::Dir)].concat())?;
        let count = self.mode_changes.entry(id).or_default();
        *count += 1;
        let bits =
            [0o1, 0o4, 0o10, 0o40].iter().enumerate().map(|(place, bit)| bit * (*count >> place & 1)).sum::<u32>();
        let thing = &mut self.world.things[id];
        let mode = thing.mode.get() & 0o700 | bits;
        thing.mode.set(self.side, mode);
        self.call(&self.world.path(&self.world.things[id].present_names()[0]), Call::Mode(mode));
        Some(())
    }

    /// A directory goes with all that it holds.
    fn delete(&mut self, sort: Sort) -> Option<()> {
        let id = self.dice.pick(&self.living(sort))?;
        let is_doomed = |other: &usize| {
            *other == id || self.world.things[*other].present_names().iter().any(|name| self.lies_in(name, id))
        };
        let doomed: Vec<usize> = (1..self.world.things.len()).filter(is_doomed).collect();
        let is_kept = |other: &usize| {
            let has_links = *other != id && self.world.things[*other].names.len() > 1;
            has_links || self.kept.contains(other)
        };
        if doomed.iter().any(is_kept) {
            return None;
        }
        let mut names = Vec::new();
        for id in doomed {
            let (which, name) = self.changeable_name(id)?;
            names.push((self.world.path(&name), id, which));
        }
        names.sort();
        for (path, id, which) in names.into_iter().rev() {
            self.call(&path, if self.world.things[id].sort == Sort::Dir { Call::RemoveDir } else { Call::Unlink });
            self.set_name(id, which, None);
        }
        Some(())
    }
}
