//! What was left out of history at some moment, worked out from history itself.

use std::collections::HashMap;

use crate::Result;
use crate::history::History;
use crate::opcode::rules::{self, Rules};
use crate::opcode::{RelPath, Seq};

pub struct Ignored<'a> {
    history: &'a History,
    seq: Seq,
    rules: Rules,
    /// Whether each directory that was asked about is itself ignored.
    dirs: HashMap<RelPath, bool>,
}

impl<'a> Ignored<'a> {
    pub fn at(history: &'a History, seq: Seq) -> Result<Self> {
        let text = match history.index.entry_at(&RelPath::ROOT.join(rules::FILE), seq)? {
            Some(entry) => history.version(&entry)?.read(0, rules::MAX_SIZE as usize)?,
            None => Vec::new(),
        };
        Ok(Self { history, seq, rules: Rules::parse(&text), dirs: HashMap::new() })
    }

    /// As of the last look at the whole tree up to `seq`. What has stopped being ignored since then
    /// may be missing from history only because it had not been found yet.
    pub fn at_last_scan(history: &'a History, seq: Seq) -> Result<Self> {
        Self::at(history, history.index.last_boundary_up_to(seq)?.unwrap_or(seq))
    }

    /// A cache directory counts as ignored as a whole, tag and all.
    pub fn covers(&mut self, path: &RelPath, is_dir: bool) -> Result<bool> {
        for dir in if is_dir { path.clone() } else { path.parent() }.prefixes() {
            let ignored = match self.dirs.get(&dir) {
                Some(&ignored) => ignored,
                None => {
                    let tagged = self.history.index.node_at(&dir.join(rules::CACHE_TAG), self.seq)?.is_some();
                    self.rules.ignores(&dir, true, false) || (tagged && self.rules.honours_tag(&dir))
                }
            };
            self.dirs.insert(dir, ignored);
            if ignored {
                return Ok(true);
            }
        }
        Ok(!is_dir && self.rules.ignores(path, false, false))
    }
}
