//! Reads and writes refs that are stored as loose files and in `packed-refs`.

use std::collections::BTreeMap;

use gix::ObjectId;
use gix::hash::Kind as HashKind;

use super::set::{HEAD, RefName, RefSet, RefValue, STASH, StashEntry};
use crate::Result;
use crate::opcode::Seq;
use crate::revert::git::dir::GitDir;
use crate::revert::git::draft::Draft;
use crate::revert::git::scratch::{lines, object_id, split_once};
use crate::shell::Kind;

const STASH_LOG: &str = "logs/refs/stash";
/// When more refs than this come back, they come back packed.
const MOST_LOOSE: usize = 64;

#[derive(Default)]
struct PackedList {
    ids: BTreeMap<RefName, ObjectId>,
    is_damaged: bool,
}

fn read_packed(dir: &GitDir<'_>, hash: HashKind, seq: Seq) -> Result<PackedList> {
    let mut packed = PackedList::default();
    let bytes = dir.read("packed-refs", seq)?.unwrap_or_default();
    let Ok(entries) = gix::refs::packed::Iter::new(&bytes, hash) else {
        return Ok(PackedList { is_damaged: true, ..packed });
    };
    for entry in entries {
        if let Ok(entry) = entry
            && let Some(id) = object_id(entry.target)
        {
            packed.ids.insert(entry.name.as_bstr().to_vec(), id);
        } else {
            packed.is_damaged = true;
        }
    }
    Ok(packed)
}

pub(crate) fn read(dir: &GitDir<'_>, hash: HashKind, seq: Seq) -> Result<RefSet> {
    let packed = read_packed(dir, hash, seq)?;
    let mut refs = RefSet { is_damaged: packed.is_damaged, ..RefSet::default() };
    refs.values.extend(packed.ids.into_iter().map(|(name, id)| (name, RefValue::Direct(id))));
    for (path, version) in dir.files("refs", seq)?.into_iter().chain(dir.files(HEAD, seq)?) {
        let content = dir.content(&version)?;
        let value =
            if version.state.kind == Kind::Symlink { RefValue::Symbolic(content) } else { RefValue::parse(&content) };
        refs.values.insert(path.as_bytes().to_vec(), value);
    }
    if let Some(top) = refs.values.get(STASH).and_then(RefValue::id) {
        refs.set_stash(top, lines(&dir.read(STASH_LOG, seq)?.unwrap_or_default()).filter_map(stash_entry).collect());
    }
    Ok(refs)
}

fn stash_entry(line: &[u8]) -> Option<StashEntry> {
    let (_, rest) = split_once(line, b' ')?;
    let (id, details) = split_once(rest, b' ')?;
    Some(StashEntry { id: object_id(id)?, details: details.to_vec() })
}

/// New values are written first, then `HEAD`, and deletions last, so that `HEAD` always leads somewhere.
pub(crate) fn write(
    draft: &mut Draft<'_>,
    dir: &GitDir<'_>,
    hash: HashKind,
    now: &RefSet,
    wanted: &RefSet,
) -> Result<()> {
    let mut packed = read_packed(dir, hash, dir.now())?;
    let packed_before = packed.ids.clone();
    let changed = now.differences(wanted);
    let mut deleted: Vec<&[u8]> =
        changed.iter().filter(|name| !wanted.values.contains_key(*name)).map(Vec::as_slice).collect();
    if !wanted.stash.is_empty() {
        // It was garbled, and is about to be written.
        deleted.retain(|name| *name != STASH);
    } else if !now.stash.is_empty() {
        deleted.push(STASH);
    }
    for name in &deleted {
        packed.ids.remove(*name);
    }
    let mut loose = Vec::new();
    for (name, value) in changed.iter().filter_map(|name| wanted.values.get_key_value(name)) {
        let may_pack = changed.len() > MOST_LOOSE && !dir.is_linked() && name != HEAD && !dir.has(name, dir.now())?;
        if may_pack && let Some(id) = value.id() {
            packed.ids.insert(name.clone(), id);
        } else if name != HEAD {
            loose.push((name, value));
        }
    }
    let is_in_the_way = deleted.iter().any(|name| wanted.rival_of(name).is_some());
    let packed_changes = packed.ids != packed_before || (packed.is_damaged && !wanted.is_damaged);
    let goes_first = is_in_the_way || changed.len() > MOST_LOOSE;
    let delete = |draft: &mut Draft<'_>| -> Result<()> {
        // Deleting the loose file first would uncover an older, packed value.
        if packed_changes {
            draft.write(dir, "packed-refs", packed_file(&packed.ids))?;
        }
        for name in &deleted {
            draft.remove(dir, name)?;
            draft.remove(dir, [b"logs/", *name].concat())?;
        }
        Ok(())
    };
    if goes_first {
        delete(draft)?;
    }
    for (name, value) in loose {
        draft.write(dir, name, value.to_file())?;
    }
    if wanted.stash != now.stash {
        write_stash(draft, dir, hash, &wanted.stash)?;
    }
    if let Some(head) = wanted.values.get(HEAD).filter(|_| changed.contains(HEAD)) {
        draft.write(dir, HEAD, head.to_file())?;
    }
    if !goes_first {
        delete(draft)?;
    }
    Ok(())
}

/// The header promises no peeled values, so Git works them out itself.
fn packed_file(ids: &BTreeMap<RefName, ObjectId>) -> Vec<u8> {
    let mut file = b"# pack-refs with: sorted \n".to_vec();
    for (name, id) in ids {
        file.extend([format!("{id} ").as_bytes(), name, b"\n"].concat());
    }
    file
}

fn write_stash(draft: &mut Draft<'_>, dir: &GitDir<'_>, hash: HashKind, stash: &[StashEntry]) -> Result<()> {
    let Some(top) = stash.last() else { return Ok(()) };
    let mut log = Vec::new();
    let mut previous = hash.null();
    // Alone, an entry needs no line to be kept.
    for entry in stash.iter().filter(|entry| entry.is_listed() || stash.len() > 1) {
        log.extend([format!("{previous} {} ", entry.id).as_bytes(), &entry.details, b"\n"].concat());
        previous = entry.id;
    }
    draft.write(dir, STASH_LOG, log)?;
    draft.write(dir, STASH, RefValue::Direct(top.id).to_file())
}
