//! Brings one backup up to date: data objects first, then the manifest, and only then is anything deleted.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use super::bucket::Created;
use super::failure::no_conditional_put;
use super::manifest::{Chain, Digest, FORMAT, Link, Manifest, Part};
use super::names::{DATA, MANIFESTS, ManifestNumber, ObjectName};
use super::notes::{BackupNotes, Intentions, Losses};
use super::parallel::{self, Meter, OnProgress};
use super::plan::{NewPart, Plan, is_due_for_gathering};
use super::remote::{Remote, Shelf};
use super::source::Source;
use super::standing::Lag;
use crate::store::raw::Raw;
use crate::store::{Config, Head};
use crate::time::Time;
use crate::{Error, ErrorKind, Result};

/// How often a shipment starts over, because history or the backup has changed under it.
const RESTARTS: usize = 10;

/// Finishes a rewrite of history that is under way.
pub(super) type AwaitRewrite<'a> = &'a dyn Fn() -> Result<()>;

/// What a shipment needs of the process that has the store.
#[derive(Clone, Copy)]
pub(super) struct Sender<'a> {
    /// It knows whether the store is still the one that was opened.
    pub raw: &'a Raw,
    pub await_rewrite: AwaitRewrite<'a>,
    pub on_progress: OnProgress<'a>,
}

#[derive(PartialEq, Eq)]
enum Shipment {
    Arrived,
    StartOver,
}

/// After any error it must be dropped.
pub(super) struct Session {
    remote: Remote,
    store_dir: PathBuf,
    notes: BackupNotes,
    chain: Chain,
    intentions: Intentions,
    /// No object has this number, or a higher one, but for data that no manifest lists yet.
    next: ManifestNumber,
    /// The objects of `chain` that are missing or damaged.
    lost: BTreeSet<ObjectName>,
}

impl Session {
    /// Goes on with the backup that is at the place. It fails unless that is this store's.
    pub(super) fn resume(remote: Remote, store_dir: &Path) -> Result<Self> {
        let shelf = remote.shelf()?;
        Self::resume_from(remote, store_dir, &shelf)
    }

    /// As [`Self::resume`], but it claims a place that has no backup.
    pub(super) fn begin(remote: Remote, store_dir: &Path) -> Result<Self> {
        let shelf = remote.shelf()?;
        if shelf.newest_manifest().is_none() {
            claim(&remote, store_dir, &shelf)?;
            return Self::resume(remote, store_dir);
        }
        Self::resume_from(remote, store_dir, &shelf)
    }

    fn resume_from(remote: Remote, store_dir: &Path, shelf: &Shelf) -> Result<Self> {
        let notes = BackupNotes::of(store_dir, remote.place());
        let mut lost = BTreeSet::new();
        let chain = recognise(&remote, store_dir, shelf, &mut lost)?;
        let intentions = notes.intentions();
        lost.extend(
            chain.links().map(|link| ObjectName::Manifest(link.manifest.number)).filter(|name| !shelf.0.contains(name)),
        );
        lost.extend(notes.damage_in(&chain));
        let highest = shelf.highest_number().unwrap_or_default();
        if highest > chain.number() {
            lost.insert(ObjectName::Manifest(highest));
        }
        let next = highest.max(chain.number()).next();
        Ok(Self { remote, store_dir: store_dir.into(), notes, chain, intentions, next, lost })
    }

    pub(super) fn chain(&self) -> &Chain {
        &self.chain
    }

    /// Has the next shipment replace `damaged`, and the data objects that are missing.
    pub(super) fn look_for_losses(&mut self, damaged: &BTreeSet<ObjectName>) -> Result<()> {
        let present = self.remote.list(DATA, None)?;
        let data = self.chain.parts().filter(|part| !part.is_inline()).map(|part| &part.object);
        self.lost.extend(data.filter(|name| !present.contains(name)).chain(damaged).cloned());
        Ok(())
    }

    /// Sends what the store has committed, and deletes what is then of no more use.
    pub(super) fn ship(mut self, sender: Sender<'_>) -> Result<Self> {
        for _ in 0..RESTARTS {
            let source = Source::open(&self.store_dir)?;
            if source.head.sweep {
                (sender.await_rewrite)()?;
                continue;
            }
            match self.ship_from(&source, sender) {
                Ok(Shipment::Arrived) => return self.tidy().map(|()| self),
                Err(error) if !source.is_outdated() => return Err(error),
                Ok(Shipment::StartOver) | Err(_) => {
                    let lost = std::mem::take(&mut self.lost);
                    self = Self::resume(self.remote, &self.store_dir)?;
                    self.lost.extend(lost);
                }
            }
        }
        Err(Error::of(ErrorKind::InUse, "history or its backup changed each time that it was being sent")
            .hint("try again"))
    }

    fn ship_from(&mut self, source: &Source, sender: Sender<'_>) -> Result<Shipment> {
        let rewrites = self.chain.newest().generation..source.head.generation;
        if !self.chain.is_claim() && Losses::load(&self.store_dir).has_any(rewrites) {
            let place = self.remote.place();
            let message = format!("the backup at {place} may have content that this store has given up as damaged");
            return Err(Error::of(ErrorKind::Conflict, message)
                .hint("so it is left as it is, for `everfs recover`; give this directory another URL"));
        }
        // A power cut must not take back what the backup has.
        Head::make_durable(&self.store_dir)?;
        if !self.lost.is_empty() {
            return self.ship_everything(source, sender);
        }
        if Lag::of(source, Some(&self.chain))? != Lag::Nothing {
            let shipment = match Plan::addition(source, &self.chain)? {
                Some(plan) => self.ship_addition(source, &plan, sender)?,
                None => self.ship_everything(source, sender)?,
            };
            if shipment == Shipment::StartOver {
                return Ok(shipment);
            }
        }
        if is_due_for_gathering(&self.chain) { self.ship_everything(source, sender) } else { Ok(Shipment::Arrived) }
    }

    fn ship_addition(&mut self, source: &Source, plan: &Plan, sender: Sender<'_>) -> Result<Shipment> {
        let mut manifest = manifest_of(&self.store_dir, &source.head, self.next)?;
        manifest.base = self.chain.newest().base;
        manifest.previous = Some(self.chain.last().hash.clone());
        let mut inline = Vec::new();
        for read in plan.read(source) {
            let NewPart { file, offset, bytes } = read?;
            let object = ObjectName::Manifest(self.next);
            manifest.parts.push(Part { file, offset, length: bytes.len() as u64, hash: Digest::of(&bytes), object });
            inline.extend(bytes);
        }
        sender.raw.check_store()?;
        self.commit(source, manifest, &inline)
    }

    fn ship_everything(&mut self, source: &Source, sender: Sender<'_>) -> Result<Shipment> {
        let usable = &self.remote.list(DATA, None)? - &self.lost;
        let plan = Plan::everything(source, &self.chain, &usable)?;
        let meter = Meter::new(plan.bytes(), sender.on_progress);
        let remote = &self.remote;
        let number = self.next;
        let sent = parallel::map(plan.read(source), |read| {
            let NewPart { file, offset, bytes } = read?;
            let length = bytes.len() as u64;
            let hash = Digest::of(&bytes);
            // The same bytes get the same name again, so an attempt goes on where the last one stopped.
            let object = ObjectName::Data(number, remote.key.disguise(format!("{number} {}", hash.0).as_bytes()));
            if !usable.contains(&object) {
                remote.bucket.create(&object.to_string(), remote.key.seal(bytes)?)?;
            }
            meter.add(length);
            Ok(Part { file, offset, length, hash, object })
        })?;
        let mut manifest = manifest_of(&self.store_dir, &source.head, number)?;
        manifest.parts = [plan.kept, sent].concat();
        manifest.parts.sort_by_key(|part| (part.file, part.offset));
        sender.raw.check_store()?;
        self.commit(source, manifest, &[])
    }

    fn commit(&mut self, source: &Source, manifest: Manifest, inline: &[u8]) -> Result<Shipment> {
        if source.is_outdated() {
            return Ok(Shipment::StartOver);
        }
        let number = manifest.number;
        let name = ObjectName::Manifest(number);
        let bytes = manifest.encode(inline)?;
        let link = Link { hash: Digest::of(&bytes), manifest };
        let mut chain = self.chain.clone();
        if !chain.push(link.clone()) {
            return Err(Error::new(format!("{name} would not fit the backup")));
        }
        // Should the answer be lost, this is how the manifest is told from another machine's.
        self.intentions.offered.push(link.hash);
        self.notes.set_intentions(&mut self.intentions)?;
        if let Created::AlreadyThere = self.remote.bucket.create(&name.to_string(), self.remote.key.seal(bytes)?)? {
            return Ok(Shipment::StartOver);
        }
        // Old manifests are deleted, so a number can also be free because another machine is far past it.
        let before = ObjectName::Manifest(number.previous());
        let shelf = Shelf(self.remote.list(MANIFESTS, Some(&ObjectName::Manifest(number.previous().previous())))?);
        if shelf.highest_number() != Some(number) || !(link.manifest.is_full() || shelf.0.contains(&before)) {
            return Ok(Shipment::StartOver);
        }
        self.notes.extend_chain(&chain)?;
        self.chain = chain;
        self.next = number.next();
        self.intentions.offered.clear();
        self.lost.clear();
        Ok(Shipment::Arrived)
    }

    /// Deletes what the last full manifest has made useless. Another machine may have gone on from that one, but
    /// whatever it has added has a higher number.
    fn tidy(&mut self) -> Result<()> {
        let base = self.chain.newest().base;
        if self.intentions.tidied == base {
            return Ok(());
        }
        let needed: BTreeSet<&ObjectName> = self.chain.parts().map(|part| &part.object).collect();
        let is_useless = |name: &ObjectName| match name {
            ObjectName::Manifest(number) | ObjectName::Receipt(number) => *number < base,
            ObjectName::Data(number, _) => *number <= base && !needed.contains(name),
        };
        // Manifests go first, so that none is left whose data is gone.
        for folder in [MANIFESTS, DATA] {
            let useless = self.remote.list(folder, None)?.into_iter().filter(is_useless);
            parallel::map(useless, |name| self.remote.bucket.delete(&name.to_string()))?;
            for (name, draft) in self.remote.bucket.drafts(folder) {
                if ObjectName::parse(&name).is_some_and(|name| name.number() <= base) {
                    crate::disk::Disk::real().remove(&draft)?;
                }
            }
        }
        self.intentions.tidied = base;
        self.notes.set_intentions(&mut self.intentions)
    }

    /// From now on, a recovery notices if the newest manifest is lost.
    pub(super) fn leave_receipt(&self) -> Result<()> {
        self.remote.bucket.create(&ObjectName::Receipt(self.chain.number()).to_string(), Vec::new())?;
        Ok(())
    }
}

/// A full manifest without parts.
fn manifest_of(store_dir: &Path, head: &Head, number: ManifestNumber) -> Result<Manifest> {
    Ok(Manifest {
        format: FORMAT,
        number,
        base: number,
        previous: None,
        time: Time::now().as_nanos(),
        generation: head.generation,
        seq: head.seq,
        journal: head.journal,
        packs: head.packs,
        // It is read after the head, because it is changed before the history that needs the change.
        config: serde_json::to_value(Config::load(store_dir)?)?,
        parts: Vec::new(),
    })
}

/// Writes a manifest of nothing, so that a second machine is refused from now on.
fn claim(remote: &Remote, store_dir: &Path, shelf: &Shelf) -> Result<()> {
    let notes = BackupNotes::of(store_dir, remote.place());
    let known = notes.chain().map(|chain| chain.number());
    if known.is_none() && (!shelf.0.is_empty() || !remote.list(DATA, None)?.is_empty()) {
        return Err(taken(remote));
    }
    let number = known.max(shelf.highest_number()).unwrap_or_default().next();
    let bytes = manifest_of(store_dir, &Head::default(), number)?.encode(&[])?;
    let mut intentions = notes.intentions();
    intentions.offered.push(Digest::of(&bytes));
    notes.set_intentions(&mut intentions)?;
    let name = ObjectName::Manifest(number).to_string();
    let sealed = remote.key.seal(bytes)?;
    if let Created::New = remote.bucket.create(&name, sealed.clone())?
        // Some servers ignore the condition.
        && let Created::New = remote.bucket.create(&name, sealed)?
    {
        remote.bucket.delete(&name)?;
        return Err(no_conditional_put());
    }
    Ok(())
}

/// The state from which this store goes on, if the newest manifest at the place is its own.
fn recognise(remote: &Remote, store_dir: &Path, shelf: &Shelf, lost: &mut BTreeSet<ObjectName>) -> Result<Chain> {
    let Some(newest) = shelf.newest_manifest() else {
        return Err(Error::of(ErrorKind::NotFound, format!("the backup at {} is gone", remote.place()))
            .hint("if its disk is not attached, attach it; else `everfs backup URL` starts it anew"));
    };
    let notes = BackupNotes::of(store_dir, remote.place());
    let known = notes.own_chain(store_dir)?;
    let noted =
        known.iter().flat_map(Chain::links).find(|link| link.manifest.number == newest).map(|link| link.hash.clone());
    let link = match (remote.link(newest), known.clone()) {
        (Ok(link), Some(known)) if noted.as_ref() == Some(&link.hash) => return Ok(known),
        (Err(error), Some(known)) if error.kind == ErrorKind::Damaged && noted.is_some() => {
            lost.insert(ObjectName::Manifest(newest));
            return Ok(known);
        }
        (link, _) => link?,
    };
    let mut intentions = notes.intentions();
    if intentions.offered.contains(&link.hash)
        && let Some(mut continued) = known.clone()
        && link.manifest.number == continued.number().next()
        && !link.manifest.parts.is_empty()
        && continued.push(link)
    {
        notes.set_chain(&continued)?;
        return Ok(continued);
    }
    let chain = remote.chain(newest)?;
    if !is_own(&chain, &notes, store_dir)? {
        return Err(taken(remote));
    }
    if let Some(known) = known.filter(|known| !known.is_claim()) {
        // Another disk may be at this path, and the one before come back.
        intentions.on_other_disks.retain(|hash| *hash != chain.last().hash);
        intentions.on_other_disks.push(known.last().hash.clone());
        intentions.tidied = ManifestNumber::default();
        notes.set_intentions(&mut intentions)?;
    }
    notes.set_chain(&chain)?;
    Ok(chain)
}

/// Whether this store has written `chain`, or has all of it.
pub(super) fn is_own(chain: &Chain, notes: &BackupNotes, store_dir: &Path) -> Result<bool> {
    let intentions = notes.intentions();
    if intentions.offered.iter().chain(&intentions.on_other_disks).any(|hash| *hash == chain.last().hash) {
        return Ok(true);
    }
    // The backup may have been moved, or the notes lost. Going on from a part of this very history harms nothing.
    let source = Source::open(store_dir)?;
    Ok(source.continues(chain) && chain.parts().all(|part| source.has(part)))
}

pub(super) fn taken(remote: &Remote) -> Error {
    let message =
        format!("another machine or directory writes its backup to {}; nothing there was overwritten", remote.place());
    Error::of(ErrorKind::Conflict, message)
        .hint("it has history that this store lacks, which `everfs recover` reads; give this directory another URL")
}
