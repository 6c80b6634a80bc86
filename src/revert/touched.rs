//! What the selected opcodes did to each path, which is how compound planners see them.

use std::collections::BTreeSet;

use super::compound::{Stretch, Touched};
use super::selection::Selection;
use super::target::{Place, Target};
use crate::Result;
use crate::opcode::Seq;
use crate::store::index::NodeVersion;

pub(super) fn touched(target: &Target<'_>, selection: &Selection) -> Result<Touched> {
    let index = &target.history.index;
    let at =
        |place: &Place, seq| index.child(place.dir, &place.name, seq)?.map(|node| index.entry(node, seq)).transpose();
    let identity = |version: &Option<NodeVersion>| version.as_ref().map(|version| (version.node, version.state.seq));
    let mut touched = Touched::new();
    for (seq, place) in touches(target, selection)? {
        let before = at(&place, seq.previous())?;
        let after = at(&place, seq)?;
        let path = target.present_path(&Place { dir: target.successor(place.dir), name: place.name })?;
        let stretches = touched.entry(path).or_default();
        match stretches.last_mut() {
            Some(open) if open.last == seq || identity(&open.after) == identity(&before) => {
                open.last = seq;
                open.after = after;
            }
            _ => stretches.push(Stretch { first: seq, last: seq, before, after }),
        }
    }
    Ok(touched)
}

/// Each selected opcode with each place that it changed, oldest first.
fn touches(target: &Target<'_>, selection: &Selection) -> Result<BTreeSet<(Seq, Place)>> {
    let index = &target.history.index;
    let mut touches = BTreeSet::new();
    let Some(&last) = selection.ops.last() else { return Ok(touches) };
    for link in index.links_changed(selection.since(), last)? {
        for seq in [link.born, link.died] {
            if selection.ops.contains(&seq) {
                touches.insert((seq, Place::of(&link)));
            }
        }
    }
    for change in index.node_changes(selection.since(), last)? {
        if selection.ops.contains(&change.seq) {
            for link in index.links_to(change.node, change.seq)? {
                touches.insert((change.seq, Place::of(&link)));
            }
        }
    }
    Ok(touches)
}
