//! What one side of a merge has at a path, and the three-way merge of that.

use std::collections::HashSet;

use rustix::fs::OFlags;
use serde::{Deserialize, Serialize};

use crate::beneath::{self, PIECE, Root};
use crate::opcode::RelPath;
use crate::shell::Kind;
use crate::text::lines;
use crate::workspace::base::Base;
use crate::{Context, Result};

/// A larger file is not merged by its lines.
const MAX_TEXT: usize = 16 << 20;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct PathState {
    pub kind: Kind,
    pub mode: u32,
    pub hash: [u8; 32],
    /// A symlink's target, or a file's content if that is text.
    #[serde(with = "serde_bytes")]
    pub text: Option<Vec<u8>>,
}

#[derive(Clone, Copy, PartialEq)]
enum LineEnding {
    Lf,
    CrLf,
}

/// Why two sides do not merge.
pub(super) type Clash = &'static str;

impl PathState {
    fn holding(kind: Kind, mode: u32, text: Vec<u8>) -> Self {
        Self { kind, mode, hash: blake3::hash(&text).into(), text: Some(text) }
    }

    fn of_file(mode: u32, read: impl Fn(u64) -> Result<Vec<u8>>) -> Result<Self> {
        let mut hasher = blake3::Hasher::new();
        let mut text = Some(Vec::new());
        loop {
            let piece = read(hasher.count())?;
            hasher.update(&piece);
            text = text.filter(|text| text.len() + piece.len() <= MAX_TEXT && !piece.contains(&0));
            if let Some(text) = &mut text {
                text.extend_from_slice(&piece);
            }
            if piece.len() < PIECE {
                return Ok(Self { kind: Kind::File, mode, hash: hasher.finalize().into(), text });
            }
        }
    }

    pub(super) fn in_base(base: &dyn Base, path: &RelPath) -> Result<Option<Self>> {
        let bytes = path.as_bytes();
        let read = || -> Result<Option<Self>> {
            let Some(attrs) = base.measure(bytes)? else { return Ok(None) };
            Ok(Some(match attrs.kind {
                Kind::File => Self::of_file(attrs.mode, |offset| Ok(base.read(bytes, offset, PIECE as u32)?))?,
                Kind::Symlink => Self::holding(attrs.kind, attrs.mode, base.read_link(bytes)?),
                _ => Self::holding(attrs.kind, attrs.mode, Vec::new()),
            }))
        };
        read().context(|| format!("cannot read {path} in the workspace's base"))
    }

    pub(super) fn on_disk(root: &Root, path: &RelPath) -> Result<Option<Self>> {
        let read = || -> Result<Option<Self>> {
            let Some(stat) = root.stat(path)? else { return Ok(None) };
            Ok(Some(match stat.kind {
                Kind::File => {
                    let file = root.open_at(path, OFlags::RDONLY | OFlags::NONBLOCK)?;
                    Self::of_file(stat.mode, |offset| Ok(beneath::read_at(&file, offset, PIECE)?))?
                }
                Kind::Symlink => {
                    let target = rustix::fs::readlinkat(root.open_at(path, OFlags::PATH)?, "", Vec::new())?;
                    Self::holding(stat.kind, stat.mode, target.into_bytes())
                }
                _ => Self::holding(stat.kind, stat.mode, Vec::new()),
            }))
        };
        read().context(|| format!("cannot read {path}"))
    }

    /// `None` unless it is a text whose lines all end alike.
    fn line_ending(&self) -> Option<LineEnding> {
        let ended = lines::split(lines_of(self)?).into_iter().filter(|line| line.ends_with(b"\n"));
        let mut endings = ended.map(|line| if line.ends_with(b"\r\n") { LineEnding::CrLf } else { LineEnding::Lf });
        let first = endings.next()?;
        endings.all(|ending| ending == first).then_some(first)
    }

    fn with_line_ending(&self, ending: LineEnding) -> Self {
        let Some(text) = lines_of(self) else { return self.clone() };
        let mut converted = Vec::with_capacity(text.len());
        for line in lines::split(text) {
            let Some(bare) = line.strip_suffix(b"\r\n").or(line.strip_suffix(b"\n")) else {
                converted.extend_from_slice(line);
                continue;
            };
            converted.extend_from_slice(bare);
            if ending == LineEnding::CrLf {
                converted.push(b'\r');
            }
            converted.push(b'\n');
        }
        Self::holding(Kind::File, self.mode, converted)
    }

    /// Whether it may be an edited `original`: it has at least half of its lines.
    pub(super) fn resembles(&self, original: &Self) -> bool {
        match (lines_of(self), lines_of(original)) {
            (Some(text), Some(original)) => 2 * shared_lines(original, text) >= lines::split(original).len(),
            _ => self.has_content_of(original),
        }
    }

    pub(super) fn is_dir(&self) -> bool {
        self.kind == Kind::Dir
    }

    pub(super) fn has_content_of(&self, other: &Self) -> bool {
        self.kind == other.kind && self.hash == other.hash
    }
}

/// What the directory has (`theirs`), with what the workspace has changed since `base` (`ours`).
pub(super) fn merge(
    base: Option<&PathState>,
    ours: Option<&PathState>,
    theirs: Option<&PathState>,
) -> std::result::Result<Option<PathState>, Clash> {
    if ours == base || ours == theirs {
        return Ok(theirs.cloned());
    }
    // A file keeps the endings that its author gave it, while a fresh checkout has those that Git wants.
    if let Some(base) = base
        && let Some(ending) = theirs.and_then(PathState::line_ending)
        && base.line_ending().is_some_and(|earlier| earlier != ending)
    {
        let ours = ours.map(|ours| ours.with_line_ending(ending));
        return merge_differing(Some(&base.with_line_ending(ending)), ours.as_ref(), theirs);
    }
    merge_differing(base, ours, theirs)
}

fn merge_differing(
    base: Option<&PathState>,
    ours: Option<&PathState>,
    theirs: Option<&PathState>,
) -> std::result::Result<Option<PathState>, Clash> {
    match (base, ours, theirs) {
        (Some(base), Some(ours), Some(theirs)) => merge_changes(base, ours, theirs).map(Some),
        (Some(base), None, Some(theirs)) if theirs.has_content_of(base) => Ok(None),
        (_, None, _) => Err("the workspace deleted it, and it was changed here"),
        (Some(_), Some(ours), None) if ours.is_dir() => Ok(None),
        (Some(_), Some(_), None) => Err("the workspace changed it, and it was deleted here"),
        (None, Some(ours), None) => Ok(Some(ours.clone())),
        (None, Some(ours), Some(theirs)) if ours.has_content_of(theirs) => {
            Ok(Some(PathState { mode: theirs.mode | (ours.mode & 0o111), ..theirs.clone() }))
        }
        (None, Some(_), Some(_)) => Err("the workspace made it, and another was made here"),
    }
}

fn merge_changes(base: &PathState, ours: &PathState, theirs: &PathState) -> std::result::Result<PathState, Clash> {
    let mut merged = if ours.has_content_of(base) || ours.has_content_of(theirs) {
        theirs.clone()
    } else if theirs.has_content_of(base) {
        ours.clone()
    } else {
        let (Some(base), Some(ours), Some(their_text)) = (lines_of(base), lines_of(ours), lines_of(theirs)) else {
            return Err("both changed it, and it is no text that can be merged");
        };
        // Lines added at an end would merge even into a text that has nothing to do with them.
        let base_lines = lines::split(base).len();
        if base_lines > 2 && shared_lines(base, their_text) == 0 && shared_lines(base, ours) == base_lines {
            return Err("the workspace added to it, and it was replaced here");
        }
        let text = lines::merge(base, [ours, their_text]).ok_or("the same lines were changed here")?;
        PathState::holding(Kind::File, theirs.mode, text)
    };
    if base.kind == ours.kind && base.kind == theirs.kind {
        // Each bit is merged on its own, since a checkout's modes also depend on its umask.
        let changed = base.mode ^ ours.mode;
        merged.mode = (theirs.mode & !changed) | (ours.mode & changed);
    }
    Ok(merged)
}

fn lines_of(state: &PathState) -> Option<&[u8]> {
    state.text.as_deref().filter(|_| state.kind == Kind::File)
}

/// How many lines of `original` occur in `text`.
fn shared_lines(original: &[u8], text: &[u8]) -> usize {
    let present: HashSet<&[u8]> = lines::split(text).into_iter().map(<[u8]>::trim_ascii_end).collect();
    lines::split(original).into_iter().filter(|line| present.contains(line.trim_ascii_end())).count()
}
