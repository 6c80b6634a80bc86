//! Sends the result of a [`Shell`](crate::shell::Shell) call to the kernel, one function for each kind of reply.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use fuser::{
    Errno, FileHandle, FopenFlags, Generation, INodeNo, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectoryPlus,
    ReplyEmpty, ReplyEntry, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyStatx, ReplyWrite, ReplyXattr, StatxAttr,
};

use super::convert::{errno, file_attr};
use crate::shell::{Attrs, DirEntry, FsResult, NAME_MAX, Space};

/// Shells know files by their nodes alone.
const NO_HANDLE: FileHandle = FileHandle(0);

fn generation(attrs: &Attrs) -> Generation {
    Generation(attrs.generation.into())
}

/// For the replies in which `fuser` takes one lifetime for both the name and the attributes.
fn shorter_ttl(attrs: &Attrs) -> Duration {
    attrs.attr_ttl.min(attrs.entry_ttl)
}

pub(crate) fn entry(reply: ReplyEntry, result: FsResult<Attrs>) {
    match result {
        Ok(attrs) => reply.entry_with_ttls(&attrs.attr_ttl, &attrs.entry_ttl, &file_attr(&attrs), generation(&attrs)),
        Err(error) => reply.error(errno(error)),
    }
}

pub(crate) fn created(reply: ReplyCreate, result: FsResult<Attrs>) {
    match result {
        Ok(attrs) => {
            let ttl = shorter_ttl(&attrs);
            reply.created(&ttl, &file_attr(&attrs), generation(&attrs), NO_HANDLE, FopenFlags::FOPEN_KEEP_CACHE);
        }
        Err(error) => reply.error(errno(error)),
    }
}

pub(crate) fn opened(reply: ReplyOpen, result: FsResult<()>) {
    match result {
        Ok(()) => reply.opened(NO_HANDLE, FopenFlags::FOPEN_KEEP_CACHE),
        Err(error) => reply.error(errno(error)),
    }
}

pub(crate) fn attrs(reply: ReplyAttr, result: FsResult<Attrs>) {
    match result {
        Ok(attrs) => reply.attr(&attrs.attr_ttl, &file_attr(&attrs)),
        Err(error) => reply.error(errno(error)),
    }
}

pub(crate) fn attrs_with_birth(reply: ReplyStatx, result: FsResult<Attrs>) {
    match result {
        Ok(attrs) => {
            let btime = attrs.born.map(Into::into);
            reply.statx(&attrs.attr_ttl, &StatxAttr { btime, ..file_attr(&attrs).into() });
        }
        Err(error) => reply.error(errno(error)),
    }
}

pub(crate) fn empty(reply: ReplyEmpty, result: FsResult<()>) {
    match result {
        Ok(()) => reply.ok(),
        Err(error) => reply.error(errno(error)),
    }
}

pub(crate) fn data(reply: ReplyData, result: FsResult<Vec<u8>>) {
    match result {
        Ok(data) => reply.data(&data),
        Err(error) => reply.error(errno(error)),
    }
}

pub(crate) fn written(reply: ReplyWrite, result: FsResult<usize>) {
    match result {
        Ok(written) => reply.written(written as u32),
        Err(error) => reply.error(errno(error)),
    }
}

/// `room` is the size of the caller's buffer, or 0 if it only asks how large that has to be.
pub(crate) fn xattr(reply: ReplyXattr, room: u32, result: FsResult<Vec<u8>>) {
    match result {
        Ok(data) if room == 0 => reply.size(data.len() as u32),
        Ok(data) if data.len() > room as usize => reply.error(Errno::ERANGE),
        Ok(data) => reply.data(&data),
        Err(error) => reply.error(errno(error)),
    }
}

pub(crate) fn offset(reply: ReplyLseek, result: FsResult<Option<u64>>) {
    match result {
        Ok(Some(found)) => reply.offset(found as i64),
        Ok(None) => reply.error(Errno::ENXIO),
        Err(error) => reply.error(errno(error)),
    }
}

pub(crate) fn space(reply: ReplyStatfs, result: FsResult<Space>) {
    match result {
        Ok(space) => reply.statfs(
            space.blocks,
            space.blocks_free,
            space.blocks_available,
            space.files,
            space.files_free,
            space.block_size,
            NAME_MAX as u32,
            space.block_size,
        ),
        Err(error) => reply.error(errno(error)),
    }
}

/// Adds an entry to a listing that has yet to be sent. Returns whether there was room for it.
pub(crate) fn add_to_listing(reply: &mut ReplyDirectoryPlus, entry: &DirEntry<'_>) -> bool {
    let attrs = &entry.attrs;
    let name = OsStr::from_bytes(entry.name);
    let ttl = shorter_ttl(attrs);
    let is_full = reply.add(INodeNo(attrs.node.0), entry.next, name, &ttl, &file_attr(attrs), generation(attrs));
    !is_full
}
