//! `backup/` in the store: where the backup goes, and what it is known to hold. It has no secret and no content.

use std::collections::BTreeSet;
use std::fs::{DirBuilder, File};
use std::io::Write;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::manifest::{Chain, Digest, Link};
use super::names::{ManifestNumber, ObjectName};
use super::place::Place;
use super::source::Source;
use crate::disk::Disk;
use crate::{Context, Error, ErrorKind, Result, text};

const DIR: &str = "backup";
const SETTINGS: &str = "settings.json";
const LOSSES: &str = "losses.json";
const HELD: &str = "-held.jsonl";
const MOST_OFFERS: usize = 100;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct BackupSettings {
    pub place: Place,
    #[serde(with = "text::any_path")]
    pub key_file: PathBuf,
    pub is_on: bool,
}

impl BackupSettings {
    /// `None` if there never was a backup.
    pub(crate) fn load(store_dir: &Path) -> Result<Option<Self>> {
        let path = store_dir.join(DIR).join(SETTINGS);
        let bytes = match std::fs::read(&path) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => return Ok(None),
            read => read.cannot("read", &path)?,
        };
        serde_json::from_slice(&bytes).map_err(|cause| {
            Error::of(ErrorKind::Damaged, format!("{} is malformed ({cause})", text::path(&path)))
                .hint("`everfs backup URL --key-file FILE` writes it anew")
        })
    }

    pub(crate) fn load_if_on(store_dir: &Path) -> Result<Option<Self>> {
        Ok(Self::load(store_dir)?.filter(|settings| settings.is_on))
    }

    pub(crate) fn save(&self, store_dir: &Path) -> Result<()> {
        replace(&store_dir.join(DIR).join(SETTINGS), &serde_json::to_vec_pretty(self)?)
    }
}

/// What has been begun at a place, and may not be finished.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Intentions {
    /// The manifests that have been sent since the last one that is known to have arrived. Any may still arrive.
    pub offered: Vec<Digest>,
    /// The last full manifest after which the objects that it does not need were deleted.
    pub tidied: ManifestNumber,
    /// The newest manifests of other disks that have been attached at the same path.
    #[serde(default)]
    pub on_other_disks: Vec<Digest>,
}

/// The generations at whose end the store has given up damaged content that a backup may have.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Losses(BTreeSet<u64>);

impl Losses {
    pub(super) fn load(store_dir: &Path) -> Self {
        read(&store_dir.join(DIR).join(LOSSES))
    }

    /// Notes whether the rewrite that is about to end `generation` is one of those.
    pub(super) fn note(store_dir: &Path, generation: u64, is_lossy: bool) -> Result<()> {
        let mut losses = Self::load(store_dir);
        let has_changed = if is_lossy { losses.0.insert(generation) } else { losses.0.remove(&generation) };
        if has_changed { replace(&store_dir.join(DIR).join(LOSSES), &serde_json::to_vec(&losses)?) } else { Ok(()) }
    }

    pub(super) fn has_any(&self, generations: std::ops::Range<u64>) -> bool {
        self.0.iter().any(|generation| generations.contains(generation))
    }
}

/// The notes on one place. Each has its own, so that two disks can take turns.
pub(crate) struct BackupNotes {
    /// A line for each manifest of the chain, without its inline bytes.
    chain_file: PathBuf,
    intentions_file: PathBuf,
    /// The objects that the last check has found damaged.
    damage_file: PathBuf,
}

impl BackupNotes {
    pub(crate) fn of(store_dir: &Path, place: &Place) -> Self {
        let name = &Digest::of(place.to_string().as_bytes()).0[..16];
        let dir = store_dir.join(DIR);
        Self {
            chain_file: dir.join(format!("{name}{HELD}")),
            intentions_file: dir.join(format!("{name}-begun.json")),
            damage_file: dir.join(format!("{name}-damaged.json")),
        }
    }

    /// Whether the store has also been backed up to another place.
    pub(crate) fn has_other_places(&self) -> bool {
        let Some(Ok(listing)) = self.chain_file.parent().map(Path::read_dir) else { return false };
        let is_other = |path: PathBuf| path != self.chain_file && path.to_string_lossy().ends_with(HELD);
        listing.flatten().any(|entry| is_other(entry.path())) || !self.intentions().on_other_disks.is_empty()
    }

    /// What a check has found damaged, as far as `chain` still needs it.
    pub(super) fn damage_in(&self, chain: &Chain) -> BTreeSet<ObjectName> {
        let mut damaged: BTreeSet<ObjectName> = read(&self.damage_file);
        damaged.retain(|name| match name {
            ObjectName::Manifest(number) => (chain.newest().base..=chain.number()).contains(number),
            _ => chain.parts().any(|part| part.object == *name),
        });
        damaged
    }

    /// How many objects are known to be damaged, and have not been replaced.
    pub(crate) fn count_damaged(&self) -> usize {
        self.chain().map_or(0, |chain| self.damage_in(&chain).len())
    }

    pub(super) fn set_damage(&self, damaged: &BTreeSet<ObjectName>) -> Result<()> {
        if damaged.is_empty() || !self.chain_file.exists() {
            return Disk::real().remove(&self.damage_file);
        }
        replace(&self.damage_file, &serde_json::to_vec(damaged)?)
    }

    /// What does not read is left out. The place itself then says what it holds.
    pub(super) fn chain(&self) -> Option<Chain> {
        let text = std::fs::read(&self.chain_file).ok()?;
        let mut links = text.split(|&byte| byte == b'\n').filter_map(parse::<Link>);
        let mut chain = Chain::start(links.next()?)?;
        for link in links {
            chain.push(link);
        }
        Some(chain)
    }

    /// As [`Self::chain`], for the writer. Notes that are not of the store's history go for good, so that the place
    /// counts as another's from then on.
    pub(super) fn own_chain(&self, store_dir: &Path) -> Result<Option<Chain>> {
        let Some(chain) = self.chain() else { return Ok(None) };
        if !Source::open(store_dir)?.has_parted_from(&chain) {
            return Ok(Some(chain));
        }
        Disk::real().remove(&self.intentions_file)?;
        Disk::real().remove(&self.chain_file)?;
        Disk::real().sync(&store_dir.join(DIR))?;
        Ok(None)
    }

    pub(crate) fn set_chain(&self, chain: &Chain) -> Result<()> {
        let lines: Vec<Vec<u8>> = chain.links().map(serde_json::to_vec).collect::<serde_json::Result<_>>()?;
        replace(&self.chain_file, &lines.join(&b'\n'))
    }

    /// Notes the last manifest of `chain`.
    pub(super) fn extend_chain(&self, chain: &Chain) -> Result<()> {
        if chain.newest().is_full() || !self.chain_file.exists() {
            return self.set_chain(chain);
        }
        // The line break comes first, so that a torn line harms no other.
        let line = [b"\n".as_slice(), &serde_json::to_vec(chain.last())?].concat();
        let mut file = File::options().append(true).open(&self.chain_file).cannot("open", &self.chain_file)?;
        file.write_all(&line).and_then(|()| file.sync_data()).cannot("write", &self.chain_file)
    }

    pub(super) fn intentions(&self) -> Intentions {
        read(&self.intentions_file)
    }

    pub(super) fn set_intentions(&self, intentions: &mut Intentions) -> Result<()> {
        for hashes in [&mut intentions.offered, &mut intentions.on_other_disks] {
            hashes.drain(..hashes.len().saturating_sub(MOST_OFFERS));
        }
        replace(&self.intentions_file, &serde_json::to_vec(intentions)?)
    }
}

/// A file that does not read counts as empty.
fn read<T: DeserializeOwned + Default>(path: &Path) -> T {
    std::fs::read(path).ok().and_then(|bytes| parse(&bytes)).unwrap_or_default()
}

fn parse<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    serde_json::from_slice(bytes).ok()
}

fn replace(path: &Path, bytes: &[u8]) -> Result<()> {
    let dir = path.parent().unwrap_or(path);
    if !dir.exists() {
        // Not its parents too: a store that has been deleted must stay so.
        DirBuilder::new().mode(0o700).create(dir).cannot("create", dir)?;
        Disk::real().sync(dir.parent().unwrap_or(dir))?;
    }
    Disk::real().replace(path, bytes)
}
