//! Brings a workspace of the first release up to date. That showed a commit's files as Git stores them.
//!
//! Files of the base now simply appear converted. But Git's index has their old sizes, and a file
//! that was edited is still in the stored form, which a commit would convert a second time.

use std::collections::HashSet;
use std::io::Write;

use super::base::{Base, Checkout};
use super::content;
use super::journal::SpaceEffect;
use super::overlay::Overlay;
use super::tree::{Body, OverlayNode};
use super::view::FoundNode;
use super::worktree::Worktree;
use crate::Result;
use crate::git::{Conversion, fields_of, output_with_input};
use crate::shell::{Kind, Stale};
use crate::text::lines;

/// A larger file has been replaced, not edited.
const MAX_EDITED: u64 = 64 << 20;

impl Overlay {
    /// It can be repeated.
    pub(super) fn bring_up_to_date(&self, worktree: &Worktree) -> Result<()> {
        let checkout = Checkout::open(worktree.checkout_of())?;
        let is_any_converted = drop_sizes_from_index(worktree, &checkout)?;
        let differing = self.view.lock().differing()?;
        for (path, difference) in differing {
            if let Some(found) = difference.new.filter(|found| found.node.kind == Kind::File) {
                self.convert_if_stored(&checkout, &path, &found)?;
            }
        }
        checkout.rest();
        if is_any_converted {
            // After a hot upgrade, the kernel still has the files as they were.
            for id in self.view.lock().held_ids() {
                self.invalidations.push(Stale::Node(id));
            }
            self.invalidations.wait();
        }
        Ok(())
    }

    fn convert_if_stored(&self, checkout: &Checkout, path: &[u8], FoundNode { id, node }: &FoundNode) -> Result<()> {
        let origin = node.origin.as_deref().unwrap_or(path);
        if node.body.data().is_none() || node.size > MAX_EDITED || checkout.conversion_of(origin)? == Conversion::None {
            return Ok(());
        }
        let Some(stored) = checkout.stored(origin)? else { return Ok(()) };
        let source = self.view.lock().source(node)?;
        let own = source.read(0, node.size as u32)?;
        if !is_in_stored_form(&own, &stored, &checkout.converted(origin, &stored)?) {
            return Ok(());
        }
        let converted = checkout.converted(origin, &own)?;

        let mut view = self.view.lock();
        let current = view.node(*id)?;
        if current.ctime != node.ctime {
            return Ok(());
        }
        let data = view.state.new_data_id();
        let mut file = content::create(&view.content.dir, data)?;
        file.write_all(&converted)?;
        self.disk.sync_all(&file)?;
        view.content.owed.urgent.insert(data);
        let node = OverlayNode { body: Body::Hot(data), size: converted.len() as u64, writing: false, ..current };
        view.put(*id, node, SpaceEffect::MayTake)?;
        self.invalidations.push(Stale::Node(*id));
        Ok(())
    }
}

/// Makes Git look at each converted file again. Returns whether there is any.
fn drop_sizes_from_index(worktree: &Worktree, checkout: &Checkout) -> Result<bool> {
    let git = || worktree.repository.git_without_files();
    let mut entries = Vec::new();
    for entry in fields_of(git().args(["ls-files", "--stage", "-z"]))? {
        let path = entry.splitn(2, |&byte| byte == b'\t').nth(1).unwrap_or_default();
        if checkout.conversion_of(path)? != Conversion::None {
            entries.extend(entry);
            entries.push(0);
        }
    }
    if !entries.is_empty() {
        output_with_input(git().args(["update-index", "-z", "--index-info"]), &entries)?;
    }
    Ok(!entries.is_empty())
}

/// Whether `own` comes from editing `stored`, and not from writing something like `converted`.
fn is_in_stored_form(own: &[u8], stored: &[u8], converted: &[u8]) -> bool {
    let is_plain_text = |bytes: &[u8]| !bytes.contains(&0) && str::from_utf8(bytes).is_ok();
    let is_wide_encoding = is_plain_text(stored) && converted.contains(&0) && !stored.starts_with(b"version https://");
    if is_wide_encoding {
        return is_plain_text(own);
    }
    // Git takes either line ending, so those are left as the user wrote them.
    let shared_with = |other: &[u8]| {
        let theirs: HashSet<&[u8]> = lines::split(other).into_iter().map(<[u8]>::trim_ascii_end).collect();
        lines::split(own).into_iter().filter(|line| theirs.contains(line.trim_ascii_end())).count()
    };
    shared_with(stored) > shared_with(converted)
}
