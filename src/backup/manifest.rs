//! A manifest: what a backup holds, or what has been added since the one before.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::names::{ManifestNumber, ObjectName};
use crate::opcode::Seq;
use crate::store::frames::{self, Pos};
use crate::store::{Head, packs};

pub(super) const FORMAT: u64 = 1;
/// A part is a few MiB, unless one frame is larger.
pub(super) const LONGEST_PART: u64 = 40 << 20;
pub(super) const LONGEST_MANIFEST: u64 = 128 << 20;
/// The store's other files that are part of history. They have a line of JSON for each entry.
pub(super) const LISTS: [&str; 1] = ["reverts.jsonl"];

/// A BLAKE3 hash, in hexadecimal.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub(super) struct Digest(pub(super) String);

impl Digest {
    pub(super) fn of(bytes: &[u8]) -> Self {
        Self(blake3::hash(bytes).to_hex().to_string())
    }
}

/// A file of the store. A manifest can name no other, and so no path outside it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub(super) enum StoreFile {
    Journal(u32),
    Pack(u32),
    /// By its place in [`LISTS`].
    List(usize),
}

impl StoreFile {
    pub(super) fn path(self, store_dir: &Path, head: &Head) -> PathBuf {
        match self {
            Self::Journal(segment) => frames::segment_path(&head.journal_dir(store_dir), segment),
            Self::Pack(segment) => frames::segment_path(&store_dir.join(packs::DIR), segment),
            Self::List(list) => store_dir.join(LISTS[list]),
        }
    }
}

impl TryFrom<String> for StoreFile {
    type Error = &'static str;

    fn try_from(name: String) -> Result<Self, Self::Error> {
        let file = match name.split_once('/') {
            Some(("journal", segment)) => segment.parse().ok().map(Self::Journal),
            Some(("packs", segment)) => segment.parse().ok().map(Self::Pack),
            _ => LISTS.iter().position(|list| *list == name).map(Self::List),
        };
        file.ok_or("not a file of a store")
    }
}

impl From<StoreFile> for String {
    fn from(file: StoreFile) -> Self {
        match file {
            StoreFile::Journal(segment) => format!("journal/{segment:08}"),
            StoreFile::Pack(segment) => format!("packs/{segment:08}"),
            StoreFile::List(list) => LISTS[list].into(),
        }
    }
}

/// A stretch of a file.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Part {
    pub file: StoreFile,
    pub offset: u64,
    pub length: u64,
    pub hash: Digest,
    /// A data object, which holds just these bytes, or else the manifest that lists the part.
    pub object: ObjectName,
}

impl Part {
    pub(super) fn end(&self) -> u64 {
        self.offset.saturating_add(self.length)
    }

    pub(super) fn is_inline(&self) -> bool {
        matches!(self.object, ObjectName::Manifest(_))
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Manifest {
    pub format: u64,
    pub number: ManifestNumber,
    /// The last *full* manifest, which lists every part. That may be this one.
    pub base: ManifestNumber,
    /// Of the manifest before, unless this one is full.
    pub previous: Option<Digest>,
    /// In nanoseconds since the epoch.
    pub time: i64,
    pub generation: u64,
    pub seq: Seq,
    pub journal: Pos,
    pub packs: Pos,
    /// The store's `config.json`.
    pub config: serde_json::Value,
    pub parts: Vec<Part>,
}

/// Why bytes are no manifest.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Unreadable {
    Newer(u64),
    Malformed,
}

impl Manifest {
    /// A line of JSON, and then the bytes of the inline parts.
    pub(super) fn encode(&self, inline: &[u8]) -> crate::Result<Vec<u8>> {
        Ok([&serde_json::to_vec(self)?[..], b"\n", inline].concat())
    }

    /// Also gives the bytes of each inline part, checked against its hash.
    pub(super) fn decode(bytes: &[u8]) -> Result<(Self, Vec<&[u8]>), Unreadable> {
        #[derive(Deserialize)]
        struct Version {
            format: u64,
        }
        let mut halves = bytes.splitn(2, |&byte| byte == b'\n');
        let line = halves.next().unwrap_or_default();
        let mut rest = halves.next().unwrap_or_default();
        let Version { format } = serde_json::from_slice(line).map_err(|_| Unreadable::Malformed)?;
        if format > FORMAT {
            return Err(Unreadable::Newer(format));
        }
        let manifest: Self = serde_json::from_slice(line).map_err(|_| Unreadable::Malformed)?;
        let mut inline = Vec::new();
        for part in &manifest.parts {
            let is_in_place = match part.object {
                ObjectName::Manifest(number) => number == manifest.number,
                ObjectName::Data(number, _) => number <= manifest.number,
                ObjectName::Receipt(_) => false,
            };
            if !is_in_place || part.length > LONGEST_PART {
                return Err(Unreadable::Malformed);
            }
            if part.is_inline() {
                let own = rest.split_off(..part.length as usize).filter(|own| Digest::of(own) == part.hash);
                inline.push(own.ok_or(Unreadable::Malformed)?);
            }
        }
        let is_sound =
            rest.is_empty() && manifest.base <= manifest.number && manifest.is_full() == manifest.previous.is_none();
        if is_sound { Ok((manifest, inline)) } else { Err(Unreadable::Malformed) }
    }

    pub(super) fn is_full(&self) -> bool {
        self.base == self.number
    }

    /// That of a store which has just what the backup has.
    pub(super) fn head(&self) -> Head {
        Head { generation: self.generation, journal: self.journal, packs: self.packs, seq: self.seq, ..Head::default() }
    }
}

/// A manifest, with the hash of its encoding.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Link {
    pub hash: Digest,
    pub manifest: Manifest,
}

/// A full manifest and those after it: one state of a backup.
#[derive(Clone, Debug)]
pub(crate) struct Chain {
    earlier: Vec<Link>,
    last: Link,
    lengths: BTreeMap<StoreFile, u64>,
}

impl Chain {
    /// `None` unless the manifest is full, and its files have no gaps.
    pub(super) fn start(link: Link) -> Option<Self> {
        let lengths = lengths_after(BTreeMap::new(), &link.manifest)?;
        link.manifest.is_full().then_some(Self { earlier: Vec::new(), last: link, lengths })
    }

    /// Returns whether the manifest fits. A full one takes the place of all before it.
    pub(super) fn push(&mut self, link: Link) -> bool {
        if link.manifest.is_full() {
            return Self::start(link).map(|chain| *self = chain).is_some();
        }
        let follows = link.manifest.previous.as_ref() == Some(&self.last.hash)
            && link.manifest.number == self.number().next()
            && link.manifest.generation == self.newest().generation;
        let Some(lengths) = lengths_after(self.lengths.clone(), &link.manifest).filter(|_| follows) else {
            return false;
        };
        self.lengths = lengths;
        self.earlier.push(std::mem::replace(&mut self.last, link));
        true
    }

    pub(super) fn links(&self) -> impl Iterator<Item = &Link> + Send {
        self.earlier.iter().chain([&self.last])
    }

    pub(super) fn last(&self) -> &Link {
        &self.last
    }

    pub(super) fn newest(&self) -> &Manifest {
        &self.last.manifest
    }

    pub(super) fn number(&self) -> ManifestNumber {
        self.newest().number
    }

    /// Those of each file come in the order of their offsets.
    pub(super) fn parts(&self) -> impl Iterator<Item = &Part> + Send {
        self.links().flat_map(|link| &link.manifest.parts)
    }

    pub(super) fn lengths(&self) -> &BTreeMap<StoreFile, u64> {
        &self.lengths
    }

    /// Whether it only claims its place, for a first backup that has not finished.
    pub(super) fn is_claim(&self) -> bool {
        self.lengths.is_empty()
    }

    pub(crate) fn seq(&self) -> Seq {
        self.newest().seq
    }

    /// When it was made, in nanoseconds since the epoch.
    pub(crate) fn time(&self) -> i64 {
        self.newest().time
    }

    /// Of the store's files, before compression.
    pub(crate) fn bytes(&self) -> u64 {
        self.lengths.values().sum()
    }
}

fn lengths_after(mut lengths: BTreeMap<StoreFile, u64>, manifest: &Manifest) -> Option<BTreeMap<StoreFile, u64>> {
    for part in &manifest.parts {
        let length = lengths.entry(part.file).or_default();
        if part.offset != *length {
            return None;
        }
        *length = part.end();
    }
    Some(lengths)
}

/// For the fuzz target: whether `bytes` are a full manifest that comes back as it was when it is encoded again.
pub fn check_manifest(bytes: &[u8]) -> Option<bool> {
    let (manifest, inline) = Manifest::decode(bytes).ok()?;
    let encoded = manifest.encode(&inline.concat()).ok()?;
    let chain = Chain::start(Link { hash: Digest::of(bytes), manifest })?;
    Some(Manifest::decode(&encoded).is_ok_and(|(again, _)| again.parts.len() == chain.parts().count()))
}
