//! Reads a whole backup back, and compares each part with its hash.

use std::collections::BTreeSet;
use std::path::Path;

use super::fetch::{by_object, unfinished};
use super::manifest::Chain;
use super::names::{ManifestNumber, ObjectName};
use super::notes::{BackupNotes, BackupSettings};
use super::parallel::{self, Meter, OnProgress};
use super::remote::Remote;
use super::session::{is_own, taken};
use crate::opcode::Seq;
use crate::{Error, ErrorKind, Result};

#[derive(Clone, Debug)]
pub(crate) struct BackupCheck {
    pub seq: Seq,
    pub objects: u64,
    pub bytes: u64,
    pub damaged: BTreeSet<ObjectName>,
    /// One for each damaged object.
    pub problems: Vec<Error>,
}

/// With `store_dir`, it also finds the loss of the newest manifests, and reads on past a damaged one. The store
/// remembers what is damaged, and a place that it backs up to must still be its own.
pub(crate) fn check(remote: &Remote, store_dir: Option<&Path>, on_progress: OnProgress<'_>) -> Result<BackupCheck> {
    let mut last = None;
    let outcome = remote.reading(|newest| {
        last = None;
        let known = store_dir.and_then(|dir| BackupNotes::of(dir, remote.place()).chain());
        let chain = match known {
            Some(known) if known.number() >= newest => known,
            _ => unknown_chain(remote, newest, store_dir)?,
        };
        if chain.is_claim() {
            return Err(unfinished(remote));
        }
        let checked = last.insert(read_all(remote, &chain, on_progress)?);
        checked.problems.first().map_or(Ok(checked.clone()), |problem| Err(problem.clone()))
    });
    if let (Some(dir), Some(checked)) = (store_dir, &last) {
        // The findings are reported even if the store cannot be written.
        let _ = BackupNotes::of(dir, remote.place()).set_damage(&checked.damaged);
    }
    match (outcome, last) {
        (Err(error), Some(checked)) if error.kind == ErrorKind::Damaged => Ok(checked),
        (outcome, _) => outcome,
    }
}

fn unknown_chain(remote: &Remote, newest: ManifestNumber, store_dir: Option<&Path>) -> Result<Chain> {
    let chain = remote.chain(newest)?;
    if let Some(dir) = store_dir
        && let Ok(Some(settings)) = BackupSettings::load_if_on(dir)
        && settings.place.to_string() == remote.place().to_string()
        && !is_own(&chain, &BackupNotes::of(dir, remote.place()), dir)?
    {
        return Err(taken(remote));
    }
    Ok(chain)
}

fn read_all(remote: &Remote, chain: &Chain, on_progress: OnProgress<'_>) -> Result<BackupCheck> {
    let meter = Meter::new(chain.bytes(), on_progress);
    let mut outcomes = parallel::map(chain.links(), |link| {
        let name = ObjectName::Manifest(link.manifest.number);
        let read = remote.link(link.manifest.number).and_then(|read| {
            if read.hash == link.hash { Ok(()) } else { Err(remote.damage(&name, "has been replaced")) }
        });
        Ok((name, damage_in(read)?))
    })?;
    let data = by_object(chain.parts().filter(|part| !part.is_inline()));
    outcomes.extend(parallel::map(data.into_iter(), |(name, parts)| {
        let read = remote.contents(name, &parts).map(|_| ());
        meter.add(parts.iter().map(|part| part.length).sum());
        Ok((name.clone(), damage_in(read)?))
    })?);
    let objects = outcomes.len() as u64;
    let (damaged, problems) = outcomes.into_iter().filter_map(|(name, damage)| Some((name, damage?))).unzip();
    Ok(BackupCheck { seq: chain.seq(), objects, bytes: chain.bytes(), damaged, problems })
}

/// Damage is a finding. Any other failure ends the check.
fn damage_in(read: Result<()>) -> Result<Option<Error>> {
    match read {
        Err(error) if error.kind == ErrorKind::Damaged => Ok(Some(error)),
        read => read.map(|()| None),
    }
}
