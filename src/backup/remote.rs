//! A backup as its objects have it. Whatever is read is checked before anyone sees it.

use std::collections::BTreeSet;

use super::aws::AccessKeys;
use super::bucket::{Bucket, Interrupt};
use super::key::{Key, Unopened};
use super::manifest::{Chain, Digest, FORMAT, LONGEST_MANIFEST, Link, Manifest, Part, Unreadable};
use super::names::{MANIFESTS, ManifestNumber, ObjectName};
use super::parallel;
use super::place::Place;
use crate::{Error, ErrorKind, Result};

/// How often a reader starts over, because the writer has replaced the objects that it was reading.
const RESTARTS: usize = 20;
/// More than encryption and compression ever add to an object.
const SLACK: u64 = 1 << 20;

pub(crate) struct Remote {
    pub(super) bucket: Bucket,
    pub(super) key: Key,
}

/// What is in the folder of manifests.
pub(super) struct Shelf(pub(super) BTreeSet<ObjectName>);

impl Shelf {
    pub(super) fn newest_manifest(&self) -> Option<ManifestNumber> {
        self.0.iter().filter(|name| matches!(name, ObjectName::Manifest(_))).map(ObjectName::number).max()
    }

    /// The newest manifest that there should be.
    pub(super) fn highest_number(&self) -> Option<ManifestNumber> {
        self.0.iter().map(ObjectName::number).max()
    }
}

/// Whether there is anything at `place` that a new key would not open.
pub(crate) fn has_backup(place: &Place) -> Result<bool> {
    if place.directory().is_some_and(|path| !path.exists()) {
        return Ok(false);
    }
    let names = Bucket::connect(place, None, Interrupt::default())?.list(MANIFESTS, None)?;
    Ok(names.iter().any(|name| ObjectName::parse(name).is_some()))
}

impl Remote {
    /// For a command, with its own credentials.
    pub(crate) fn open(place: &Place, key: Key) -> Result<Self> {
        Self::connect(place, key, None, Interrupt::default())
    }

    pub(super) fn connect(place: &Place, key: Key, handed: Option<&AccessKeys>, interrupt: Interrupt) -> Result<Self> {
        Ok(Self { bucket: Bucket::connect(place, handed, interrupt)?, key })
    }

    pub(super) fn place(&self) -> &Place {
        &self.bucket.place
    }

    pub(super) fn list(&self, folder: &str, after: Option<&ObjectName>) -> Result<BTreeSet<ObjectName>> {
        let names = self.bucket.list(folder, after.map(ToString::to_string).as_deref())?;
        Ok(names.iter().filter_map(|name| ObjectName::parse(name)).collect())
    }

    pub(super) fn shelf(&self) -> Result<Shelf> {
        self.list(MANIFESTS, None).map(Shelf)
    }

    /// Has `work` read the newest state. It starts over if that fails because a newer state has taken its place.
    pub(super) fn reading<T>(&self, mut work: impl FnMut(ManifestNumber) -> Result<T>) -> Result<T> {
        let mut number = self.newest_number()?;
        for _ in 0..RESTARTS {
            match work(number) {
                Err(error) if error.kind == ErrorKind::Damaged => {
                    let read = std::mem::replace(&mut number, self.newest_number()?);
                    if read == number {
                        return Err(error);
                    }
                }
                outcome => return outcome,
            }
        }
        Err(Error::of(ErrorKind::InUse, format!("the backup at {} keeps changing while it is read", self.place()))
            .hint("run the command again when the machine that writes it is quiet"))
    }

    fn newest_number(&self) -> Result<ManifestNumber> {
        self.shelf()?.highest_number().ok_or_else(|| {
            Error::of(ErrorKind::NotFound, format!("there is no backup at {}", self.place()))
                .hint("give the URL that `everfs backup` was given, and the same endpoint")
        })
    }

    /// The state that ends with this manifest.
    pub(super) fn chain(&self, number: ManifestNumber) -> Result<Chain> {
        let last = self.link(number)?;
        let earlier = (last.manifest.base.0..number.0).map(ManifestNumber);
        let mut links = parallel::map(earlier, |number| self.link(number))?;
        links.push(last);
        let mut chain: Option<Chain> = None;
        for link in links {
            let name = ObjectName::Manifest(link.manifest.number);
            chain = match chain {
                Some(mut chain) => chain.push(link).then_some(chain),
                None => Chain::start(link),
            };
            if chain.is_none() {
                return Err(self.damage(&name, "does not follow the manifest before it"));
            }
        }
        chain.ok_or_else(|| self.damage(&ObjectName::Manifest(number), "is missing"))
    }

    pub(super) fn link(&self, number: ManifestNumber) -> Result<Link> {
        let name = ObjectName::Manifest(number);
        let bytes = self.read(&name, LONGEST_MANIFEST)?;
        let (manifest, _) = self.decode(&name, &bytes)?;
        Ok(Link { hash: Digest::of(&bytes), manifest })
    }

    /// The bytes of `parts`, which are all in one object.
    pub(super) fn contents(&self, name: &ObjectName, parts: &[&Part]) -> Result<Vec<Vec<u8>>> {
        if let [part] = parts
            && !part.is_inline()
        {
            let bytes = self.read(name, part.length)?;
            return if Digest::of(&bytes) == part.hash { Ok(vec![bytes]) } else { Err(self.altered(name)) };
        }
        let bytes = self.read(name, LONGEST_MANIFEST)?;
        let held = if matches!(name, ObjectName::Data(..)) { vec![&bytes[..]] } else { self.decode(name, &bytes)?.1 };
        let find = |part: &&Part| held.iter().find(|bytes| Digest::of(bytes) == part.hash).map(|bytes| bytes.to_vec());
        parts.iter().map(find).collect::<Option<_>>().ok_or_else(|| self.altered(name))
    }

    fn decode<'a>(&self, name: &ObjectName, bytes: &'a [u8]) -> Result<(Manifest, Vec<&'a [u8]>)> {
        match Manifest::decode(bytes) {
            Ok(decoded) if decoded.0.number == name.number() => Ok(decoded),
            Ok(_) | Err(Unreadable::Malformed) => Err(self.altered(name)),
            Err(Unreadable::Newer(format)) => {
                let place = self.place();
                let message = format!(
                    "the backup at {place} was written by a newer everfs (format {format}; this one reads up to {FORMAT})"
                );
                Err(Error::of(ErrorKind::Invalid, message)
                    .hint("install the newer everfs; the backup was left untouched"))
            }
        }
    }

    fn read(&self, name: &ObjectName, limit: u64) -> Result<Vec<u8>> {
        let Some(sealed) = self.bucket.get(&name.to_string(), limit + SLACK)? else {
            return Err(self.damage(name, "is missing"));
        };
        match self.key.open(sealed, limit) {
            Ok(bytes) => Ok(bytes),
            Err(Unopened::WrongKey) if self.is_wrong_key(name)? => {
                Err(Error::of(ErrorKind::Invalid, format!("this key does not open the backup at {}", self.place()))
                    .hint("give --key-file the key with which that backup was made; nothing else opens it"))
            }
            Err(_) => Err(self.altered(name)),
        }
    }

    /// An object whose header is damaged seems to be for another key. Another object tells which it is.
    fn is_wrong_key(&self, unopened: &ObjectName) -> Result<bool> {
        let ObjectName::Manifest(_) = unopened else { return Ok(false) };
        let mut others = self.shelf()?.0;
        others.retain(|name| matches!(name, ObjectName::Manifest(_)) && name != unopened);
        let other = match others.pop_last() {
            Some(manifest) => Some(manifest),
            None => self.list(super::names::DATA, None)?.pop_last(),
        };
        let Some(other) = other else { return Ok(true) };
        let sealed = self.bucket.get(&other.to_string(), LONGEST_MANIFEST)?;
        Ok(sealed.is_none_or(|sealed| self.key.open(sealed, LONGEST_MANIFEST).is_err()))
    }

    fn altered(&self, name: &ObjectName) -> Error {
        self.damage(name, "has been altered")
    }

    pub(super) fn damage(&self, name: &ObjectName, what: &str) -> Error {
        let mut hint = "where the history is still at hand, `everfs backup --repair` mends the backup".to_owned();
        if let ObjectName::Manifest(number) = name {
            hint += &format!("; else `everfs recover --manifest {}` tries the state before", number.previous());
        }
        Error::of(ErrorKind::Damaged, format!("the backup at {} is damaged: {name} {what}", self.place())).hint(hint)
    }
}
