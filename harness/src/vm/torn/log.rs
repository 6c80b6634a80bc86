//! QEMU's log of a disk's writes, in the format of Linux's `dm-log-writes`.
//!
//! It is made of sectors: one for the whole log, and one for each entry, which the entry's data follows.

use crate::{Result, ensure};

pub(super) const SECTOR: usize = 512;

const MAGIC: u64 = 0x006a_7366_7773_6872;
const FLUSH: u64 = 1;

pub(super) enum Entry<'a> {
    Write(Write<'a>),
    /// All earlier writes are now durable.
    Flush,
}

#[derive(Clone, Copy)]
pub(super) struct Write<'a> {
    pub offset: u64,
    pub data: &'a [u8],
}

fn number(sector: &[u8], index: usize) -> u64 {
    u64::from_le_bytes(sector.as_chunks().0[index])
}

fn take<'a>(rest: &mut &'a [u8], sectors: u64) -> Result<&'a [u8]> {
    Ok(rest.split_off(..sectors as usize * SECTOR).ok_or("the write log ends too soon")?)
}

pub(super) fn parse(mut log: &[u8]) -> Result<Vec<Entry<'_>>> {
    let header = take(&mut log, 1)?;
    ensure!(number(header, 0) == MAGIC, "QEMU has written no log");
    let mut entries = Vec::new();
    for _ in 0..number(header, 2) {
        let entry = take(&mut log, 1)?;
        match number(entry, 2) {
            0 => {
                let offset = number(entry, 0) * SECTOR as u64;
                entries.push(Entry::Write(Write { offset, data: take(&mut log, number(entry, 1))? }));
            }
            FLUSH => entries.push(Entry::Flush),
            flags => return Err(format!("the write log has an entry with the flags {flags:#x}").into()),
        }
    }
    Ok(entries)
}
