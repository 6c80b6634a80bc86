//! The Git mount: every commit of a repository as a read-only directory.

mod attributes;
mod blobs;
mod config;
mod conversion;
mod ident;
mod inodes;
mod large;
mod names;
mod objects;
mod program;
mod refs;
mod repository;
mod service;
mod shell;
mod snapshots;
mod tree;
mod upgrade_file;
mod watcher;

pub(crate) use blobs::{Blobs, nameless_file};
pub(crate) use config::GitConfig;
pub(crate) use conversion::{Conversion, Converter};
pub(crate) use gix::ObjectId;
pub(crate) use inodes::unservable;
pub(crate) use objects::Objects;
pub(crate) use program::{fields_of, output_of, output_with_input, succeeds};
pub(crate) use repository::Repository;
pub(crate) use service::{GitMount, GitOptions, GitStatus};
pub(crate) use snapshots::{Settings, Snapshots};
pub(crate) use tree::EntryKind;

/// A full id in the format of `hash`.
fn parse_id(hex: &[u8], hash: gix::hash::Kind) -> Option<ObjectId> {
    ObjectId::from_hex(hex).ok().filter(|id| id.kind() == hash)
}

/// An error with its sources, on one line.
fn cause(error: &(dyn std::error::Error + 'static)) -> String {
    let chain = std::iter::successors(Some(error), |error| error.source());
    let messages: Vec<String> = chain.map(ToString::to_string).collect();
    crate::text::escape(messages.join(": ").as_bytes())
}

/// Serde for an object id, as its bytes.
pub(crate) mod id_bytes {
    use serde::{Deserializer, Serializer, de::Error};

    use super::ObjectId;

    pub(crate) fn serialize<S: Serializer>(id: &ObjectId, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_bytes(id.as_slice())
    }

    pub(crate) fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<ObjectId, D::Error> {
        let bytes = serde_bytes::deserialize::<Vec<u8>, D>(from)?;
        let id = gix::oid::try_from_bytes(&bytes).map_err(|_| D::Error::custom("not an object id"))?;
        Ok(id.to_owned())
    }
}
