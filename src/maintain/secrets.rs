//! The parts of a forgotten file that may also stand in the command line of a run, or in the prompt of a turn.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use crate::Result;
use crate::history::History;
use crate::opcode::{RelPath, Seq, Turn};
use crate::store::index::SaveKind;

/// Larger files do not come from a command line.
const MAX_FILE: u64 = 64 << 10;
/// How many of the last versions are read.
const MAX_VERSIONS: usize = 1000;
/// Anything shorter is in a command line by chance.
const SHORTEST: usize = 6;
const BLANK: &str = "(forgotten)";

/// Longest first, so that no part of a line is left when its value is blanked out.
pub(super) struct Secrets(Vec<String>);

impl Secrets {
    /// Each line of the files at or below `top`, and the value of one that reads `name=value` or `name: value`.
    pub(super) fn of(history: &History, top: &RelPath) -> Result<Self> {
        let commands: Vec<String> = history.runs()?.into_iter().flat_map(|run| run.command).collect();
        let cut_words: Vec<&str> = commands.iter().filter_map(|word| word.strip_suffix(Turn::CUT)).collect();
        let commands = commands.join("\0");
        let mut found = BTreeSet::new();
        let mut versions = 0;
        history.log(top, Seq::ZERO, |save| {
            if save.is_dir || save.is_thinned() || !matches!(save.kind, SaveKind::Create | SaveKind::Modify) {
                return Ok(true);
            }
            // Content that is damaged must not keep a file from being forgotten.
            let content = history.content(&history.index.entry(save.node, save.seq)?, MAX_FILE).ok().flatten();
            for line in String::from_utf8_lossy(&content.unwrap_or_default()).lines() {
                let value = line.split_once(['=', ':']).map_or("", |(_, value)| value);
                for part in [line.trim(), value.trim_matches([' ', '\t', '"', '\'', ',', ';'])] {
                    if part.len() >= SHORTEST && commands.contains(part) {
                        found.insert(part.to_owned());
                    }
                    for word in &cut_words {
                        found.extend(cut_off_start(word, part));
                    }
                }
            }
            versions += 1;
            Ok(versions < MAX_VERSIONS)
        })?;
        let mut secrets: Vec<String> = found.into_iter().collect();
        secrets.sort_by_key(|secret| Reverse(secret.len()));
        Ok(Self(secrets))
    }

    pub(super) fn blank_out(&self, command: &[String]) -> Vec<String> {
        let blank = |word: &String| self.0.iter().fold(word.clone(), |word, secret| word.replace(secret, BLANK));
        match Turn::of_command(command) {
            Some(turn) => Turn { prompt: blank(&turn.prompt), ..turn }.to_command(),
            None => command.iter().map(blank).collect(),
        }
    }
}

/// Only the start of a prompt is kept, and that may end in the middle of `part`. Returns that end, as it is kept.
fn cut_off_start(kept: &str, part: &str) -> Option<String> {
    if !kept.contains(&part[..part.ceil_char_boundary(SHORTEST)]) {
        return None;
    }
    let mut ends = kept.char_indices().map(|(at, _)| &kept[at..]);
    let end = ends.find(|end| end.len() >= SHORTEST && part.starts_with(end))?;
    Some(format!("{end}{}", Turn::CUT))
}
