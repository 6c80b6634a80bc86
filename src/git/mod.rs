//! The Git mount: every commit of a repository as a read-only directory.

mod blobs;
mod large;
mod names;
mod objects;
mod refs;
mod repository;
mod service;
mod snapshots;
mod upgrade_file;
mod watcher;

pub use gix::ObjectId;
pub use objects::{EntryKind, Objects};
pub use repository::{Repository, git_in, output_of, succeeds};
pub use service::{GitMount, Options};
pub use snapshots::{Settings, Snapshots, unservable};

/// A number that depends only on `parts`, in every process and version.
pub(crate) fn digest(parts: &[&[u8]]) -> u64 {
    let mut hasher = blake3::Hasher::new();
    for part in parts {
        hasher.update(&(part.len() as u64).to_le_bytes()).update(part);
    }
    let mut first = [0; 8];
    hasher.finalize_xof().fill(&mut first);
    u64::from_le_bytes(first)
}

/// The part of `data` that a read asks for.
pub(crate) fn slice(data: &[u8], offset: u64, size: u32) -> Vec<u8> {
    let rest = usize::try_from(offset).ok().and_then(|offset| data.get(offset..)).unwrap_or_default();
    rest[..rest.len().min(size as usize)].to_vec()
}

/// Serde for an object id, as its bytes.
pub(crate) mod id_bytes {
    use serde::{Deserializer, Serializer, de::Error};

    use super::ObjectId;

    pub fn serialize<S: Serializer>(id: &ObjectId, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_bytes(id.as_slice())
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<ObjectId, D::Error> {
        let bytes = serde_bytes::deserialize::<Vec<u8>, D>(from)?;
        gix::oid::try_from_bytes(&bytes).map(ToOwned::to_owned).map_err(|_| D::Error::custom("not an object id"))
    }
}
