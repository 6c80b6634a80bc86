//! What the usual AWS variables and profile files say.

use std::collections::BTreeMap;
use std::fmt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::{Context, Error, ErrorKind, Result, text};

/// Ways to get keys that only AWS's own programs know.
const INDIRECT_SETTINGS: [&str; 4] = ["sso_session", "sso_start_url", "credential_process", "role_arn"];

/// Secrets. They go from a command to its daemon, and into no file.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct AccessKeys {
    pub(super) id: String,
    pub(super) secret: String,
    pub(super) token: Option<String>,
}

impl fmt::Debug for AccessKeys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("AccessKeys")
    }
}

impl AccessKeys {
    pub(crate) fn from_variables() -> Result<Option<Self>> {
        Self::from_settings("the environment", |name| variable(&name.to_uppercase()))
    }

    fn from_settings(origin: &str, setting: impl Fn(&str) -> Option<String>) -> Result<Option<Self>> {
        let keys = match (setting("aws_access_key_id"), setting("aws_secret_access_key")) {
            (None, None) => return Ok(None),
            (Some(id), Some(secret)) => Self { id, secret, token: setting("aws_session_token") },
            _ => {
                let message = format!("{origin} has only one of AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY");
                return Err(Error::of(ErrorKind::Invalid, message).hint("set both, or neither"));
            }
        };
        // These two go into a header as they are.
        if !keys.id.bytes().chain(keys.token.iter().flat_map(|token| token.bytes())).all(|byte| byte.is_ascii_graphic())
        {
            let message = format!("the access key id or session token in {origin} has a character that none can have");
            return Err(Error::of(ErrorKind::Invalid, message).hint("copy it again, without spaces or line breaks"));
        }
        Ok(Some(keys))
    }
}

/// An empty variable counts as unset. One from a file with CRLF line ends loses its CR.
pub(super) fn variable(name: &str) -> Option<String> {
    let value = std::env::var_os(name)?.to_string_lossy().trim().to_owned();
    (!value.is_empty()).then_some(value)
}

/// Where a profile is. It is kept with the settings, because a daemon started at login has other variables.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Profile {
    name: String,
    #[serde(with = "text::any_path")]
    credentials_file: PathBuf,
    #[serde(with = "text::any_path")]
    config_file: PathBuf,
}

impl Profile {
    /// What the variables do not say is as in `before`.
    pub(super) fn from_variables(before: Option<&Self>) -> Result<Self> {
        let usual = std::env::home_dir().unwrap_or_else(|| "/".into()).join(".aws");
        let mut profile = before.cloned().unwrap_or_else(|| Self {
            name: "default".into(),
            credentials_file: usual.join("credentials"),
            config_file: usual.join("config"),
        });
        if let Some(name) = variable("AWS_PROFILE") {
            profile.name = name;
        }
        if let Some(path) = variable("AWS_SHARED_CREDENTIALS_FILE") {
            profile.credentials_file = std::path::absolute(path)?;
        }
        if let Some(path) = variable("AWS_CONFIG_FILE") {
            profile.config_file = std::path::absolute(path)?;
        }
        Ok(profile)
    }

    /// It is read anew each time, so that renewed keys are taken up.
    pub(super) fn settings(&self) -> Result<BTreeMap<String, String>> {
        let in_config = if self.name == "default" { self.name.clone() } else { format!("profile {}", self.name) };
        let mut settings = section(&read_if_there(&self.config_file)?, &in_config);
        settings.extend(section(&read_if_there(&self.credentials_file)?, &self.name));
        Ok(settings)
    }

    pub(super) fn keys(&self) -> Result<Option<AccessKeys>> {
        let settings = self.settings()?;
        AccessKeys::from_settings(&format!("the profile {}", self.shown()), |name| settings.get(name).cloned())
    }

    pub(super) fn no_keys(&self) -> Error {
        let settings = self.settings().unwrap_or_default();
        let profile = self.shown();
        if let Some(way) = INDIRECT_SETTINGS.iter().find(|name| settings.contains_key(**name)) {
            let message = format!("the profile {profile} gets its credentials by {way}, which everfs cannot follow");
            return Error::of(ErrorKind::Invalid, message)
                .hint("use a profile with keys, or set those that `aws configure export-credentials` prints");
        }
        let file = text::path(&self.credentials_file);
        let message = format!("there are no credentials in AWS_ACCESS_KEY_ID, nor in the profile {profile} of {file}");
        Error::of(ErrorKind::NotFound, message).hint(
            "put them in that file, or set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, and run `everfs backup`; \
             on a cloud machine, --instance-role uses its own",
        )
    }

    fn shown(&self) -> String {
        text::escape(self.name.as_bytes())
    }
}

fn read_if_there(path: &Path) -> Result<String> {
    match std::fs::read(path) {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(String::new()),
        read => Ok(plain_text(&read.cannot("read", path)?)),
    }
}

/// The text of a file that an editor may have saved with a byte order mark, or as UTF-16.
pub(super) fn plain_text(bytes: &[u8]) -> String {
    let utf16 = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        let units: Vec<u16> = rest.as_chunks().0.iter().map(|&pair| unit(pair)).collect();
        String::from_utf16_lossy(&units)
    };
    match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => String::from_utf8_lossy(rest).into(),
    }
}

/// The settings under `[wanted]`. Those nested under `s3 =` count as the section's own.
fn section(file: &str, wanted: &str) -> BTreeMap<String, String> {
    let mut settings = BTreeMap::new();
    let mut is_inside = false;
    for line in file.lines().map(str::trim) {
        if let Some((heading, _)) = line.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
            is_inside = heading.split_whitespace().eq(wanted.split_whitespace());
        } else if is_inside
            && !line.starts_with(['#', ';'])
            && let Some((name, value)) = line.split_once('=')
        {
            let value = value.split(" #").next().unwrap_or_default().trim().trim_matches('"');
            if !value.is_empty() {
                settings.insert(name.trim().to_lowercase(), value.to_owned());
            }
        }
    }
    settings
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_section_is_read_as_people_save_it() {
        let file = "[other]\r\nregion=no\r\n[ profile  work ] ; mine\r\n# region = no\r\nRegion = eu-1 # near\r\n\
                    aws_secret_access_key=\"a=b\"\r\n[next]\r\nregion=no";
        let utf16: Vec<u8> = [0xff, 0xfe].into_iter().chain(file.encode_utf16().flat_map(u16::to_le_bytes)).collect();
        for bytes in [file.into(), format!("\u{feff}{file}").into_bytes(), utf16] {
            let settings: Vec<_> = section(&plain_text(&bytes), "profile work").into_iter().collect();
            assert_eq!(settings, [("aws_secret_access_key".into(), "a=b".into()), ("region".into(), "eu-1".into())]);
        }
    }
}
