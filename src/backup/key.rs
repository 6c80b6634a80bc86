//! The age identity, to which every object is encrypted.

use std::fs::{DirBuilder, File};
use std::io::{Read, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;

use age::secrecy::ExposeSecret;
use age::{pq, x25519};

use super::aws::plain_text;
use crate::disk::Disk;
use crate::time::{self, Time};
use crate::{Context, Error, ErrorKind, Result, text};

const IDENTITY_PREFIX: &str = "AGE-SECRET-KEY-";
const LONGEST_FILE: u64 = 1 << 20;
/// Chunks are compressed already, and the journal compresses well at any level.
const ZSTD_LEVEL: i32 = 1;

pub(crate) struct Key {
    identity: Identity,
    /// For the names of objects.
    naming: [u8; 32],
}

enum Identity {
    Classic(x25519::Identity),
    PostQuantum(Box<pq::Identity>),
}

impl Identity {
    fn parse(line: &str) -> Option<Self> {
        line.parse().ok().map(Self::Classic).or_else(|| Some(Self::PostQuantum(Box::new(line.parse().ok()?))))
    }
}

/// Why an object does not open.
pub(super) enum Unopened {
    WrongKey,
    Damaged,
}

impl Key {
    /// Takes the file's first identity.
    pub(crate) fn load(path: &Path) -> Result<Self> {
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(LONGEST_FILE).read_to_end(&mut bytes))
            .cannot("read the key", path)
            .map_err(|error| error.hint("--key-file names the file that the first `everfs backup` made, or a copy"))?;
        let content = plain_text(&bytes);
        let line = content.lines().map(str::trim).find(|line| line.starts_with(IDENTITY_PREFIX));
        let Some(identity) = line.and_then(Identity::parse) else {
            let flaw = if line.is_some() { "has a mistake in its" } else { "has no" };
            let message = format!("the key file {} {flaw} line that starts with {IDENTITY_PREFIX}", text::path(path));
            return Err(Error::of(ErrorKind::Invalid, message)
                .hint("it must be an identity as `age-keygen` makes it: no public key, SSH key or passphrase"));
        };
        let naming = blake3::derive_key("everfs backup 1 object names", line.unwrap_or_default().as_bytes());
        Ok(Self { identity, naming })
    }

    /// Durably, because a backup is worth nothing without it. It never replaces a file.
    pub(crate) fn create(path: &Path) -> Result<()> {
        #[expect(deprecated, reason = "the `age` program of Debian 12 knows no post-quantum identity")]
        let identity = x25519::Identity::generate();
        let content = format!(
            "# created: {}\n# public key: {}\n{}\n",
            time::rfc3339(Time::now().as_nanos()),
            identity.to_public(),
            identity.to_string().expose_secret()
        );
        let dir = path.parent().unwrap_or(path);
        DirBuilder::new().recursive(true).mode(0o700).create(dir).cannot("create", dir)?;
        let mut file = File::options().write(true).create_new(true).mode(0o600).open(path).cannot("create", path)?;
        if let Err(error) = file.write_all(content.as_bytes()).and_then(|()| file.sync_all()) {
            let _ = std::fs::remove_file(path);
            return Err(error).cannot("write", path);
        }
        Disk::real().sync(dir)
    }

    /// A name for `bytes` from which nobody without the key learns anything.
    pub(super) fn disguise(&self, bytes: &[u8]) -> String {
        text::hex(&blake3::keyed_hash(&self.naming, bytes).as_bytes()[..16])
    }

    pub(super) fn seal(&self, bytes: Vec<u8>) -> Result<Vec<u8>> {
        let compressed = zstd::bulk::compress(&bytes, ZSTD_LEVEL)?;
        drop(bytes);
        let sealed = match &self.identity {
            Identity::Classic(identity) => age::encrypt(&identity.to_public(), &compressed),
            Identity::PostQuantum(identity) => age::encrypt(&identity.to_public(), &compressed),
        };
        sealed.map_err(|error| Error::new(format!("cannot encrypt: {error}")))
    }

    /// What would be longer than `limit` counts as damaged.
    pub(super) fn open(&self, sealed: Vec<u8>, limit: u64) -> std::result::Result<Vec<u8>, Unopened> {
        let opened = match &self.identity {
            Identity::Classic(identity) => age::decrypt(identity, &sealed),
            Identity::PostQuantum(identity) => age::decrypt(&**identity, &sealed),
        };
        let compressed = match opened {
            Ok(compressed) => compressed,
            Err(age::DecryptError::NoMatchingKeys) => return Err(Unopened::WrongKey),
            Err(_) => return Err(Unopened::Damaged),
        };
        drop(sealed);
        let mut bytes = Vec::new();
        let read =
            zstd::Decoder::with_buffer(&compressed[..]).and_then(|from| from.take(limit + 1).read_to_end(&mut bytes));
        if read.is_err() || bytes.len() as u64 > limit {
            return Err(Unopened::Damaged);
        }
        Ok(bytes)
    }
}
