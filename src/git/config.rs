//! A repository's configuration as Git itself reads it: from every file, with includes and the environment.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::program::output_of;
use super::repository::Repository;
use crate::{Context, Result};

struct ConfigEntry {
    /// Git gives the section and the name in lower case.
    key: Vec<u8>,
    value: Vec<u8>,
}

/// In Git's order, so that the last entry for a key decides.
pub(crate) struct GitConfig(Vec<ConfigEntry>);

impl GitConfig {
    pub(crate) fn of(repository: &Repository) -> Result<Self> {
        let listing = output_of(repository.git_without_files().args(["config", "--list", "-z"]))
            .context(|| "cannot read Git's configuration")?;
        let mut entries = Vec::new();
        for entry in listing.split(|&byte| byte == 0) {
            let mut parts = entry.splitn(2, |&byte| byte == b'\n');
            let key = parts.next().unwrap_or_default();
            // A name that stands alone is true.
            let value = parts.next().unwrap_or(b"true");
            entries.push(ConfigEntry { key: key.into(), value: value.into() });
        }
        Ok(Self(entries))
    }

    /// An empty value takes back an earlier one.
    pub(crate) fn value(&self, key: impl AsRef<[u8]>) -> Option<&[u8]> {
        let entry = self.0.iter().rfind(|entry| entry.key == key.as_ref())?;
        Some(entry.value.as_slice()).filter(|value| !value.is_empty())
    }

    pub(crate) fn is(&self, key: &str, wanted: &str) -> bool {
        self.value(key).is_some_and(|value| value.eq_ignore_ascii_case(wanted.as_bytes()))
    }

    pub(crate) fn is_true(&self, key: impl AsRef<[u8]>) -> bool {
        let Some(value) = self.value(key) else { return false };
        let word = String::from_utf8_lossy(value).to_ascii_lowercase();
        matches!(word.as_str(), "true" | "yes" | "on") || word.parse::<i64>().is_ok_and(|number| number != 0)
    }

    pub(super) fn path(&self, key: &str) -> Option<PathBuf> {
        let path = Path::new(OsStr::from_bytes(self.value(key)?));
        match path.strip_prefix("~") {
            Ok(in_home) => Some(std::env::home_dir()?.join(in_home)),
            Err(_) => Some(path.into()),
        }
    }

    /// Each NAME of a key `section.NAME.something`, once.
    pub(super) fn subsections(&self, section: &str) -> Vec<&[u8]> {
        let mut names = Vec::new();
        for entry in &self.0 {
            if let Some([b'.', rest @ ..]) = entry.key.strip_prefix(section.as_bytes())
                && let Some(last_dot) = rest.iter().rposition(|&byte| byte == b'.')
                && !names.contains(&&rest[..last_dot])
            {
                names.push(&rest[..last_dot]);
            }
        }
        names
    }
}
