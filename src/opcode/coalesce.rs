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
    let (Event::Op(first), Event::Op(second)) = (&mut pending.event, &next.event) else { return false };
    let in_time = (0..=quiet).contains(&gap) && span <= quiet.saturating_mul(MAX_SPAN);
    if !(in_time && pending.process == next.process && first.path() == second.path() && merge(first, second)) {
        return false;
    }
    (pending.seq, pending.time, pending.span, pending.stamp) = (next.seq, next.time, span, next.stamp);
    true
}

fn merge(first: &mut Operation, second: &Operation) -> bool {
    use Operation::{Batch, FileCreate, FileTruncate, FileWrite, SetPermissions};
    let extend = |start: u64, size: &mut u64, offset: u64, more: &Content| {
        let contiguous = start.checked_add(*size) == Some(offset) && *size < MAX_SIZE;
        if contiguous {
            *size = size.saturating_add(more.size());
        }
        contiguous
    };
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
