//! `backup/` in the store: where the backup goes, and what it is known to hold. It has no secret and no content.

use std::fs::{DirBuilder, File};
use std::io::Write;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::manifest::{Chain, Digest, Link};
use super::names::ManifestNumber;
use super::place::Place;
use super::source::Source;
use crate::disk::Disk;
use crate::{Context, Error, ErrorKind, Result, text};

const DIR: &str = "backup";
const SETTINGS: &str = "settings.json";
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
}

/// The notes on one place. Each has its own, so that two disks can take turns.
pub(crate) struct BackupNotes {
    /// A line for each manifest of the chain, without its inline bytes.
    chain_file: PathBuf,
    intentions_file: PathBuf,
}

impl BackupNotes {
    pub(crate) fn of(store_dir: &Path, place: &Place) -> Self {
        let name = &Digest::of(place.to_string().as_bytes()).0[..16];
        let dir = store_dir.join(DIR);
        Self {
            chain_file: dir.join(format!("{name}-held.jsonl")),
            intentions_file: dir.join(format!("{name}-begun.json")),
        }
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
        std::fs::read(&self.intentions_file).ok().and_then(|bytes| parse(&bytes)).unwrap_or_default()
    }

    pub(super) fn set_intentions(&self, intentions: &mut Intentions) -> Result<()> {
        intentions.offered.drain(..intentions.offered.len().saturating_sub(MOST_OFFERS));
        replace(&self.intentions_file, &serde_json::to_vec(intentions)?)
    }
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
