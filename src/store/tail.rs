//! Gives up damaged frames at the end of the journal.

use super::frames::{Appender, Next, Pos, Scan};
use super::{Head, Store};
use crate::Result;

impl Store {
    /// Keeps only the intact frames from `start` on, among which there must be no opcode. No settler may be open.
    /// Returns whether any was damaged.
    pub(crate) fn drop_broken_frames(&self, start: Pos) -> Result<bool> {
        let head = self.head()?;
        let dir = head.journal_dir(&self.dir);
        let mut scan = Scan::new(&dir, start);
        let mut intact = Vec::new();
        let mut is_damaged = false;
        loop {
            match scan.try_next(head.journal)? {
                Next::Frame(_, payload) => intact.push(payload.to_vec()),
                Next::End => break,
                Next::Broken(_) => {
                    is_damaged = true;
                    scan.skip(head.journal)?;
                }
            }
        }
        if !is_damaged {
            return Ok(false);
        }
        let mut journal = Appender::open(&self.disk, &dir, start)?;
        for payload in intact {
            journal.append([&payload, &[]])?;
        }
        journal.sync()?;
        self.set_head(&Head { journal: journal.end(), ..head })?;
        Ok(true)
    }
}
