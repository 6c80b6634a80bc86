//! The refs of one Git directory at one moment, however they are stored.

use std::collections::{BTreeMap, BTreeSet};

use gix::ObjectId;

use crate::revert::git::draft::short;
use crate::revert::git::scratch::object_id;
use crate::text;

pub(crate) const HEAD: &[u8] = b"HEAD";
pub(crate) const STASH: &[u8] = b"refs/stash";
const UNLISTED: &[u8] = b"everfs <everfs> 1 +0000\tstash";

/// A full name, such as `refs/heads/main`.
pub(crate) type RefName = Vec<u8>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum RefValue {
    Direct(ObjectId),
    Symbolic(RefName),
    /// What a file holds that Git would not understand.
    Garbled(Vec<u8>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct StashEntry {
    pub id: ObjectId,
    /// The rest of its line in the reflog: who, when, a tab and the message.
    pub details: Vec<u8>,
}

impl StashEntry {
    /// What `refs/stash` still names after `git reflog expire` has taken its line.
    pub(super) fn unlisted(id: ObjectId) -> Self {
        Self { id, details: UNLISTED.to_vec() }
    }

    pub(super) fn is_listed(&self) -> bool {
        self.details != UNLISTED
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct RefSet {
    /// With `HEAD`, and without the stash.
    pub values: BTreeMap<RefName, RefValue>,
    /// Oldest first. Its entries are in a reflog, but each is somebody's work.
    pub stash: Vec<StashEntry>,
    /// `packed-refs` or a reftable could not be read to its end.
    pub is_damaged: bool,
}

impl RefValue {
    pub(crate) fn parse(file: &[u8]) -> Self {
        if let Some(target) = file.strip_prefix(b"ref:") {
            return Self::Symbolic(target.trim_ascii().to_vec());
        }
        object_id(file.trim_ascii()).map_or_else(|| Self::Garbled(file.to_vec()), Self::Direct)
    }

    pub(crate) fn to_file(&self) -> Vec<u8> {
        match self {
            Self::Direct(id) => format!("{id}\n").into_bytes(),
            Self::Symbolic(target) => [b"ref: ", &target[..], b"\n"].concat(),
            Self::Garbled(bytes) => bytes.clone(),
        }
    }

    pub(crate) fn id(&self) -> Option<ObjectId> {
        match self {
            Self::Direct(id) => Some(*id),
            _ => None,
        }
    }

    pub(crate) fn describe(&self) -> String {
        match self {
            Self::Direct(id) => short(id),
            Self::Symbolic(target) => text::escape(target.strip_prefix(b"refs/heads/").unwrap_or(target)),
            Self::Garbled(_) => "(unreadable)".to_owned(),
        }
    }
}

/// `branch main`, `tag v1`.
pub(crate) fn describe(name: &[u8]) -> String {
    for (prefix, noun) in [("refs/heads/", "branch"), ("refs/tags/", "tag"), ("refs/remotes/", "remote branch")] {
        if let Some(rest) = name.strip_prefix(prefix.as_bytes()) {
            return format!("{noun} {}", text::escape(rest));
        }
    }
    text::escape(name)
}

impl RefSet {
    /// The branch that is checked out.
    pub(crate) fn branch(&self) -> Option<&RefName> {
        match self.values.get(HEAD) {
            Some(RefValue::Symbolic(target)) => Some(target),
            _ => None,
        }
    }

    /// What `name` leads to. `shared` has the refs that all worktrees share.
    pub(crate) fn resolve(&self, name: &[u8], shared: &Self) -> Option<ObjectId> {
        let mut value = self.values.get(name)?;
        // As deep as Git itself goes.
        for _ in 0..5 {
            let RefValue::Symbolic(target) = value else { break };
            value = self.values.get(target).or_else(|| shared.values.get(target))?;
        }
        value.id()
    }

    pub(crate) fn named_ids(&self) -> impl Iterator<Item = (&[u8], ObjectId)> {
        let direct = self.values.iter().filter_map(|(name, value)| Some((name.as_slice(), value.id()?)));
        direct.chain(self.stash.iter().map(|entry| (STASH, entry.id)))
    }

    pub(crate) fn ids(&self) -> BTreeSet<ObjectId> {
        self.named_ids().map(|(_, id)| id).collect()
    }

    /// Takes the stash from `values`. `listed` is its reflog, oldest first.
    pub(super) fn set_stash(&mut self, top: ObjectId, listed: Vec<StashEntry>) {
        self.values.remove(STASH);
        self.stash = listed;
        if self.stash.iter().all(|entry| entry.id != top) {
            self.stash.push(StashEntry::unlisted(top));
        }
    }

    pub(crate) fn is_same_as(&self, other: &Self) -> bool {
        self.values == other.values && self.stash == other.stash
    }

    /// The names whose values differ.
    pub(crate) fn differences(&self, other: &Self) -> BTreeSet<RefName> {
        let names = self.values.keys().chain(other.values.keys());
        names.filter(|name| self.values.get(*name) != other.values.get(*name)).cloned().collect()
    }

    /// A ref that cannot exist together with `name`, as `a` cannot with `a/b`.
    pub(crate) fn rival_of(&self, name: &[u8]) -> Option<&RefName> {
        let dir = [name, b"/"].concat();
        let below = self.values.range(dir.clone()..).next().filter(|(other, _)| other.starts_with(&dir));
        let mut slashes = (0..name.len()).filter(|&at| name[at] == b'/');
        below.or_else(|| slashes.find_map(|at| self.values.get_key_value(&name[..at]))).map(|(other, _)| other)
    }

    /// Gives `name` that value, or none.
    pub(crate) fn set(&mut self, name: &[u8], value: Option<&RefValue>) {
        match value {
            Some(value) => self.values.insert(name.to_vec(), value.clone()),
            None => self.values.remove(name),
        };
    }
}
