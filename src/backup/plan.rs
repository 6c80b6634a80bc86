//! Decides which bytes the next manifest adds, and which objects it keeps.

use std::collections::{BTreeMap, BTreeSet};

use super::manifest::{Chain, Part, StoreFile};
use super::names::ObjectName;
use super::source::{PART, Source};
use crate::Result;

/// After this many manifests, their bytes are gathered into data objects. A recovery reads each of them.
const LONGEST_CHAIN: usize = 256;
/// The same after this many bytes in them.
const MOST_INLINE: u64 = 4 << 20;
/// An object of this size is not worth merging with others.
const LARGE: u64 = PART / 2;

/// Bytes that are to be sent.
pub(super) struct Stretch {
    pub file: StoreFile,
    pub start: u64,
    pub end: u64,
}

#[derive(Default)]
pub(super) struct Plan {
    pub kept: Vec<Part>,
    pub stretches: Vec<Stretch>,
}

pub(super) fn is_due_for_gathering(chain: &Chain) -> bool {
    chain.links().count() > LONGEST_CHAIN
}

impl Plan {
    /// What is new since `chain`, if that can travel inside one manifest.
    pub(super) fn addition(source: &Source, chain: &Chain) -> Result<Option<Self>> {
        if !source.continues(chain) || !source.lists_continue(chain) {
            return Ok(None);
        }
        let mut plan = Self::default();
        for (file, end) in source.lengths(chain)? {
            plan.add(file, chain.lengths().get(&file).copied().unwrap_or_default(), end);
        }
        let inline: u64 = chain.parts().filter(|part| part.is_inline()).map(|part| part.length).sum();
        Ok((inline + plan.bytes() <= MOST_INLINE).then_some(plan))
    }

    /// All of the store, in the data objects of `chain` that are `usable` and still right, and in new ones.
    pub(super) fn everything(source: &Source, chain: &Chain, usable: &BTreeSet<ObjectName>) -> Result<Self> {
        let mut held: BTreeMap<StoreFile, Vec<&Part>> = BTreeMap::new();
        for part in chain.parts() {
            held.entry(part.file).or_default().push(part);
        }
        let is_right = |part: &Part| {
            let cannot_have_changed = source.continues(chain) && !matches!(part.file, StoreFile::List(_));
            usable.contains(&part.object) && (cannot_have_changed || source.has(part))
        };
        let mut plan = Self::default();
        for (file, end) in source.lengths(chain)? {
            let parts = held.remove(&file).unwrap_or_default();
            let mut kept: Vec<&Part> = parts.into_iter().take_while(|part| is_right(part)).collect();
            let is_complete = source.open_end(file).is_none();
            while kept.last().is_some_and(|last| is_worth_merging(last, end, is_complete)) {
                kept.pop();
            }
            plan.add(file, kept.last().map_or(0, |last| last.end()), end);
            plan.kept.extend(kept.into_iter().cloned());
        }
        Ok(plan)
    }

    fn add(&mut self, file: StoreFile, start: u64, end: u64) {
        if start < end {
            self.stretches.push(Stretch { file, start, end });
        }
    }

    pub(super) fn bytes(&self) -> u64 {
        self.stretches.iter().map(|stretch| stretch.end - stretch.start).sum()
    }

    /// The file, offset and bytes of each new part. It ends after an error.
    pub(super) fn read<'a>(&'a self, source: &'a Source) -> impl Iterator<Item = Result<NewPart>> + Send + 'a {
        self.stretches.iter().flat_map(move |&Stretch { file, start, end }| {
            let mut next = start;
            std::iter::from_fn(move || {
                let offset = std::mem::replace(&mut next, end);
                if offset >= end {
                    return None;
                }
                let read = source.next_part(file, offset, end);
                if let Ok(bytes) = &read {
                    next = offset + bytes.len() as u64;
                }
                Some(read.map(|bytes| NewPart { file, offset, bytes }))
            })
        })
    }
}

pub(super) struct NewPart {
    pub file: StoreFile,
    pub offset: u64,
    pub bytes: Vec<u8>,
}

/// A small part is sent again along with what follows it, once that is as long as it is or ends the file.
/// So objects are few, and each byte is sent only a few times.
fn is_worth_merging(part: &Part, end: u64, is_complete: bool) -> bool {
    let following = end.saturating_sub(part.end());
    following > 0 && part.length < LARGE && (is_complete || following >= part.length)
}
