//! Lets the user choose which parts of a revert are carried out.

use super::merge::text;
use super::target::{Target, WantedBody, Wish};
use crate::Result;
use crate::history::History;
use crate::opcode::RelPath;
use crate::store::index::{HistoryNode, ROOT};
use crate::text::lines;

/// How many unchanged lines are shown on each side of a hunk.
const CONTEXT: usize = 3;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Question {
    /// Whether to make one change to the lines of a file. `hunk` is as in a patch.
    Hunk { path: RelPath, hunk: Vec<u8> },
    /// Whether to do something that has no parts, such as "delete a".
    Whole(String),
}

/// Answers yes or no.
pub(crate) type Chooser<'a> = &'a dyn Fn(&Question) -> Result<bool>;

/// Leaves only the chosen wishes in `target`. Returns whether all were chosen.
pub(super) fn choose(target: &mut Target<'_>, chooser: Chooser<'_>) -> Result<bool> {
    let mut by_path: Vec<(RelPath, HistoryNode)> =
        target.wishes.keys().map(|&node| Ok((target.shown_path(node)?, node))).collect::<Result<_>>()?;
    by_path.sort();
    let mut is_all = true;
    let mut ask = |question: Question| {
        let is_chosen = chooser(&question)?;
        is_all &= is_chosen;
        Ok(is_chosen)
    };
    for (path, node) in by_path {
        let mut wish = target.wish_mut(node)?.clone();
        if wish.from != wish.to && !ask(Question::Whole(describe_places(target, &wish, &path)?))? {
            wish.to = wish.from.clone();
        }
        if let Some(present) = wish.present.clone().filter(|_| node == ROOT || !wish.to.is_empty()) {
            if wish.rewrites() {
                let content = choose_content(target.history, &present.clone().into(), &wish.body, &path, &mut ask)?;
                wish.set_body(target.history, wish.body.with_content(content))?;
            }
            if wish.changes_metadata() && !ask(Question::Whole(format!("put back the mode and attributes of {path}")))?
            {
                wish.body = WantedBody::from(present).with_content(wish.body);
            }
        }
        target.wishes.insert(node, wish);
    }
    Ok(is_all)
}

fn describe_places(target: &Target<'_>, wish: &Wish, path: &RelPath) -> Result<String> {
    Ok(match (wish.departures().next(), wish.arrivals().next()) {
        (Some(from), Some(to)) => format!("rename {} to {}", target.present_path(from)?, target.wanted_path(to)?),
        (Some(from), None) => format!("delete {}", target.present_path(from)?),
        (None, Some(to)) => format!("bring back {}", target.wanted_path(to)?),
        (None, None) => format!("keep {path}"),
    })
}

fn choose_content(
    history: &History,
    present: &WantedBody,
    wanted: &WantedBody,
    path: &RelPath,
    ask: &mut dyn FnMut(Question) -> Result<bool>,
) -> Result<WantedBody> {
    let (Some(old), Some(new)) = (text(history, present)?, text(history, wanted)?) else {
        let is_chosen = ask(Question::Whole(format!("put back the content of {path}")))?;
        return Ok(if is_chosen { wanted.clone() } else { present.clone() });
    };
    let old_lines = lines::split(&old);
    let new_lines = lines::split(&new);
    let mut chosen = Vec::new();
    let mut done = 0;
    for change in lines::changes(&old, &new) {
        let before = &old_lines[change.old.start.saturating_sub(CONTEXT)..change.old.start];
        let after = &old_lines[change.old.end..old_lines.len().min(change.old.end + CONTEXT)];
        let removed = &old_lines[change.old.clone()];
        let added = &new_lines[change.new];
        let mut hunk = format!("@@ line {} @@\n", change.old.start + 1).into_bytes();
        for (sign, lines) in [(b' ', before), (b'-', removed), (b'+', added), (b' ', after)] {
            for line in lines {
                hunk.push(sign);
                hunk.extend_from_slice(line.strip_suffix(b"\n").unwrap_or(line));
                hunk.push(b'\n');
            }
        }
        if ask(Question::Hunk { path: path.clone(), hunk })? {
            chosen.extend(old_lines[done..change.old.start].concat());
            chosen.extend(added.concat());
            done = change.old.end;
        }
    }
    chosen.extend(old_lines[done..].concat());
    Ok(WantedBody { version: wanted.version.clone(), bytes: Some(chosen.into()) })
}
