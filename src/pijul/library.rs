//! Pijul's library: the types that are used of it, and its failures as ours.

use std::fmt::Display;
use std::panic::{AssertUnwindSafe, catch_unwind};

use libpijul::pristine::sanakirja::MutTxn0;
use libpijul::{ArcTxn, ChannelRef};

use crate::{Error, Result, text};

pub(super) type Txn = ArcTxn<MutTxn0>;
pub(super) type Channel = ChannelRef<MutTxn0>;
pub(super) type ChangeFiles = libpijul::changestore::filesystem::FileSystem;

pub(super) trait OrFail<T> {
    fn or_fail(self) -> Result<T>;
}

impl<T, E: Display> OrFail<T> for std::result::Result<T, E> {
    fn or_fail(self) -> Result<T> {
        self.map_err(|error| Error::new(format!("Pijul failed: {}", text::escape(error.to_string().as_bytes()))))
    }
}

/// The library panics on some damage and on some failures of the disk.
pub(super) fn guarded<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work))
        .unwrap_or_else(|_| Err(Error::new("Pijul failed: its library gave up; the log says where")))
}
