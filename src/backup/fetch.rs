//! Puts a backup's parts back into a store's files: all of them for a recovery, and the damaged ones for a repair.

use std::collections::BTreeMap;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::manifest::{Chain, Digest, LISTS, Part, StoreFile};
use super::names::{ManifestNumber, ObjectName};
use super::parallel::{self, Meter, OnProgress};
use super::remote::Remote;
use crate::disk::Disk;
use crate::store::{Config, Head, frames, packs};
use crate::{Context, Error, ErrorKind, Result, text};

/// A store's files as a backup has them. They are not durable yet.
pub(crate) struct Downloaded {
    pub chain: Chain,
    /// The objects that could not be had. Their chunks are missing from the packs.
    pub damaged: Vec<ObjectName>,
}

/// What a recovery does about content that the backup has lost.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum DamagePolicy {
    Fail,
    LeaveOut,
}

/// What a repair has done with the backup.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Mended {
    pub repairs: Vec<String>,
    /// What is damaged in the backup too.
    pub warnings: Vec<String>,
}

/// The fetching of a store's files into `dir`. What is there already stays.
pub(crate) struct Download<'a> {
    pub remote: &'a Remote,
    pub dir: &'a Path,
    pub policy: DamagePolicy,
    /// Runs beside the fetching of the packs, once the journal is there. It is given the head and the configuration of
    /// the store that was backed up, and is called again if a newer state takes the place of that one.
    pub on_journal: &'a (dyn Fn(&Head, Config) -> Result<()> + Sync),
    pub on_progress: OnProgress<'a>,
}

impl Download<'_> {
    /// Makes the files those of the newest state, or of the manifest `wanted`.
    pub(crate) fn run(&self, wanted: Option<ManifestNumber>) -> Result<Downloaded> {
        let remote = self.remote;
        let mut last = None;
        let outcome = remote.reading(|newest| {
            last = None;
            let chain = remote.chain(wanted.unwrap_or(newest))?;
            // An object that is missing may only have been replaced meanwhile, which `reading` finds out.
            match last.insert(self.fetch_state(chain)?).damaged.first() {
                Some(name) => Err(remote.damage(name, "cannot be read")),
                None => Ok(()),
            }
        });
        match (outcome, last) {
            (Err(error), Some(downloaded)) if error.kind == ErrorKind::Damaged => Ok(downloaded),
            (outcome, last) => outcome.and_then(|()| last.ok_or_else(|| unfinished(remote))),
        }
    }

    fn fetch_state(&self, chain: Chain) -> Result<Downloaded> {
        if chain.is_claim() {
            return Err(unfinished(self.remote));
        }
        let head = chain.newest().head();
        let config = Config::parse(chain.newest().config.clone(), self.dir)?;
        remove_surplus(&chain, self.dir)?;
        let meter = Meter::new(chain.bytes(), self.on_progress);
        let has_only_chunks = |parts: &[&Part]| parts.iter().all(|part| matches!(part.file, StoreFile::Pack(_)));
        let (packs, others): (Vec<_>, Vec<_>) =
            by_object(chain.parts()).into_iter().partition(|(_, parts)| has_only_chunks(parts));
        parallel::map(others.into_iter(), |(name, parts)| self.fetch(name, parts, &head, &meter))?;
        let damaged = std::thread::scope(|scope| {
            let thread = std::thread::Builder::new().spawn_scoped(scope, || (self.on_journal)(&head, config));
            let thread = thread.context(|| "cannot start a thread")?;
            let damaged = parallel::map(packs.into_iter(), |(name, parts)| {
                self.judge(name, self.fetch(name, parts, &head, &meter))
            })?;
            thread.join().map_err(|_| Error::new("the indexing of history has crashed"))?.map(|()| damaged)
        })?;
        // Only now, or looking for what is in place would read the holes.
        for (file, &length) in chain.lengths() {
            let path = file.path(self.dir, &head);
            Disk::real().open_or_create(&path)?.set_len(length).cannot("write", &path)?;
        }
        Ok(Downloaded { chain, damaged: damaged.into_iter().flatten().collect() })
    }

    fn fetch(&self, name: &ObjectName, mut parts: Vec<&Part>, head: &Head, meter: &Meter<'_>) -> Result<()> {
        let bytes = parts.iter().map(|part| part.length).sum();
        parts.retain(|part| !is_in_place(part, self.dir, head));
        if !parts.is_empty() {
            put_back(self.remote, name, &parts, self.dir, head)?;
        }
        meter.add(bytes);
        Ok(())
    }

    /// Gives the name of an object of the packs if it is damaged, and may be left out.
    fn judge(&self, name: &ObjectName, fetched: Result<()>) -> Result<Option<ObjectName>> {
        match (fetched, self.policy) {
            (Ok(()), _) => Ok(None),
            (Err(error), _) if error.kind != ErrorKind::Damaged => Err(error),
            (Err(_), DamagePolicy::LeaveOut) => Ok(Some(name.clone())),
            (Err(error), DamagePolicy::Fail) => {
                let hint = error.hint.clone().unwrap_or_default();
                Err(error.hint(format!("{hint}; else --partial gives the files that do not need it")))
            }
        }
    }
}

pub(super) fn unfinished(remote: &Remote) -> Error {
    Error::of(
        ErrorKind::NotFound,
        format!("the first backup to {} has not finished, so it has no history", remote.place()),
    )
    .hint("`everfs backup --wait` finishes it, on the machine that began it")
}

/// Takes away what an earlier attempt has fetched of another state.
fn remove_surplus(chain: &Chain, dir: &Path) -> Result<()> {
    let head = chain.newest().head();
    let journal_dir = head.journal_dir(dir);
    let packs_dir = dir.join(packs::DIR);
    let mut files: Vec<StoreFile> = (0..LISTS.len()).map(StoreFile::List).collect();
    for folder in [&journal_dir, &packs_dir] {
        std::fs::create_dir_all(folder).cannot("create", folder)?;
    }
    files.extend(frames::segments(&journal_dir)?.into_iter().map(StoreFile::Journal));
    files.extend(frames::segments(&packs_dir)?.into_iter().map(StoreFile::Pack));
    for file in files {
        if !chain.lengths().contains_key(&file) {
            Disk::real().remove(&file.path(dir, &head))?;
        }
    }
    Ok(())
}

/// The parts of `chain` that the store at `dir` has lost. Its generation must be that of `chain`.
pub(super) fn damaged_parts<'a>(chain: &'a Chain, dir: &Path) -> Vec<&'a Part> {
    let head = chain.newest().head();
    chain.parts().filter(|part| !is_in_place(part, dir, &head)).collect()
}

/// Durably puts `parts` back, as far as the backup has them.
pub(super) fn mend(remote: &Remote, parts: Vec<&Part>, dir: &Path, head: &Head) -> Result<Mended> {
    let mut mended = Mended::default();
    let mut paths = std::collections::BTreeSet::new();
    for (name, parts) in by_object(parts.into_iter()) {
        match put_back(remote, name, &parts, dir, head) {
            Ok(()) => paths.extend(parts.iter().map(|part| part.file.path(dir, head))),
            Err(error) if error.kind == ErrorKind::Damaged => mended.warnings.push(error.message),
            Err(error) => return Err(error),
        }
    }
    for path in paths {
        Disk::real().sync(&path)?;
        Disk::real().sync(path.parent().unwrap_or(dir))?;
        let name = text::path(path.strip_prefix(dir).unwrap_or(&path));
        mended.repairs.push(format!("mended {name} from the backup"));
    }
    Ok(mended)
}

pub(super) fn by_object<'a>(parts: impl Iterator<Item = &'a Part>) -> BTreeMap<&'a ObjectName, Vec<&'a Part>> {
    let mut objects: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for part in parts {
        objects.entry(&part.object).or_default().push(part);
    }
    objects
}

fn is_in_place(part: &Part, dir: &Path, head: &Head) -> bool {
    let Ok(file) = File::open(part.file.path(dir, head)) else { return false };
    let mut bytes = vec![0; part.length as usize];
    file.read_exact_at(&mut bytes, part.offset).is_ok() && Digest::of(&bytes) == part.hash
}

fn put_back(remote: &Remote, name: &ObjectName, parts: &[&Part], dir: &Path, head: &Head) -> Result<()> {
    for (part, bytes) in parts.iter().zip(remote.contents(name, parts)?) {
        let path = part.file.path(dir, head);
        std::fs::create_dir_all(path.parent().unwrap_or(dir)).cannot("create", &path)?;
        Disk::real().open_or_create(&path)?.write_all_at(&bytes, part.offset).cannot("write", &path)?;
    }
    Ok(())
}
