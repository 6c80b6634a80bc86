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
pub use repository::{Repository, output_of, succeeds};
pub use service::{GitMount, GitOptions, GitStatus};
pub use snapshots::{Settings, Snapshots, unservable};

/// A full id in the format of `hash`.
fn parse_id(hex: &[u8], hash: gix::hash::Kind) -> Option<ObjectId> {
    ObjectId::from_hex(hex).ok().filter(|id| id.kind() == hash)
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
