//! Which neighbouring opcodes become one.

use super::{Content, Event, Operation, Record};

/// Bounds how much of the raw journal waits for one opcode to end.
const MAX_SIZE: u64 = 256 << 20;
/// In quiet periods. A file that is written for hours can still be read as of any minute.
const MAX_SPAN: i64 = 5;

/// Merges `next` into `pending`, the record just before it, if a replay cannot tell and no
/// boundary lies between them. Both have staged content; the caller joins the bytes.
pub fn absorb(pending: &mut Record, next: &Record, quiet: i64) -> bool {
    let gap = next.time.saturating_sub(pending.time);
    let span = pending.span.saturating_add(gap);
    let Event::Op(first) = &mut pending.event else { return false };
    let Event::Op(second) = &next.event else { return false };
    let in_time = (0..=quiet).contains(&gap) && span <= quiet.saturating_mul(MAX_SPAN);
    let may_merge = in_time && pending.process == next.process && first.path() == second.path();
    if !may_merge || !merge(first, second) {
        return false;
    }
    pending.seq = next.seq;
    pending.time = next.time;
    pending.span = span;
    pending.stamp = next.stamp;
    true
}

/// Makes `first` do the work of both, which act on one path. Returns whether it could.
fn merge(first: &mut Operation, second: &Operation) -> bool {
    use Operation::{Batch, FileCreate, FileTruncate, FileWrite, SetPermissions};
    match (first, second) {
        (SetPermissions { mode, .. }, SetPermissions { mode: last, .. }) => {
            *mode = *last;
            true
        }
        (FileCreate { content: Content::Staged { size }, .. }, FileWrite { offset, data, .. }) => {
            extend(0, size, *offset, data)
        }
        (FileWrite { offset: start, data: Content::Staged { size }, .. }, FileWrite { offset, data, .. }) => {
            extend(*start, size, *offset, data)
        }
        (first @ FileTruncate { new_size: 0, .. }, FileWrite { path, offset: 0, data }) => {
            *first = Operation::rewrite(path, data.clone());
            true
        }
        (Batch(steps), FileWrite { .. }) => steps.last_mut().is_some_and(|last| merge(last, second)),
        _ => false,
    }
}

/// Adds `more` to the `size` bytes at `start`, if its `offset` is where they end. Returns whether it did.
fn extend(start: u64, size: &mut u64, offset: u64, more: &Content) -> bool {
    let is_contiguous = start.checked_add(*size) == Some(offset);
    if !is_contiguous || *size >= MAX_SIZE {
        return false;
    }
    *size = size.saturating_add(more.size());
    true
}
