//! A repository's objects: those that are there, and those that only history still has. None is ever deleted.

use std::cell::{Cell, OnceCell};
use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use gix::ObjectId;

use super::dir::{GitDir, RefStorage, RepositoryFormat, joined};
use super::scratch::{ScratchRepository, id_lines, lines, object_id, split_once, words};
use super::timeline::GitTimeline;
use crate::Result;
use crate::history::Tree;
use crate::opcode::{RelPath, Seq};
use crate::revert::compound::{Edit, Wanted};

/// Beside a pack. The index is last, as it makes Git look at the others.
const PACK_FILES: [&str; 4] = [".pack", ".promisor", ".mtimes", ".idx"];

/// A loose object or a pack that has been deleted.
struct GoneFiles {
    files: Vec<(RelPath, crate::store::index::NodeVersion)>,
    /// What it held and the repository now lacks.
    lost: BTreeSet<ObjectId>,
    /// Its deletion is among the changes that are taken back.
    is_reverted: bool,
}

/// A file in a tree.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct TreeFile {
    pub mode: u32,
    pub id: ObjectId,
}

pub(crate) struct ObjectStore<'a> {
    dir: GitDir<'a>,
    timeline: &'a GitTimeline<'a>,
    pub format: RepositoryFormat,
    /// The real `objects`.
    real: PathBuf,
    scratch: OnceCell<ScratchRepository>,
    /// By the path of the loose object, or of the pack's index.
    gone: OnceCell<BTreeMap<RelPath, GoneFiles>>,
    has_lent: Cell<bool>,
}

/// The id of the loose object at `objects/XX/REST`.
fn loose_id(path: &RelPath) -> Option<ObjectId> {
    match Vec::from_iter(path.names())[..] {
        [b"objects", first, rest] if first.len() == 2 => object_id(&[first, rest].concat()),
        _ => None,
    }
}

fn is_pack_file(path: &RelPath) -> bool {
    path.as_bytes().starts_with(b"objects/pack/")
        && !path.name().starts_with(b".tmp")
        && PACK_FILES.iter().any(|ending| path.name().ends_with(ending.as_bytes()))
}

impl<'a> ObjectStore<'a> {
    pub(crate) fn new(
        dir: &GitDir<'a>,
        timeline: &'a GitTimeline<'a>,
        format: RepositoryFormat,
        real: PathBuf,
    ) -> Self {
        let dir = dir.clone();
        Self {
            dir,
            timeline,
            format,
            real,
            scratch: OnceCell::new(),
            gone: OnceCell::new(),
            has_lent: Cell::new(false),
        }
    }

    pub(crate) fn scratch(&self) -> Result<&ScratchRepository> {
        if let Some(scratch) = self.scratch.get() {
            return Ok(scratch);
        }
        let scratch = ScratchRepository::new(RepositoryFormat { refs: RefStorage::Files, ..self.format }, &self.real)?;
        // Without these, Git would look for parents that were never fetched.
        let mut shallow = BTreeSet::new();
        for seq in [self.timeline.start, self.dir.now()] {
            shallow.extend(words(&self.dir.read("shallow", seq)?.unwrap_or_default()).filter_map(object_id));
        }
        if !shallow.is_empty() {
            scratch.write("shallow", id_lines("", &shallow).as_bytes())?;
        }
        Ok(self.scratch.get_or_init(|| scratch))
    }

    /// The moments from which a ref or an index entry may come back.
    fn moments(&self) -> BTreeSet<Seq> {
        let mut moments = BTreeSet::from([self.timeline.start]);
        // An object that was made later is there until the first deletion of a series.
        let mut was_deleting = false;
        for save in self.timeline.saves.iter().filter(|save| loose_id(&save.path).is_some() || is_pack_file(&save.path))
        {
            if save.is_removal && !was_deleting {
                moments.insert(save.seq.previous());
            }
            was_deleting = save.is_removal;
        }
        moments
    }

    fn is_reverted(&self, path: &RelPath) -> bool {
        if self.timeline.is_restore() {
            return self.timeline.covers(&self.dir.path(path.as_bytes()));
        }
        self.timeline.was_last_changed_by_selected(path)
    }

    fn gone(&self) -> Result<&BTreeMap<RelPath, GoneFiles>> {
        if let Some(gone) = self.gone.get() {
            return Ok(gone);
        }
        let mut gone = BTreeMap::new();
        if self.timeline.is_restore() || self.timeline.removes_below("objects") {
            let present = self.dir.files("objects", self.dir.now())?;
            for seq in self.moments() {
                self.find_gone(&self.dir.files("objects", seq)?, &present, &mut gone)?;
            }
        }
        if !gone.is_empty() {
            let held: BTreeSet<ObjectId> = gone.values().flat_map(|files| &files.lost).copied().collect();
            let there = self.scratch()?.types_of(&held)?;
            for files in gone.values_mut() {
                files.lost.retain(|id| !there.contains_key(id));
            }
            gone.retain(|_, files| !files.lost.is_empty());
        }
        Ok(self.gone.get_or_init(|| gone))
    }

    fn find_gone(&self, then: &Tree, present: &Tree, gone: &mut BTreeMap<RelPath, GoneFiles>) -> Result<()> {
        for (path, version) in then {
            let mut names = vec![path.clone()];
            if let Some(stem) = path.as_bytes().strip_suffix(b".idx").filter(|_| is_pack_file(path)) {
                names = PACK_FILES.map(|ending| joined(&RelPath::ROOT, [stem, ending.as_bytes()].concat())).into();
                if !then.contains_key(&names[0]) {
                    continue;
                }
            } else if loose_id(path).is_none() {
                continue;
            }
            let files: Vec<_> = names.iter().filter_map(|name| Some((name.clone(), then.get(name)?.clone()))).collect();
            let missing: Vec<&RelPath> =
                files.iter().map(|(name, _)| name).filter(|name| !present.contains_key(name)).collect();
            if missing.is_empty() || gone.contains_key(path) {
                continue;
            }
            let is_reverted = missing.iter().any(|name| self.is_reverted(name));
            let lost = match loose_id(path) {
                Some(id) => BTreeSet::from([id]),
                None => self.packed_ids(&self.dir.content(version)?)?,
            };
            gone.insert(path.clone(), GoneFiles { files, lost, is_reverted });
        }
        Ok(())
    }

    /// Nothing, for an index that is damaged.
    fn packed_ids(&self, index: &[u8]) -> Result<BTreeSet<ObjectId>> {
        let format = format!("--object-format={}", self.format.hash);
        let listed = self.scratch()?.try_git(&["show-index", &format], index)?.stdout;
        Ok(lines(&listed).filter_map(|line| object_id(words(line).nth(1)?)).collect())
    }

    /// The scratch repository, with the lost objects too.
    pub(crate) fn with_lost(&self) -> Result<&ScratchRepository> {
        let scratch = self.scratch()?;
        // What is lost must be known before the copies hide it.
        let gone = self.gone()?;
        if !self.has_lent.replace(true) {
            for (path, version) in gone.values().flat_map(|gone| &gone.files) {
                scratch.copy(path.as_bytes(), self.dir.history, version)?;
            }
            for edit in self.repairs()? {
                if let (Some(path), Wanted::Version(version)) =
                    (super::dir::relative(&edit.path, &self.dir.top), &edit.wanted)
                {
                    scratch.copy(path.as_bytes(), self.dir.history, version)?;
                }
            }
        }
        Ok(scratch)
    }

    /// Runs `git`. Lost objects may be large, so they are copied only if it fails without them.
    pub(crate) fn git(&self, args: &[&str], input: &[u8]) -> Result<Vec<u8>> {
        match self.scratch()?.git(args, input) {
            Err(_) if !self.has_lent.get() => self.with_lost()?.git(args, input),
            outcome => outcome,
        }
    }

    /// Every file of a commit or tree, by path.
    pub(crate) fn files_of(&self, id: ObjectId) -> Result<BTreeMap<Vec<u8>, TreeFile>> {
        let listed = self.git(&["ls-tree", "-r", "-z", &id.to_string()], b"")?;
        let parse = |line: &[u8]| {
            let (fields, path) = split_once(line, b'\t')?;
            let mode = u32::from_str_radix(str::from_utf8(words(fields).next()?).ok()?, 8).ok()?;
            Some((path.to_vec(), TreeFile { mode, id: object_id(words(fields).nth(2)?)? }))
        };
        Ok(listed.split(|&byte| byte == 0).filter_map(parse).collect())
    }

    /// Makes a blob, and gives the edit that puts it into the repository unless it is there.
    pub(crate) fn add_blob(&self, bytes: &[u8], edits: &mut Vec<Edit>) -> Result<Option<ObjectId>> {
        let scratch = self.scratch()?;
        let hex = scratch.git(&["hash-object", "-w", "--no-filters", "--stdin"], bytes)?;
        let Some(id) = object_id(hex.trim_ascii()) else { return Ok(None) };
        let hex = id.to_string();
        let name = format!("objects/{}/{}", &hex[..2], &hex[2..]);
        if scratch.path(&name).exists() {
            edits.push(Edit {
                path: self.dir.path(&name),
                wanted: Wanted::Bytes { bytes: scratch.read(&name)?, mode: 0o444 },
            });
        }
        Ok(Some(id))
    }

    /// Git never changes an object's file, so where one has changed, it has been damaged.
    fn repairs(&self) -> Result<Vec<Edit>> {
        let mut edits = Vec::new();
        let mut suspects = BTreeMap::new();
        if self.timeline.is_restore() {
            suspects = self.dir.files("objects", self.timeline.start)?;
        }
        for save in
            self.timeline.saves.iter().filter(|save| save.is_selected && save.path.as_bytes().starts_with(b"objects/"))
        {
            if let Some(version) = self.dir.version(save.path.as_bytes(), self.timeline.start)? {
                suspects.insert(save.path.clone(), version);
            }
        }
        for (path, then) in suspects {
            if (loose_id(&path).is_some() || is_pack_file(&path))
                && !path.name().ends_with(b".mtimes")
                && self.is_reverted(&path)
                && let Some(now) = self.dir.version(path.as_bytes(), self.dir.now())?
                && !self.dir.history.same_content(&then, &now)?
            {
                edits.push(Edit { path: self.dir.path(path.as_bytes()), wanted: Wanted::Version(then) });
            }
        }
        Ok(edits)
    }

    /// The edits that bring back what the reverted changes lost, and whatever else `roots` lead to.
    /// What `sound` leads to is taken to be there.
    pub(crate) fn recover(&self, roots: &BTreeSet<ObjectId>, sound: &BTreeSet<ObjectId>) -> Result<Vec<Edit>> {
        let mut edits = self.repairs()?;
        let mut needed = BTreeSet::new();
        if !roots.is_empty() && self.gone()?.values().any(|files| !files.is_reverted) {
            let input = id_lines("", roots) + &id_lines("^", sound);
            let args =
                ["rev-list", "--objects", "--no-object-names", "--ignore-missing", "--missing=allow-any", "--stdin"];
            needed = lines(&self.with_lost()?.git(&args, input.as_bytes())?).filter_map(object_id).collect();
            needed.extend(roots);
        }
        if roots.is_empty() && self.timeline.spans(&self.dir, &["objects"]).is_empty() {
            return Ok(edits);
        }
        let mut brought = BTreeSet::new();
        for gone in self.gone()?.values() {
            let is_wanted = |id: &ObjectId| (gone.is_reverted || needed.contains(id)) && !brought.contains(id);
            if gone.lost.iter().any(is_wanted) {
                brought.extend(gone.lost.iter().copied());
                for (path, version) in &gone.files {
                    edits.push(Edit { path: self.dir.path(path.as_bytes()), wanted: Wanted::Version(version.clone()) });
                }
            }
        }
        Ok(edits)
    }

    /// Those of `ids` that neither the repository nor history has.
    pub(crate) fn beyond_recovery(&self, ids: &BTreeSet<ObjectId>) -> Result<BTreeSet<ObjectId>> {
        if ids.is_empty() {
            return Ok(BTreeSet::new());
        }
        let there = self.scratch()?.types_of(ids)?;
        let mut missing: BTreeSet<ObjectId> = ids.iter().filter(|id| !there.contains_key(*id)).copied().collect();
        if !missing.is_empty() {
            let there = self.with_lost()?.types_of(&missing)?;
            missing.retain(|id| !there.contains_key(id));
        }
        Ok(missing)
    }

    /// The newest of the commits that `dropped` and `theirs` both lead to, and `remaining` does not.
    pub(crate) fn stranded(
        &self,
        dropped: &BTreeSet<ObjectId>,
        theirs: &BTreeSet<ObjectId>,
        remaining: &BTreeSet<ObjectId>,
    ) -> Result<BTreeSet<ObjectId>> {
        let args = ["rev-list", "--parents", "--ignore-missing", "--stdin"];
        let input = id_lines("", dropped) + &id_lines("^", remaining);
        let unreachable = self.git(&args, input.as_bytes())?;
        if unreachable.is_empty() {
            return Ok(BTreeSet::new());
        }
        let not_theirs = self.git(&args, (input + &id_lines("^", theirs)).as_bytes())?;
        let not_theirs: BTreeSet<&[u8]> = lines(&not_theirs).collect();
        let mut commits = BTreeSet::new();
        let mut parents = BTreeSet::new();
        for line in lines(&unreachable).filter(|line| !not_theirs.contains(line)) {
            commits.extend(words(line).take(1).filter_map(object_id));
            parents.extend(words(line).skip(1).filter_map(object_id));
        }
        Ok(&commits - &parents)
    }
}
