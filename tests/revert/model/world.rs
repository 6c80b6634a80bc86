//! A directory in which every node has a true identity, and the three-way merge on it.
//!
//! It shares nothing with everfs. Each thing that can change is a register that remembers who set
//! it: a file's existence, each of its names, its mode, and each of its paragraphs.

use std::collections::{BTreeMap, BTreeSet};

pub(crate) const TOP: usize = 0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Side {
    /// Whose changes are taken back.
    Selected,
    Other,
}

#[derive(Clone, Debug)]
pub(crate) struct Register<T> {
    start: T,
    writes: Vec<(Side, T)>,
}

/// Someone else has changed again what the selected side changed.
pub(crate) struct Conflict;

impl<T: Clone + PartialEq> Register<T> {
    pub(crate) fn new(start: T) -> Self {
        Self { start, writes: Vec::new() }
    }

    pub(crate) fn get(&self) -> &T {
        self.writes.last().map_or(&self.start, |(_, value)| value)
    }

    pub(crate) fn set(&mut self, side: Side, value: T) {
        if self.writes.last().is_some_and(|(last, _)| *last == side) {
            self.writes.pop();
        }
        if *self.get() != value {
            self.writes.push((side, value));
        }
    }

    fn is_set_by(&self, side: Side) -> bool {
        self.writes.iter().any(|(by, _)| *by == side)
    }

    /// Newest first, each selected write is the base, and what it replaced is the other side.
    fn taken_back(&self) -> Result<T, Conflict> {
        let mut value = self.get().clone();
        for (turn, (side, written)) in self.writes.iter().enumerate().rev() {
            let replaced = if turn == 0 { &self.start } else { &self.writes[turn - 1].1 };
            if *side == Side::Selected && value == *written {
                value = replaced.clone();
            } else if *side == Side::Selected && value != *replaced {
                return Err(Conflict);
            }
        }
        Ok(value)
    }

    /// Forgets the past, and has the selected side set `value`.
    fn restart(&mut self, value: T) {
        *self = Self::new(self.get().clone());
        self.set(Side::Selected, value);
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Name {
    pub dir: usize,
    pub name: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Sort {
    Dir,
    File,
    Ignored,
}

#[derive(Clone, Debug)]
pub(crate) struct Thing {
    pub sort: Sort,
    pub names: Vec<Register<Option<Name>>>,
    pub last_name: Option<Name>,
    pub mode: Register<u32>,
    pub paragraphs: Vec<Register<String>>,
    pub made_by: Option<Side>,
    pub deleted_by: Option<Side>,
}

impl Thing {
    pub(crate) fn present_names(&self) -> Vec<Name> {
        self.names.iter().filter_map(|name| name.get().clone()).collect()
    }

    pub(crate) fn text(&self, id: usize) -> String {
        let paragraphs = self.paragraphs.iter().enumerate();
        paragraphs.map(|(number, lines)| format!("file {id} part {number}\n{}", lines.get())).collect::<String>()
            + &format!("end of {id}\n")
    }
}

/// What a thing is to be after the merge.
struct Fate {
    names: Vec<Option<Name>>,
    mode: u32,
    paragraphs: Vec<String>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct World {
    pub things: Vec<Thing>,
}

impl World {
    pub(crate) fn path(&self, name: &Name) -> String {
        match self.things[name.dir].present_names().first() {
            Some(above) => format!("{}/{}", self.path(above), name.name),
            None => name.name.clone(),
        }
    }

    pub(crate) fn exists(&self, id: usize) -> bool {
        id == TOP || !self.things[id].present_names().is_empty()
    }

    /// For each path its mode, its number of names and its text.
    pub(crate) fn listing(&self) -> BTreeMap<String, String> {
        let mut listing = BTreeMap::new();
        for (id, thing) in self.things.iter().enumerate() {
            let names = thing.present_names();
            for name in &names {
                let rest =
                    if thing.sort == Sort::Dir { "dir".into() } else { format!("{} {}", names.len(), thing.text(id)) };
                listing.insert(self.path(name), format!("{:o} {rest}", thing.mode.get()));
            }
        }
        listing
    }

    /// The world without the selected side's changes. In it, the merge itself is the selected side.
    pub(crate) fn taken_back(&self) -> Result<Self, Conflict> {
        let mut fates = self.things.iter().map(fate).collect::<Result<Vec<_>, _>>()?;
        let mut needed: Vec<usize> =
            fates.iter().flat_map(|fate| fate.names.iter().flatten()).map(|name| name.dir).collect();
        while let Some(dir) = needed.pop() {
            if dir != TOP && fates[dir].names[0].is_none() {
                let name = self.things[dir].last_name.clone().unwrap();
                needed.push(name.dir);
                fates[dir].names[0] = Some(name);
            }
        }
        let mut taken = BTreeSet::new();
        for name in fates.iter().flat_map(|fate| fate.names.iter().flatten()) {
            let above = std::iter::successors(Some(name.dir), |&dir| Some(fates[dir].names.first()?.as_ref()?.dir));
            let is_in_a_loop = above.take(fates.len() + 1).count() > fates.len();
            if !taken.insert(name) || is_in_a_loop {
                return Err(Conflict);
            }
        }
        let mut world = self.clone();
        for (thing, fate) in world.things.iter_mut().zip(fates) {
            adopt(thing, fate);
        }
        Ok(world)
    }
}

fn fate(thing: &Thing) -> Result<Fate, Conflict> {
    let present = || Fate {
        names: thing.names.iter().map(|name| name.get().clone()).collect(),
        mode: *thing.mode.get(),
        paragraphs: thing.paragraphs.iter().map(|lines| lines.get().clone()).collect(),
    };
    let is_selected = thing.made_by == Some(Side::Selected);
    if thing.sort == Sort::Ignored || (is_selected && thing.deleted_by == Some(Side::Other)) {
        return Ok(present());
    }
    if is_selected && thing.sort == Sort::Dir {
        return fate_of_new_dir(thing, present());
    }
    let names = thing.names.iter().map(Register::taken_back).collect::<Result<Vec<_>, _>>()?;
    let is_named = names.iter().any(Option::is_some);
    let is_edited_by = |side| thing.paragraphs.iter().any(|lines| lines.is_set_by(side));
    if is_selected {
        return if is_named || is_edited_by(Side::Other) { Err(Conflict) } else { Ok(Fate { names, ..present() }) };
    }
    if thing.deleted_by == Some(Side::Other) {
        // The edit cannot be taken out of a file that is gone.
        if is_edited_by(Side::Selected) {
            return Err(Conflict);
        }
    } else if !is_named && !thing.names.is_empty() {
        // The selected side's link is all that is left of someone else's file.
        return Err(Conflict);
    }
    let mode = match thing.mode.taken_back() {
        Err(Conflict) if !is_named => first_selected_base(&thing.mode),
        mode => mode?,
    };
    Ok(Fate { names, mode, paragraphs: thing.paragraphs.iter().map(Register::taken_back).collect::<Result<_, _>>()? })
}

/// What a register held before the selected side first set it.
fn first_selected_base<T: Clone>(register: &Register<T>) -> T {
    let others = register.writes.iter().take_while(|(side, _)| *side == Side::Other);
    others.last().map_or(&register.start, |(_, value)| value).clone()
}

/// A new directory that someone else has moved is theirs now.
fn fate_of_new_dir(thing: &Thing, present: Fate) -> Result<Fate, Conflict> {
    let name = &thing.names[0];
    let Some(adopted) = name.writes.iter().position(|(side, _)| *side == Side::Other) else {
        return Ok(Fate { names: vec![None], ..present });
    };
    let since = Register { start: name.writes[adopted].1.clone(), writes: name.writes[adopted + 1..].to_vec() };
    // Its first mode is a part of making it.
    let mut mode = thing.mode.clone();
    if let Some(&(Side::Selected, first)) = mode.writes.first() {
        mode.start = first;
        mode.writes.remove(0);
    }
    Ok(Fate { names: vec![since.taken_back()?], mode: mode.taken_back()?, ..present })
}

fn adopt(thing: &mut Thing, fate: Fate) {
    let existed = !thing.present_names().is_empty();
    for (register, name) in thing.names.iter_mut().zip(fate.names) {
        register.restart(name);
    }
    let exists = !thing.present_names().is_empty();
    if exists {
        thing.last_name = thing.present_names().pop();
    }
    // What comes or goes has no earlier or later content to compare with.
    let is_kept = existed && exists;
    thing.mode.restart(if exists { fate.mode } else { *thing.mode.get() });
    for (register, lines) in thing.paragraphs.iter_mut().zip(fate.paragraphs) {
        register.restart(if exists { lines } else { register.get().clone() });
        if !is_kept {
            *register = Register::new(register.get().clone());
        }
    }
    if !is_kept {
        thing.mode = Register::new(*thing.mode.get());
    }
    thing.made_by = (exists && !existed).then_some(Side::Selected);
    thing.deleted_by = match (existed, exists) {
        (_, true) => None,
        (true, false) => Some(Side::Selected),
        (false, false) => Some(Side::Other),
    };
}
