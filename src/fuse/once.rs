//! Makes each change take effect once, although the kernel sends it again after a daemon has died.
//!
//! The kernel keeps the directory or the file locked until it has an answer, so nothing else has
//! changed it through the mount. How it looks therefore tells whether the first attempt took effect.

use super::in_flight::{InFlight, RequestId};
use crate::shell::{
    Attempt, Attrs, Caller, FsError, FsResult, NodeId, OwnedSlot, RenameMode, SetAttrs, Shell, Slot, Subject, WriteMode,
};

/// How far past the kernel's idea of a file's end an earlier append is looked for.
const APPEND_SEARCH: u32 = 4 << 20;
const SET_GROUP_ID: u32 = 0o2000;

/// One request for a change.
pub(super) struct Once<'a> {
    pub shell: &'a dyn Shell,
    pub in_flight: &'a InFlight,
    pub request: RequestId,
    pub caller: Caller,
}

impl Once<'_> {
    /// Returns the subject of the first attempt, if this is not the first.
    fn begin(&self, subject: Subject) -> Option<&Subject> {
        let first = self.in_flight.begin(self.request, &Attempt { pid: self.caller.pid, subject })?;
        Some(&first.subject)
    }

    fn node_at(&self, slot: Slot<'_>) -> FsResult<Option<NodeId>> {
        let Some(attrs) = self.shell.lookup(slot)? else { return Ok(None) };
        self.shell.forget(attrs.node, 1);
        Ok(Some(attrs.node))
    }

    /// `make` makes a new node at `slot`.
    pub(super) fn create(&self, slot: Slot<'_>, make: impl FnOnce(Caller) -> FsResult<Attrs>) -> FsResult<Attrs> {
        match self.made_before(slot)? {
            Some(made) => Ok(self.give_to_caller(slot, made)),
            None => make(self.caller),
        }
    }

    pub(super) fn link(&self, node: NodeId, slot: Slot<'_>) -> FsResult<Attrs> {
        match self.made_before(slot)? {
            Some(made) => Ok(made),
            None => self.shell.link(self.caller, node, slot),
        }
    }

    fn made_before(&self, slot: Slot<'_>) -> FsResult<Option<Attrs>> {
        match self.begin(Subject::Name(OwnedSlot::of(slot))) {
            Some(_) => self.shell.lookup(slot),
            None => Ok(None),
        }
    }

    /// The daemon may have died while it was still the new node's owner.
    fn give_to_caller(&self, slot: Slot<'_>, made: Attrs) -> Attrs {
        if made.uid == self.caller.uid {
            return made;
        }
        let inherits_group = self.shell.attrs(slot.parent).is_ok_and(|dir| dir.mode & SET_GROUP_ID != 0);
        let gid = if inherits_group { None } else { Some(self.caller.gid) };
        let owner = SetAttrs { uid: Some(self.caller.uid), gid, ..SetAttrs::default() };
        self.shell.set_attrs(self.caller, made.node, owner).unwrap_or(made)
    }

    /// `remove` removes what is at `slot`.
    pub(super) fn remove(&self, slot: Slot<'_>, remove: impl FnOnce(Caller) -> FsResult<()>) -> FsResult<()> {
        if self.begin(Subject::Name(OwnedSlot::of(slot))).is_some() && self.node_at(slot)?.is_none() {
            return Ok(());
        }
        remove(self.caller)
    }

    pub(super) fn rename(&self, from: Slot<'_>, to: Slot<'_>, mode: RenameMode) -> FsResult<()> {
        let moved = match mode {
            RenameMode::Exchange | RenameMode::Whiteout { .. } => self.node_at(from)?,
            RenameMode::Replace | RenameMode::NoReplace => None,
        };
        let subject = Subject::Rename { from: OwnedSlot::of(from), to: OwnedSlot::of(to), moved };
        if let Some(Subject::Rename { moved: first_moved, .. }) = self.begin(subject) {
            let is_done = match first_moved {
                Some(_) => moved != *first_moved,
                None => self.node_at(from)?.is_none(),
            };
            if is_done {
                return Ok(());
            }
        }
        self.shell.rename(self.caller, from, to, mode)
    }

    pub(super) fn write(&self, node: NodeId, offset: u64, data: &[u8], mut mode: WriteMode) -> FsResult<usize> {
        // Writing the same bytes to the same place again does no harm. Appending them again would.
        if self.begin(Subject::Node(node)).is_some() && mode.append {
            let past_the_end = self.shell.read(node, offset, APPEND_SEARCH)?;
            if !past_the_end.is_empty() && data.starts_with(&past_the_end) {
                mode.append = false;
            } else if past_the_end.windows(data.len().max(1)).any(|window| window == data) {
                // Something beneath the mount has appended too.
                return Ok(data.len());
            }
        }
        self.shell.write(self.caller, node, offset, data, mode)
    }

    /// `edit` changes a node in a way that can be done twice.
    pub(super) fn edit<T>(&self, node: NodeId, edit: impl FnOnce(Caller) -> FsResult<T>) -> FsResult<T> {
        self.begin(Subject::Node(node));
        edit(self.caller)
    }

    /// `edit` sets or removes an extended attribute, and may insist that it does or does not exist.
    pub(super) fn edit_xattr(&self, node: NodeId, edit: impl FnOnce(Caller) -> FsResult<()>) -> FsResult<()> {
        let is_repeated = self.begin(Subject::Node(node)).is_some();
        let no_data = FsError::Os(rustix::io::Errno::NODATA.raw_os_error());
        match edit(self.caller) {
            Err(error) if is_repeated && [FsError::Exists, FsError::NoAttribute, no_data].contains(&error) => Ok(()),
            outcome => outcome,
        }
    }
}
