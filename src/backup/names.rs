//! The names of objects. Whatever has another name is someone else's, and is never read or deleted.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::opcode::number_id;

pub(super) const MANIFESTS: &str = "manifests";
pub(super) const DATA: &str = "data";
const DIGITS: usize = 12;
const TAG_DIGITS: usize = 32;

number_id! {
    /// The first manifest of a backup is 1.
    pub(crate) struct ManifestNumber;
}

impl ManifestNumber {
    pub(super) fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }

    pub(super) fn previous(self) -> Self {
        Self(self.0.saturating_sub(1))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub(crate) enum ObjectName {
    Manifest(ManifestNumber),
    /// An empty object. It says that `backup --wait` has seen this manifest, whose loss then shows.
    Receipt(ManifestNumber),
    /// It bears the number of the first manifest to list it. If that one does not, none ever will.
    Data(ManifestNumber, String),
}

impl ObjectName {
    pub(super) fn parse(name: &str) -> Option<Self> {
        let (folder, rest) = name.split_once('/')?;
        let (digits, ending) = rest.split_at_checked(DIGITS)?;
        if !digits.bytes().all(|byte| byte.is_ascii_digit()) {
            return None;
        }
        let number = ManifestNumber(digits.parse().ok()?);
        match (folder, ending) {
            (MANIFESTS, ".age") => Some(Self::Manifest(number)),
            (MANIFESTS, ".receipt") => Some(Self::Receipt(number)),
            (DATA, _) => {
                let tag = ending.strip_prefix('-')?.strip_suffix(".age")?;
                let is_tag = tag.len() == TAG_DIGITS && tag.bytes().all(|byte| byte.is_ascii_hexdigit());
                is_tag.then(|| Self::Data(number, tag.into()))
            }
            _ => None,
        }
    }

    pub(super) fn number(&self) -> ManifestNumber {
        match self {
            Self::Manifest(number) | Self::Receipt(number) | Self::Data(number, _) => *number,
        }
    }
}

impl fmt::Display for ObjectName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Manifest(number) => write!(f, "{MANIFESTS}/{number:0DIGITS$}.age"),
            Self::Receipt(number) => write!(f, "{MANIFESTS}/{number:0DIGITS$}.receipt"),
            Self::Data(number, tag) => write!(f, "{DATA}/{number:0DIGITS$}-{tag}.age"),
        }
    }
}

impl TryFrom<String> for ObjectName {
    type Error = &'static str;

    fn try_from(name: String) -> Result<Self, Self::Error> {
        Self::parse(&name).ok_or("not the name of an object")
    }
}

impl From<ObjectName> for String {
    fn from(name: ObjectName) -> Self {
        name.to_string()
    }
}
