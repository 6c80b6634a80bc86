//! Reads and writes refs that are stored in reftables, by running `git` on a copy of the tables.

use super::set::{HEAD, RefSet, RefValue, STASH, StashEntry};
use crate::Result;
use crate::opcode::Seq;
use crate::revert::git::dir::{GitDir, RefStorage, RepositoryFormat};
use crate::revert::git::draft::Draft;
use crate::revert::git::objects::ObjectStore;
use crate::revert::git::scratch::{ScratchRepository, lines, object_id, split_once};

const LIST: &str = "reftable/tables.list";
/// With other storage these are files of their own, which never conflict.
const LEFT_ALONE: [&[u8]; 2] = [b"ORIG_HEAD", b"AUTO_MERGE"];

fn empty_tables(objects: &ObjectStore<'_>) -> Result<ScratchRepository> {
    let format = RepositoryFormat { refs: RefStorage::Reftable, ..objects.format };
    ScratchRepository::new(format, &objects.scratch()?.path("objects"))
}

fn copy_of_tables(dir: &GitDir<'_>, objects: &ObjectStore<'_>, seq: Seq) -> Result<ScratchRepository> {
    let copy = empty_tables(objects)?;
    for (path, version) in dir.files("reftable", seq)? {
        copy.copy(path.as_bytes(), dir.history, &version)?;
    }
    Ok(copy)
}

pub(crate) fn read(dir: &GitDir<'_>, objects: &ObjectStore<'_>, seq: Seq) -> Result<RefSet> {
    let mut refs = RefSet::default();
    if !dir.has(LIST, seq)? {
        return Ok(refs);
    }
    let copy = copy_of_tables(dir, objects, seq)?;
    let listed =
        copy.try_git(&["for-each-ref", "--include-root-refs", "--format=%(refname) %(objectname) %(symref)"], b"")?;
    if !listed.status.success() {
        return Ok(RefSet { is_damaged: true, ..refs });
    }
    for line in lines(&listed.stdout) {
        let [name, id, target] = Vec::from_iter(line.split(|&byte| byte == b' '))[..] else { continue };
        let value = if target.is_empty() { RefValue::parse(id) } else { RefValue::Symbolic(target.to_vec()) };
        if !LEFT_ALONE.contains(&name) {
            refs.values.insert(name.to_vec(), value);
        }
    }
    // It is not listed if its branch is unborn, or in the tables of another directory.
    if !refs.values.contains_key(HEAD) {
        let head = copy.try_git(&["symbolic-ref", "--no-recurse", "HEAD"], b"")?;
        if !head.status.success() {
            return Ok(RefSet { is_damaged: true, ..refs });
        }
        refs.values.insert(HEAD.to_vec(), RefValue::Symbolic(head.stdout.trim_ascii().to_vec()));
    }
    if let Some(top) = refs.values.get(STASH).and_then(RefValue::id) {
        // Git passes over entries whose commits it cannot find.
        objects.with_lost()?;
        let log =
            copy.git(&["log", "--walk-reflogs", "--format=%H %gn <%ge> %ct +0000\t%gs", "refs/stash", "--"], b"")?;
        let entry = |line| {
            let (id, details) = split_once(line, b' ')?;
            Some(StashEntry { id: object_id(id)?, details: details.to_vec() })
        };
        let mut listed: Vec<StashEntry> = lines(&log).filter_map(entry).collect();
        listed.reverse();
        refs.set_stash(top, listed);
    }
    Ok(refs)
}

/// All refs change at once, when the list of tables does.
pub(crate) fn write(
    draft: &mut Draft<'_>,
    dir: &GitDir<'_>,
    objects: &ObjectStore<'_>,
    now: &RefSet,
    wanted: &RefSet,
) -> Result<()> {
    if now.is_same_as(wanted) {
        return Ok(());
    }
    // Git does not let a ref name an object that it cannot find.
    objects.with_lost()?;
    let copy = if now.is_damaged { empty_tables(objects)? } else { copy_of_tables(dir, objects, dir.now())? };
    update(&copy, now, wanted)?;
    let old = dir.files("reftable", dir.now())?;
    let list = copy.read(LIST)?;
    let tables: Vec<Vec<u8>> = lines(&list).map(|table| [b"reftable/", table].concat()).collect();
    for table in &tables {
        if !dir.has(table, dir.now())? {
            draft.write(dir, table, copy.read(table)?)?;
        }
    }
    draft.write(dir, LIST, list)?;
    for path in old.keys().map(|path| path.as_bytes()) {
        if path != LIST.as_bytes() && !tables.iter().any(|table| table == path) {
            draft.remove(dir, path)?;
        }
    }
    Ok(())
}

fn update(copy: &ScratchRepository, now: &RefSet, wanted: &RefSet) -> Result<()> {
    let mut deletions = Vec::new();
    let mut updates = Vec::new();
    let mut symbolic = Vec::new();
    for name in now.differences(wanted) {
        match wanted.values.get(&name) {
            Some(RefValue::Direct(id)) => {
                updates.extend([b"update ", &name[..], format!("\0{id}\0\0").as_bytes()].concat());
            }
            Some(RefValue::Symbolic(target)) => symbolic.push((name, target)),
            Some(RefValue::Garbled(_)) | None => deletions.extend([b"delete ", &name[..], b"\0\0"].concat()),
        }
    }
    if wanted.stash != now.stash && !now.stash.is_empty() {
        deletions.extend(b"delete refs/stash\0\0");
    }
    // Apart, because Git takes `a` and `a/b` for rivals within one transaction.
    for commands in [deletions, updates] {
        if !commands.is_empty() {
            copy.git(&["update-ref", "-m", "everfs: revert", "--no-deref", "-z", "--stdin"], &commands)?;
        }
    }
    for (name, target) in symbolic {
        copy.git(&[b"symbolic-ref".as_slice(), b"-m", b"everfs: revert", b"--", &name, target], b"")?;
    }
    if wanted.stash != now.stash {
        for entry in &wanted.stash {
            let message =
                split_once(&entry.details, b'\t').map(|(_, message)| message).filter(|message| !message.is_empty());
            let id = entry.id.to_string();
            // Alone, an entry needs no line to be kept.
            let needs_line = entry.is_listed() || wanted.stash.len() > 1;
            copy.git(
                &[
                    b"update-ref".as_slice(),
                    if needs_line { b"--create-reflog" } else { b"--no-create-reflog" },
                    b"-m",
                    message.unwrap_or(b"stash"),
                    STASH,
                    id.as_bytes(),
                ],
                b"",
            )?;
        }
    }
    Ok(())
}
