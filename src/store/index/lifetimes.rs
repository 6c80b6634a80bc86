//! Whole lifetimes, and what comes just before or after: of a name, of a node's content and of its saves.

use rusqlite::{Params, Row};

use super::columns::{HistoryNode, unseal};
use super::database::Index;
use super::tree::Link;
use super::versions::NodeState;
use crate::Result;
use crate::opcode::Seq;
use crate::store::extents::ExtentEdit;

/// One change to the content of a file. `state.seq` says when.
pub struct ContentEdit {
    pub state: NodeState,
    pub edit: ExtentEdit,
}

fn link(row: &Row<'_>) -> rusqlite::Result<Link> {
    Ok(Link { parent: row.get(0)?, name: row.get(1)?, born: row.get(2)?, died: row.get(3)?, node: row.get(4)? })
}

impl Index {
    fn first_link(&self, condition: &str, params: impl Params) -> Result<Option<Link>> {
        self.one(&format!("SELECT parent, name, born, died, node FROM links WHERE {condition} LIMIT 1"), params, link)
    }

    /// Every link that was made up to `seq`, by directory, then by name, and then oldest first.
    pub fn links_ever(&self, seq: Seq) -> Result<Vec<Link>> {
        let sql = "SELECT parent, name, born, died, node FROM links WHERE +born <= ? ORDER BY parent, name, born";
        self.all(sql, [seq], link)
    }

    /// The last link with this name that was made up to `seq`. It may have ended.
    pub fn link_up_to(&self, parent: HistoryNode, name: &[u8], seq: Seq) -> Result<Option<Link>> {
        self.first_link("parent = ? AND name = ? AND born <= ? ORDER BY born DESC", (parent, name, seq))
    }

    /// The first link with this name that was made after `seq`.
    pub fn link_after(&self, parent: HistoryNode, name: &[u8], seq: Seq) -> Result<Option<Link>> {
        self.first_link("parent = ? AND name = ? AND born > ? ORDER BY born", (parent, name, seq))
    }

    /// Oldest first. Applied in turn, they give each version of the file. Other kinds of node have none.
    pub fn content_edits(&self, node: HistoryNode, up_to: Seq) -> Result<Vec<ContentEdit>> {
        let sql = "SELECT state, edit FROM states WHERE node = ? AND seq <= ? AND edit IS NOT NULL ORDER BY seq";
        let unsealed = self.all(sql, (node, up_to), |row| {
            let state = row.get_ref(0)?.as_blob()?;
            let edit = row.get_ref(1)?.as_blob()?;
            Ok(unseal(state).and_then(|state| Ok(ContentEdit { state, edit: unseal(edit)? })))
        })?;
        unsealed.into_iter().collect()
    }

    /// The first opcode after `after` that changed `node` or gave it a name.
    pub fn first_op_on(&self, node: HistoryNode, after: Seq) -> Result<Option<Seq>> {
        let sql = "SELECT min(seq) FROM (
                     SELECT min(seq) AS seq FROM states WHERE node = ?1 AND seq > ?2
                     UNION ALL SELECT min(+born) FROM links WHERE node = ?1 AND +born > ?2
                   )";
        Ok(self.one(sql, (node, after), |row| row.get::<_, Option<Seq>>(0))?.flatten())
    }
}
