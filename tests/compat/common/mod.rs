//! What the quick and the full comparison with the release share.

pub(crate) mod compare;
pub(crate) mod site;
pub(crate) mod transcript;
pub(crate) mod wire;

use std::path::{Path, PathBuf};

pub(crate) fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/release-914b5fb").join(name)
}
