//! The shell of a recording mount: the live directory, with the past behind one unlisted name.

use std::time::Duration;

use rustix::io::Errno;

use crate::history::past::{self, Past};
use crate::opcode::RESERVED;
use crate::passthrough::Passthrough;
use crate::shell::{
    Allocate, Attrs, Caller, DirSink, FsResult, Kind, NewMode, NodeId, RenameMode, Seek, SetAttrs, Shell, Slot, Space,
    WriteMode, XattrMode,
};

pub(crate) struct LiveAndPast {
    pub live: Passthrough,
    pub past: Past,
}

fn is_past(node: NodeId) -> bool {
    node >= past::TOP
}

/// Whether this is the name that leads to the past.
fn is_door(slot: Slot<'_>) -> bool {
    slot.parent == NodeId::ROOT && slot.name == RESERVED
}

impl LiveAndPast {
    fn of(&self, node: NodeId) -> &dyn Shell {
        if is_past(node) { &self.past } else { &self.live }
    }

    fn at(&self, slot: Slot<'_>) -> &dyn Shell {
        self.of(if is_door(slot) { past::TOP } else { slot.parent })
    }
}

/// Passes each method on to the shell that the expression after it picks.
macro_rules! pass_on {
    ($($name:ident($($argument:ident: $type:ty),*) -> $result:ty => $pick:ident($by:expr);)*) => {
        $(fn $name(&self, $($argument: $type),*) -> $result {
            self.$pick($by).$name($($argument),*)
        })*
    };
}

impl Shell for LiveAndPast {
    fn lookup(&self, slot: Slot<'_>) -> FsResult<Option<Attrs>> {
        if is_door(slot) { self.past.attrs(past::TOP).map(Some) } else { self.at(slot).lookup(slot) }
    }

    fn link(&self, caller: Caller, node: NodeId, slot: Slot<'_>) -> FsResult<Attrs> {
        if is_past(node) { Err(Errno::XDEV.into()) } else { self.at(slot).link(caller, node, slot) }
    }

    fn rename(&self, caller: Caller, from: Slot<'_>, to: Slot<'_>, mode: RenameMode) -> FsResult<()> {
        // The past refuses a rename, whichever end is in it.
        let deciding = if is_door(to) || is_past(to.parent) { to } else { from };
        self.at(deciding).rename(caller, from, to, mode)
    }

    fn has_birth_times(&self) -> bool {
        true
    }

    pass_on! {
        attrs(node: NodeId) -> FsResult<Attrs> => of(node);
        enumerate(dir: NodeId, offset: u64, sink: &mut DirSink<'_>) -> FsResult<()> => of(dir);
        read(node: NodeId, offset: u64, size: u32) -> FsResult<Vec<u8>> => of(node);
        invalidate(node: NodeId) -> () => of(node);
        absent_ttl(dir: NodeId) -> Duration => of(dir);
        read_link(node: NodeId) -> FsResult<Vec<u8>> => of(node);
        xattr(node: NodeId, name: &[u8]) -> FsResult<Vec<u8>> => of(node);
        xattr_names(node: NodeId) -> FsResult<Vec<Vec<u8>>> => of(node);
        seek(node: NodeId, offset: u64, to: Seek) -> FsResult<Option<u64>> => of(node);
        space() -> FsResult<Space> => of(NodeId::ROOT);
        forget(node: NodeId, references: u64) -> () => of(node);
        fsync(node: NodeId, data_only: bool) -> FsResult<()> => of(node);
        write(caller: Caller, node: NodeId, offset: u64, data: &[u8], mode: WriteMode) -> FsResult<usize> => of(node);
        create_unnamed(caller: Caller, dir: NodeId, mode: NewMode) -> FsResult<Attrs> => of(dir);
        create(caller: Caller, slot: Slot<'_>, kind: Kind, mode: NewMode, rdev: u32) -> FsResult<Attrs> => at(slot);
        mkdir(caller: Caller, slot: Slot<'_>, mode: NewMode) -> FsResult<Attrs> => at(slot);
        symlink(caller: Caller, slot: Slot<'_>, target: &[u8]) -> FsResult<Attrs> => at(slot);
        unlink(caller: Caller, slot: Slot<'_>) -> FsResult<()> => at(slot);
        rmdir(caller: Caller, slot: Slot<'_>) -> FsResult<()> => at(slot);
        set_attrs(caller: Caller, node: NodeId, set: SetAttrs) -> FsResult<Attrs> => of(node);
        set_xattr(caller: Caller, node: NodeId, name: &[u8], value: &[u8], mode: XattrMode) -> FsResult<()> => of(node);
        remove_xattr(caller: Caller, node: NodeId, name: &[u8]) -> FsResult<()> => of(node);
        fallocate(caller: Caller, node: NodeId, offset: u64, length: u64, how: Allocate) -> FsResult<()> => of(node);
    }
}
