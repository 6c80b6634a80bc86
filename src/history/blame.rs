//! Which save wrote each line of a file.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use super::acts::Role;
use super::reader::History;
use crate::opcode::RelPath;
use crate::shell::Kind;
use crate::store::index::{HistoryNode, NodeVersion, Save};
use crate::text::{decoding, lines};
use crate::{Error, ErrorKind, Result, text};

/// A larger file is not compared by its lines.
const LARGEST: u64 = 16 << 20;

pub(crate) struct BlamedLine {
    /// Without its ending.
    pub text: Vec<u8>,
    pub save: Save,
}

pub(crate) struct Blame {
    pub lines: Vec<BlamedLine>,
    /// Versions have been pruned on the way, so a line may be older than its save says.
    pub has_gaps: bool,
}

/// A line whose save is still to be found.
struct OpenLine {
    /// Its place in the file that was asked about.
    original: usize,
    /// Its place in the version that is being looked at.
    current: usize,
}

/// Steps from a version of a file to the one before, through replacements and renames.
struct Ancestry<'a> {
    history: &'a History,
    saves: HashMap<HistoryNode, Vec<Save>>,
}

impl Ancestry<'_> {
    /// The save that completed `version`.
    fn save_of(&mut self, version: &NodeVersion) -> Result<Save> {
        let saves = match self.saves.entry(version.node) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(unknown) => unknown.insert(self.history.index.saves_of(version.node)?),
        };
        let first = saves.partition_point(|save| save.seq < version.state.content_seq);
        for save in &saves[first..] {
            if let Some(act) = self.history.act(save.clone())?.filter(|act| act.role != Role::Preparation) {
                return Ok(act.save);
            }
        }
        saves.get(first).cloned().ok_or_else(|| Error::damaged(format!("the index lacks a save of {}", version.node)))
    }

    fn version_before(&self, save: &Save, version: &NodeVersion) -> Result<Option<NodeVersion>> {
        let old = self.history.versions_around(save)?.old;
        // What stands in for pruned history shares one seq, and has nothing before it.
        Ok(old.filter(|old| old.state.content_seq < version.state.content_seq || old.node < version.node))
    }
}

impl History {
    /// `path` only serves to name the file in an error.
    pub(crate) fn blame(&self, path: &RelPath, mut version: NodeVersion) -> Result<Blame> {
        let original = self.text_to_blame(path, &version)?;
        let texts = lines::split(&original);
        let mut found: Vec<Option<Save>> = vec![None; texts.len()];
        let mut open: Vec<OpenLine> = (0..texts.len()).map(|at| OpenLine { original: at, current: at }).collect();
        let mut ancestry = Ancestry { history: self, saves: HashMap::new() };
        let mut current = original.clone();
        let mut has_gaps = false;
        while !open.is_empty() {
            let save = ancestry.save_of(&version)?;
            has_gaps |= self.index.is_pruned_past(save.seq.previous())?;
            let mut old = ancestry.version_before(&save, &version)?;
            while let Some(thinned) = &old
                && self.is_thinned(thinned)?
            {
                has_gaps = true;
                let stand_in = ancestry.save_of(thinned)?;
                old = ancestry.version_before(&stand_in, thinned)?;
            }
            let earlier = match &old {
                Some(old) => self.comparable_text(old)?.unwrap_or_default(),
                None => Vec::new(),
            };
            for line in carry_back(&mut open, &earlier, &current) {
                found[line] = Some(save.clone());
            }
            let Some(old) = old else { break };
            version = old;
            current = earlier;
        }
        let blamed = |(line, save): (&[u8], Option<Save>)| {
            Some(BlamedLine { text: decoding::without_ending(line).to_vec(), save: save? })
        };
        Ok(Blame { lines: texts.into_iter().zip(found).filter_map(blamed).collect(), has_gaps })
    }

    fn text_to_blame(&self, path: &RelPath, version: &NodeVersion) -> Result<Vec<u8>> {
        if let Some(text) = self.comparable_text(version)? {
            return Ok(text);
        }
        let cause = match version.state.kind {
            Kind::Dir => "a directory".into(),
            Kind::File if version.state.size > LARGEST => format!("larger than {}", text::size(LARGEST)),
            Kind::File => "binary".into(),
            _ => "a symlink".into(),
        };
        Err(Error::of(ErrorKind::Invalid, format!("{path} is {cause}, so it has no lines to follow"))
            .hint("`everfs log` lists its saves"))
    }

    /// With LF after every line, so that neither another encoding nor other line endings make a line new.
    fn comparable_text(&self, version: &NodeVersion) -> Result<Option<Vec<u8>>> {
        if version.state.kind != Kind::File {
            return Ok(None);
        }
        let Some(text) = self.content(version, LARGEST)?.and_then(|bytes| decoding::decode(&bytes)) else {
            return Ok(None);
        };
        let mut comparable = Vec::with_capacity(text.len() + 1);
        for line in lines::split(&text) {
            comparable.extend_from_slice(decoding::without_ending(line));
            comparable.push(b'\n');
        }
        Ok(Some(comparable))
    }
}

/// Moves the open lines from their places in `new` to those in `old`. Takes out and returns those that `old` lacks.
fn carry_back(open: &mut Vec<OpenLine>, old: &[u8], new: &[u8]) -> Vec<usize> {
    let changes = lines::changes(old, new);
    let mut written = Vec::new();
    open.retain_mut(|line| {
        let begun = changes.partition_point(|change| change.new.start <= line.current);
        let Some(change) = changes[..begun].last() else { return true };
        if change.new.contains(&line.current) {
            written.push(line.original);
            return false;
        }
        line.current = line.current - change.new.end + change.old.end;
        true
    });
    written
}
