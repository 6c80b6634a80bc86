//! A target as the user reads it: what changes at each path.

use std::collections::BTreeMap;

use super::target::{Target, WantedBody};
use crate::Result;
use crate::history::same_metadata;
use crate::opcode::RelPath;
use crate::store::index::{HistoryNode, NodeVersion, ROOT};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Create,
    Modify,
    Delete,
    /// Only the mode, owner or extended attributes.
    Metadata,
}

impl Action {
    pub fn name(self) -> &'static str {
        match self {
            Self::Create => "create",
            Self::Modify => "modify",
            Self::Delete => "delete",
            Self::Metadata => "metadata",
        }
    }
}

#[derive(Clone, Debug)]
pub struct Difference {
    pub path: RelPath,
    pub action: Action,
    pub present: Option<NodeVersion>,
    pub wanted: Option<WantedBody>,
}

impl Difference {
    pub fn is_dir(&self) -> bool {
        self.wanted.as_ref().map(|body| &body.version).or(self.present.as_ref()).is_some_and(NodeVersion::is_dir)
    }
}

/// A node where it is to be.
struct Placed {
    node: HistoryNode,
    body: WantedBody,
}

/// The paths that a target concerns, before and after.
#[derive(Default)]
struct Sides {
    present: BTreeMap<RelPath, NodeVersion>,
    wanted: BTreeMap<RelPath, Placed>,
}

/// Deletions, deepest first, and then the rest, each directory before what it holds.
pub(super) fn differences(target: &Target<'_>) -> Result<Vec<Difference>> {
    let Sides { mut present, wanted } = sides(target)?;
    let mut others = Vec::new();
    for (path, Placed { node, body }) in wanted {
        let old = match present.get(&path) {
            Some(old) if old.is_dir() == body.version.is_dir() => present.remove(&path),
            _ => None,
        };
        let action = match &old {
            None => Action::Create,
            Some(old) if old.node != node || !body.has_content_of(target.history, old)? => Action::Modify,
            Some(old) if !same_metadata(old, &body.version) => Action::Metadata,
            Some(_) => continue,
        };
        others.push(Difference { path, action, present: old, wanted: Some(body) });
    }
    let deletion = |(path, old)| Difference { path, action: Action::Delete, present: Some(old), wanted: None };
    Ok(present.into_iter().rev().map(deletion).chain(others).collect())
}

fn sides(target: &Target<'_>) -> Result<Sides> {
    let mut sides = Sides::default();
    for (&node, wish) in &target.wishes {
        let mut from: Vec<RelPath> = wish.from.iter().map(|place| target.present_path(place)).collect::<Result<_>>()?;
        let mut to: Vec<RelPath> = wish.to.iter().map(|place| target.wanted_path(place)).collect::<Result<_>>()?;
        if node == ROOT {
            from.push(RelPath::ROOT);
            to.push(RelPath::ROOT);
        }
        if let (true, [from], [to]) = (wish.is_dir() && wish.from != wish.to, from.as_slice(), to.as_slice()) {
            add_passengers(target, node, from, to, &mut sides)?;
        }
        if let Some(present) = &wish.present {
            sides.present.extend(from.into_iter().map(|path| (path, present.clone())));
        }
        sides.wanted.extend(to.into_iter().map(|path| (path, Placed { node, body: wish.body.clone() })));
    }
    Ok(sides)
}

/// Adds what travels in a directory that moves.
fn add_passengers(
    target: &Target<'_>,
    dir: HistoryNode,
    from: &RelPath,
    to: &RelPath,
    sides: &mut Sides,
) -> Result<()> {
    let index = &target.history.index;
    let mut stack = vec![(dir, from.clone(), to.clone())];
    while let Some((dir, from, to)) = stack.pop() {
        for child in index.children(dir, target.now)? {
            let version = index.entry(child.node, target.now)?;
            let wish = target.wishes.get(&child.node);
            if version.is_dir() && wish.is_none_or(|wish| wish.from == wish.to) {
                stack.push((child.node, from.join(&child.name), to.join(&child.name)));
            }
            if wish.is_none() {
                sides.present.insert(from.join(&child.name), version.clone());
                sides.wanted.insert(to.join(&child.name), Placed { node: child.node, body: version.into() });
            }
        }
    }
    Ok(())
}
