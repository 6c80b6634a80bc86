//! What a failed request means, in words that hold no secret.
//!
//! A server's answer may repeat the access key or the session token, so only its code is ever shown.

use crate::{Error, ErrorKind};

const RENEW: &str = "renew them in the profile file, or set new ones in the variables, and run `everfs backup`";

pub(super) enum Failure {
    NoSuchObject,
    AlreadyThere,
    /// The same request may well succeed in a moment.
    Passing(Error),
    Lasting(Error),
}

impl Failure {
    pub(super) fn of_directory(error: &object_store::Error) -> Self {
        match error {
            object_store::Error::NotFound { .. } => Self::NoSuchObject,
            object_store::Error::AlreadyExists { .. } => Self::AlreadyThere,
            _ => Self::Lasting(
                Error::of(ErrorKind::System, root_cause(error))
                    .hint("the directory must be writable, with room, on a disk that has hard links (FAT has none)"),
            ),
        }
    }

    pub(super) fn of_server(error: &object_store::Error) -> Self {
        let text = error.to_string();
        let status = between(&text, "status code: ", " ").and_then(|status| status.parse::<u16>().ok());
        let code = between(&text, "<Code>", "</Code>");
        let code = code.filter(|code| code.len() < 64 && code.chars().all(|c| c.is_ascii_alphanumeric()));
        let answer = match (status, code) {
            (_, Some(code)) => code.to_owned(),
            (Some(status), None) => format!("status {status}"),
            (None, None) => String::new(),
        };
        let lasting = |cause: &str, hint: &str| Self::Lasting(Error::new(format!("{cause} ({answer})")).hint(hint));
        match (status, code.unwrap_or_default()) {
            (_, "NoSuchBucket") => {
                lasting("the bucket does not exist", "check the URL and the endpoint; everfs makes no bucket")
            }
            (_, "ExpiredToken" | "TokenRefreshRequired") => lasting("the credentials have expired", RENEW),
            (_, "InvalidAccessKeyId" | "SignatureDoesNotMatch" | "InvalidToken" | "InvalidTokenId") => {
                lasting("the credentials are wrong or have expired", RENEW)
            }
            (_, "RequestTimeTooSkewed") => {
                lasting("this machine's clock is too far from the server's", "set the clock")
            }
            (_, "AuthorizationHeaderMalformed" | "PermanentRedirect") => Self::wrong_region(),
            _ if text.contains("Received redirect") => Self::wrong_region(),
            // Another put of this name is under way, and may yet fail. The library takes this for an object that exists.
            (Some(409), _) => {
                Self::Passing(Error::new(format!("the server is busy ({answer})")).hint("try again later"))
            }
            _ if matches!(error, object_store::Error::AlreadyExists { .. }) => Self::AlreadyThere,
            (Some(404), "NoSuchKey" | "") if matches!(error, object_store::Error::NotFound { .. }) => {
                Self::NoSuchObject
            }
            (Some(401 | 403), _) => {
                lasting("access is denied", "the credentials must allow list, get, put and delete there")
            }
            (Some(501), _) => Self::Lasting(no_conditional_put()),
            (Some(408 | 429 | 500..), _) | (_, "RequestTimeout" | "IncompleteBody" | "XAmzContentSHA256Mismatch") => {
                Self::Passing(Error::new(format!("the server is failing ({answer})")).hint("try again later"))
            }
            (Some(_), _) => lasting("the server refuses", "check that the endpoint is that of an S3 service"),
            (None, _) => Self::unreachable(&root_cause(error)),
        }
    }

    pub(super) fn unreachable(cause: &str) -> Self {
        Self::Passing(
            Error::new(format!("the server cannot be reached ({cause})")).hint("check the network and the endpoint"),
        )
    }

    fn wrong_region() -> Self {
        let hint = "set AWS_REGION to that of the bucket, and give the URL again";
        Self::Lasting(Error::new("the bucket is in another region").hint(hint))
    }

    pub(super) fn into_error(self) -> Error {
        match self {
            Self::NoSuchObject => Error::new("it is not there"),
            Self::AlreadyThere => Error::new("the server reports a conflict"),
            Self::Passing(error) | Self::Lasting(error) => error,
        }
    }
}

pub(super) fn no_conditional_put() -> Error {
    Error::of(ErrorKind::Invalid, "the server lacks conditional writes, so a second machine could overwrite the backup")
        .hint("use a service that honours `If-None-Match: *`, or a directory")
}

fn between<'a>(text: &'a str, start: &str, end: &str) -> Option<&'a str> {
    Some(text.split_once(start)?.1.split_once(end)?.0)
}

fn root_cause(error: &object_store::Error) -> String {
    let mut cause: &dyn std::error::Error = error;
    while let Some(deeper) = cause.source() {
        cause = deeper;
    }
    let text = cause.to_string();
    let words: String = text.split(" (os error").next().unwrap_or_default().chars().take(200).collect();
    crate::text::escape(words.as_bytes())
}
