//! Paths in JSON: `"<key>"` has the text and, where that is not exact, `"<key>_hex"` the bytes.
//!
//! Each module here serves one key: `#[serde(flatten, with = "json::store")] store: PathBuf`.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use crate::text;

fn hex_if_needed(path: &Path) -> Option<String> {
    path.to_str().is_none().then(|| text::hex(path.as_os_str().as_bytes()))
}

fn path_from_hex(hex: &str) -> Option<PathBuf> {
    let byte = |digits: &[u8]| u8::from_str_radix(str::from_utf8(digits).ok()?, 16).ok();
    let bytes: Vec<u8> = hex.as_bytes().chunks(2).map(byte).collect::<Option<_>>()?;
    Some(OsString::from_vec(bytes).into())
}

macro_rules! path_keys {
    ($($key:ident $hex_key:ident,)*) => {$(
        pub(crate) mod $key {
            use std::path::{Path, PathBuf};

            use serde::{Deserialize, Deserializer, Serialize, Serializer};

            #[derive(Serialize, Deserialize)]
            struct Keys {
                $key: String,
                #[serde(default, skip_serializing_if = "Option::is_none")]
                $hex_key: Option<String>,
            }

            pub(crate) fn serialize<S: Serializer>(path: &Path, to: S) -> Result<S::Ok, S::Error> {
                Keys { $key: path.to_string_lossy().into(), $hex_key: super::hex_if_needed(path) }.serialize(to)
            }

            pub(crate) fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<PathBuf, D::Error> {
                let keys = Keys::deserialize(from)?;
                let Some(hex) = keys.$hex_key else { return Ok(keys.$key.into()) };
                super::path_from_hex(&hex).ok_or_else(|| serde::de::Error::custom("not hexadecimal"))
            }
        }
    )*};
}

path_keys! {
    dir dir_hex,
    from_store from_store_hex,
    log log_hex,
    mountpoint mountpoint_hex,
    pijul pijul_hex,
    repo repo_hex,
    store store_hex,
}

#[cfg(test)]
mod tests {
    use std::ffi::OsStr;

    use super::*;

    #[derive(Debug, PartialEq, serde::Serialize, serde::Deserialize)]
    struct Example {
        #[serde(flatten, with = "store")]
        store: PathBuf,
    }

    #[test]
    fn a_path_that_is_not_utf8_comes_back_exactly() {
        let example = Example { store: OsStr::from_bytes(b"/a\xff").into() };
        let json = serde_json::to_string(&example).unwrap();
        assert_eq!(json, "{\"store\":\"/a\u{fffd}\",\"store_hex\":\"2f61ff\"}");
        assert_eq!(serde_json::from_str::<Example>(&json).unwrap(), example);
    }
}
