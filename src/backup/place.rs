//! Where a backup is, and how it is reached.

use std::fmt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::aws::{AccessKeys, Profile, variable};
use crate::os::paths;
use crate::{Error, ErrorKind, Result, text};

const FORMS: &str = "give s3://BUCKET/PREFIX, or file:///PATH for a directory";

/// It holds no secret.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Place {
    Directory(#[serde(with = "text::any_path")] PathBuf),
    S3(S3Place),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct S3Place {
    pub(super) bucket: String,
    /// Without a slash at either end.
    pub(super) prefix: String,
    /// `None` for Amazon's own.
    pub(super) endpoint: Option<String>,
    pub(super) region: String,
    pub(super) ca_bundle: Option<String>,
    profile: Profile,
    pub(super) source: KeySource,
    /// `None` for the usual address.
    pub(super) metadata_endpoint: Option<String>,
}

/// Where the last `everfs backup` found credentials. The daemon looks there first.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum KeySource {
    Variables,
    Profile,
    /// Only if the user has asked for it.
    InstanceRole,
}

/// What a command says of a place, besides its URL.
#[derive(Default)]
pub(crate) struct PlaceOptions {
    pub endpoint: Option<String>,
    pub instance_role: bool,
}

fn invalid(message: impl Into<String>, hint: &str) -> Error {
    Error::of(ErrorKind::Invalid, message).hint(hint)
}

impl Place {
    /// A relative path starts from `here`. If `before` has the same URL, it gives what nothing else does.
    pub(crate) fn parse(url: &str, here: &Path, options: &PlaceOptions, before: Option<&Self>) -> Result<Self> {
        let url = url.trim();
        let place = match url.split_once("://") {
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("s3") => {
                let (bucket, prefix) = bucket_and_prefix(rest)?;
                let before = match before {
                    Some(Self::S3(before)) if before.bucket == bucket && before.prefix == prefix => Some(before),
                    _ => None,
                };
                return S3Place::from_surroundings(bucket, prefix, options, before).map(Self::S3);
            }
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("file") => Self::Directory(file_path(rest)?),
            // The URL is not repeated, because it may hold a password.
            Some(_) => {
                return Err(invalid(
                    "that kind of URL is no place for a backup",
                    &format!("{FORMS}; --endpoint names a server"),
                ));
            }
            None if url.starts_with(['/', '.']) => Self::Directory(paths::resolve(&here.join(url))?),
            None => return Err(invalid("that is neither a URL nor a path that starts with / or ./", FORMS)),
        };
        place.refreshed(options)
    }

    /// The same place, with the credentials that this command has. The variables do not move it to another server.
    pub(crate) fn refreshed(&self, options: &PlaceOptions) -> Result<Self> {
        let Self::S3(before) = self else {
            if options.endpoint.is_some() || options.instance_role {
                return Err(invalid("--endpoint and --instance-role are not for a directory", "give an s3:// URL"));
            }
            return Ok(self.clone());
        };
        let mut place = before.clone();
        if let Some(endpoint) = &options.endpoint {
            place.endpoint = Some(checked_endpoint(endpoint)?);
        }
        place.profile = Profile::from_variables(Some(&before.profile))?;
        place.choose_source(options)?;
        Ok(Self::S3(place))
    }

    /// Whether a daemon that starts at login would have no credentials.
    pub(crate) fn depends_on_variables(&self) -> bool {
        let Self::S3(place) = self else { return false };
        place.source == KeySource::Variables && !matches!(place.profile.keys(), Ok(Some(_)))
    }

    pub(crate) fn directory(&self) -> Option<&Path> {
        match self {
            Self::Directory(path) => Some(path),
            Self::S3(_) => None,
        }
    }
}

/// The URL.
impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Directory(path) => write!(f, "file://{}", text::path(path).replace('%', "%25")),
            Self::S3(place) if place.prefix.is_empty() => write!(f, "s3://{}", place.bucket),
            Self::S3(place) => write!(f, "s3://{}/{}", place.bucket, text::escape(place.prefix.as_bytes())),
        }
    }
}

impl S3Place {
    fn from_surroundings(
        bucket: String,
        prefix: String,
        options: &PlaceOptions,
        before: Option<&Self>,
    ) -> Result<Self> {
        let profile = Profile::from_variables(before.map(|before| &before.profile))?;
        let settings = profile.settings()?;
        let find = |variables: &[&str], setting: &str| {
            variables.iter().find_map(|name| variable(name)).or_else(|| settings.get(setting).cloned())
        };
        let endpoint = options.endpoint.clone();
        let endpoint =
            endpoint.or_else(|| find(&["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"], "endpoint_url"));
        let endpoint = endpoint.or_else(|| before?.endpoint.clone()).as_deref().map(checked_endpoint).transpose()?;
        let region = find(&["AWS_REGION", "AWS_DEFAULT_REGION"], "region").or_else(|| Some(before?.region.clone()));
        let region = region.unwrap_or_else(|| "us-east-1".into());
        if !is_plain_name(&region) {
            return Err(invalid(format!("{} is no region", text::escape(region.as_bytes())), "check AWS_REGION"));
        }
        let ca_bundle = match find(&["AWS_CA_BUNDLE"], "ca_bundle") {
            Some(path) => Some(std::path::absolute(path)?.to_string_lossy().into()),
            None => before.and_then(|before| before.ca_bundle.clone()),
        };
        let source = before.map_or(KeySource::Profile, |before| before.source.clone());
        let metadata_endpoint = before.and_then(|before| before.metadata_endpoint.clone());
        let mut place = Self { bucket, prefix, endpoint, region, ca_bundle, profile, source, metadata_endpoint };
        place.choose_source(options)?;
        Ok(place)
    }

    fn choose_source(&mut self, options: &PlaceOptions) -> Result<()> {
        if let Some(endpoint) = variable("AWS_EC2_METADATA_SERVICE_ENDPOINT") {
            self.metadata_endpoint = Some(checked_endpoint(&endpoint)?);
        }
        if options.instance_role {
            self.source = KeySource::InstanceRole;
        } else if AccessKeys::from_variables()?.is_some() {
            self.source = KeySource::Variables;
        } else if self.source != KeySource::InstanceRole && self.profile.keys()?.is_some() {
            self.source = KeySource::Profile;
        }
        Ok(())
    }

    /// `handed` are those that a command had in its variables.
    pub(super) fn keys(&self, handed: Option<&AccessKeys>) -> Result<AccessKeys> {
        if self.source == KeySource::Profile
            && let Some(keys) = self.profile.keys()?
        {
            return Ok(keys);
        }
        if let Some(keys) = handed {
            return Ok(keys.clone());
        }
        match AccessKeys::from_variables()? {
            Some(keys) => Ok(keys),
            None => self.profile.keys()?.ok_or_else(|| self.profile.no_keys()),
        }
    }
}

fn is_plain_name(name: &str) -> bool {
    name.starts_with(|c: char| c.is_ascii_alphanumeric())
        && name.len() <= 255
        && name.chars().all(|c| c.is_ascii_alphanumeric() || matches!(c, '.' | '-' | '_'))
}

fn bucket_and_prefix(rest: &str) -> Result<(String, String)> {
    let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
    if !is_plain_name(bucket) {
        let hint =
            "give s3://BUCKET/PREFIX; the server goes in --endpoint, and credentials in the AWS variables or files";
        return Err(invalid("the URL does not start with the name of a bucket", hint));
    }
    let names: Vec<&str> = prefix.split('/').filter(|name| !name.is_empty()).collect();
    let prefix = names.join("/");
    if object_store::path::Path::parse(&prefix).is_err() || prefix.len() > 900 || prefix.contains('?') {
        let hint = "it takes at most 900 bytes, and no `?`, `.`, `..` or control character";
        return Err(invalid("what follows the bucket in the URL is no usable prefix", hint));
    }
    Ok((bucket.into(), prefix))
}

fn file_path(rest: &str) -> Result<PathBuf> {
    // In a path as people type it, these two are part of a name.
    let url = format!("file://{}", rest.replace('#', "%23").replace('?', "%3F").replace('\\', "%5C"));
    let path = reqwest::Url::parse(&url).ok().and_then(|url| url.to_file_path().ok());
    match path.filter(|_| !rest.is_empty()) {
        Some(path) => paths::resolve(&path),
        None => {
            Err(invalid("a file URL needs an absolute path", "write it with three slashes, as in file:///mnt/disk"))
        }
    }
}

fn checked_endpoint(endpoint: &str) -> Result<String> {
    let is_usable = |url: &reqwest::Url| {
        let has_secret = !url.username().is_empty() || url.password().is_some() || url.query().is_some();
        let is_plain = |c: char| c.is_ascii_alphanumeric() || ".-_~:/[]%".contains(c);
        matches!(url.scheme(), "http" | "https") && !has_secret && url.as_str().chars().all(is_plain)
    };
    match reqwest::Url::parse(endpoint).ok().filter(is_usable) {
        Some(url) => Ok(url.as_str().trim_end_matches('/').into()),
        None => Err(invalid(
            "the endpoint is not the plain address of a server",
            "write it as https://HOST or http://HOST:PORT, without a user name or password",
        )),
    }
}
