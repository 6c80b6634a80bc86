//! Keeps the settled journal and its chunks copied to an object store, and brings them back.
//! `docs/backup-format.md` has the format.
//!
//! The store's files only grow, until history is rewritten. So a backup is a set of stretches of those files, its
//! *parts*, and a numbered manifest that lists them. The manifest is written last, and only if its number is free.

mod aws;
mod bucket;
mod check;
mod failure;
mod fetch;
mod key;
mod manifest;
mod names;
mod notes;
mod parallel;
mod place;
mod plan;
mod remote;
mod session;
mod shipper;
mod source;
mod standing;

pub(crate) use aws::AccessKeys;
pub(crate) use check::{BackupCheck, check};
pub(crate) use fetch::{DamagePolicy, Download, Downloaded, Mended};
pub(crate) use key::Key;
pub use manifest::check_manifest;
pub(crate) use names::{ManifestNumber, ObjectName};
pub(crate) use notes::{BackupNotes, BackupSettings};
pub(crate) use parallel::{OnProgress, Transferred};
pub(crate) use place::{Place, PlaceOptions};
pub(crate) use remote::{Remote, has_backup};
pub(crate) use shipper::{Errand, Shipper, ShippingOrder, ShippingProgress, Trial};
pub(crate) use standing::{BackupStatus, Lag, with_hint};
