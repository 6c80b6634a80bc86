//! Takes the selected changes out of one lineage: its places, content and metadata, each merged on its own.

use std::collections::HashSet;

use super::lineage::{Episode, Sighting};
use super::target::{Places, WantedBody};
use crate::Result;
use crate::history::History;
use crate::shell::Kind;
use crate::store::index::{NodeState, NodeVersion, ROOT};
use crate::text::lines;

/// Larger files are not merged.
const MAX_MERGED: u64 = 64 << 20;

/// What is merged on its own.
#[derive(Clone, Copy)]
pub(super) enum Aspect {
    Names,
    Content,
    Metadata,
}

pub(super) struct Merged {
    pub places: Places,
    pub body: WantedBody,
    /// Why someone else's change could not be kept. What it changed is then as before the selection.
    pub clash: Option<&'static str>,
    /// What the clash is about, if there is one.
    pub aspect: Aspect,
}

/// One side of a three-way merge: the way from `after` back to `before`.
struct Undoing<'a> {
    before: &'a Sighting,
    after: &'a Sighting,
}

/// Newest first. Episodes are joined where nobody changed this one aspect in between, so that a
/// state halfway through the work is never merged.
fn undoings<'a>(
    episodes: impl IntoIterator<Item = &'a Episode>,
    is_same: impl Fn(&Sighting, &Sighting) -> Result<bool>,
) -> Result<Vec<Undoing<'a>>> {
    let mut joined: Vec<Undoing<'a>> = Vec::new();
    for episode in episodes {
        match joined.last_mut() {
            Some(last) if is_same(last.after, &episode.before)? => last.after = &episode.after,
            _ => joined.push(Undoing { before: &episode.before, after: &episode.after }),
        }
    }
    let mut changing = Vec::new();
    for undoing in joined.into_iter().rev() {
        if !is_same(undoing.before, undoing.after)? {
            changing.push(undoing);
        }
    }
    Ok(changing)
}

pub(super) struct Merger<'a> {
    history: &'a History,
    clash: Option<&'static str>,
}

impl<'a> Merger<'a> {
    /// `last` is the lineage's last version, and `now` has it too. `inherited` concern only its content.
    pub(super) fn merge(
        history: &'a History,
        now: &Sighting,
        last: &NodeVersion,
        inherited: &[Episode],
        episodes: &[Episode],
    ) -> Result<Merged> {
        let mut merger = Self { history, clash: None };
        let mut body = WantedBody::from(last.clone());
        let is_made = episodes.first().is_some_and(|first| first.before.version.is_none());
        let is_left = episodes.last().is_some_and(|last| last.after.living().is_some());
        if is_made && is_left && now.living().is_none() {
            // Someone has done all of the work already.
            return Ok(Merged { places: Places::new(), body, clash: None, aspect: Aspect::Names });
        }
        let mut places = merger.places(now, last, episodes)?;
        let mut content = None;
        let mut aspect = Aspect::Names;
        if !last.is_dir() {
            let do_names_merge = merger.clash.is_none();
            content = merger.content(now, inherited.iter().chain(episodes))?;
            if do_names_merge && merger.clash.is_some() {
                aspect = Aspect::Content;
            }
            merger.reconcile(now, &mut places, content.is_some(), episodes);
        }
        if merger.clash.is_none() {
            aspect = Aspect::Metadata;
        }
        let exists = !places.is_empty() || last.node == ROOT;
        // A directory that is not to exist may yet be needed to hold something.
        if exists || (last.is_dir() && !is_made) {
            let clash = merger.clash;
            merger.metadata(&mut body.version.state, inherited.iter().chain(episodes))?;
            if !exists {
                merger.clash = clash;
            }
        }
        if let Some(content) = content {
            body = body.with_content(content);
        }
        Ok(Merged { places, body, clash: merger.clash, aspect })
    }

    fn clash(&mut self, reason: &'static str) {
        self.clash.get_or_insert(reason);
    }

    fn places(&mut self, now: &Sighting, last: &NodeVersion, episodes: &[Episode]) -> Result<Places> {
        let undoings = undoings(episodes, |one, other| Ok(one.places == other.places))?;
        let mut places = now.places.clone();
        for Undoing { before, after } in &undoings {
            if after.places.is_empty() && !places.is_empty() {
                // Someone has brought it back already.
                continue;
            }
            let given = &after.places - &before.places;
            let taken = &before.places - &after.places;
            // A new name that has gone is as it should be, but not one that has only been changed.
            let is_renamed = taken.is_empty() && !last.is_dir() && places.len() >= after.places.len();
            if !given.is_subset(&places) && (is_renamed || !taken.is_subset(&places)) {
                let reason = if is_renamed { "it was made, and then moved" } else { "it was moved again" };
                self.clash(if places.is_empty() { "it was moved, and then deleted" } else { reason });
                return Ok(undoings.last().map(|first| first.before.places.clone()).unwrap_or_default());
            }
            places = &(&places - &given) | &taken;
        }
        Ok(places)
    }

    /// A file has content just if it has a name.
    fn reconcile(&mut self, now: &Sighting, places: &mut Places, has_content: bool, episodes: &[Episode]) {
        if !has_content && !places.is_empty() && now.living().is_some() {
            self.clash("it was made, and then given another name");
            places.clear();
        }
        if has_content && places.is_empty() {
            self.clash("its other names have been deleted");
            *places = episodes.first().map(|first| first.before.places.clone()).unwrap_or_default();
        }
    }

    /// `None` for a file that is not to exist.
    fn content<'e>(
        &mut self,
        now: &Sighting,
        episodes: impl Iterator<Item = &'e Episode>,
    ) -> Result<Option<WantedBody>> {
        let is_same =
            |one: &Sighting, other: &Sighting| self.holds(one.living().cloned().map(WantedBody::from).as_ref(), other);
        let undoings = undoings(episodes, is_same)?;
        let mut content = now.living().cloned().map(WantedBody::from);
        for Undoing { before, after } in &undoings {
            if self.holds(content.as_ref(), after)? {
                content = before.living().cloned().map(WantedBody::from);
                continue;
            }
            if self.holds(content.as_ref(), before)? {
                continue;
            }
            let merged = match (&content, before.living(), after.living()) {
                (Some(content), Some(before), Some(after)) => self.merge_lines(content, before, after)?,
                (None, _, _) => Err("it was changed, and then deleted"),
                (_, None, _) => Err("it was made, and then changed"),
                (_, _, None) => Err("it was deleted, and then made anew"),
            };
            match merged {
                Ok(merged) => content = Some(merged),
                Err(reason) => {
                    self.clash(reason);
                    return Ok(undoings.last().and_then(|first| first.before.living()).cloned().map(WantedBody::from));
                }
            }
        }
        Ok(content)
    }

    fn holds(&self, content: Option<&WantedBody>, sighting: &Sighting) -> Result<bool> {
        match (content, sighting.living()) {
            (Some(content), Some(version)) => content.has_content_of(self.history, version),
            (content, version) => Ok(content.is_none() && version.is_none()),
        }
    }

    /// The inner error says why they do not merge.
    fn merge_lines(
        &self,
        now: &WantedBody,
        before: &NodeVersion,
        after: &NodeVersion,
    ) -> Result<std::result::Result<WantedBody, &'static str>> {
        let ours = text(self.history, now)?;
        let base = text(self.history, &after.clone().into())?;
        let theirs = text(self.history, &before.clone().into())?;
        let (Some(ours), Some(base), Some(theirs)) = (ours, base, theirs) else {
            return Ok(Err("it was changed again, and is no text that can be merged"));
        };
        if is_unrelated(&base, &ours) {
            return Ok(Err("all of it was replaced"));
        }
        let merged = lines::merge(&base, [&ours, &theirs]).ok_or("the same lines were changed again");
        Ok(merged.map(|merged| WantedBody { version: now.version.clone(), bytes: Some(merged.into()) }))
    }

    fn metadata<'e>(
        &mut self,
        state: &mut NodeState,
        episodes: impl Iterator<Item = &'e Episode> + Clone,
    ) -> Result<()> {
        let mode = self.field(state, episodes.clone(), |state| state.mode, "its mode was changed again")?;
        let uid = self.field(state, episodes.clone(), |state| state.uid, "its owner was changed again")?;
        let gid = self.field(state, episodes.clone(), |state| state.gid, "its group was changed again")?;
        state.xattrs =
            self.field(state, episodes, |state| state.xattrs.clone(), "its attributes were changed again")?;
        state.mode = mode;
        state.uid = uid;
        state.gid = gid;
        Ok(())
    }

    fn field<'e, T: PartialEq>(
        &mut self,
        now: &NodeState,
        episodes: impl Iterator<Item = &'e Episode>,
        get: impl Fn(&NodeState) -> T,
        reason: &'static str,
    ) -> Result<T> {
        let of = |sighting: &Sighting| sighting.version.as_ref().map(|version| get(&version.state));
        let undoings = undoings(episodes, |one, other| Ok(of(one) == of(other)))?;
        let mut value = get(now);
        for undoing in &undoings {
            let (Some(before), Some(after)) = (of(undoing.before), of(undoing.after)) else { continue };
            if value != after && value != before {
                self.clash(reason);
            }
            value = before;
        }
        Ok(value)
    }
}

/// The content of a file that can be merged by its lines.
pub(super) fn text(history: &History, body: &WantedBody) -> Result<Option<Vec<u8>>> {
    if body.kind() != Kind::File {
        return Ok(None);
    }
    Ok(body.content(history, MAX_MERGED)?.filter(|bytes| !bytes.contains(&0)))
}

/// A line that is brought back has no place in a text that has none of its old neighbours.
fn is_unrelated(base: &[u8], now: &[u8]) -> bool {
    let old: HashSet<&[u8]> = lines::split(base).into_iter().collect();
    old.len() > 1 && !lines::split(now).iter().any(|line| old.contains(line))
}
