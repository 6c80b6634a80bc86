//! Expands `$Id$` as Git does. Unlike gix, Git also renews an id that was committed expanded.

use super::ObjectId;

/// `stored` is the content of the blob `id`.
pub(super) fn expand(stored: &[u8], id: ObjectId) -> Vec<u8> {
    let mut expanded = Vec::with_capacity(stored.len());
    let mut rest = stored;
    while let Some(dollar) = rest.iter().position(|&byte| byte == b'$') {
        expanded.extend_from_slice(&rest[..=dollar]);
        rest = &rest[dollar + 1..];
        if let Some(length) = keyword_length(rest) {
            expanded.extend_from_slice(format!("Id: {id} $").as_bytes());
            rest = &rest[length..];
        }
    }
    expanded.extend_from_slice(rest);
    expanded
}

/// The length of the `Id$` or `Id: word $` with which `text` begins.
fn keyword_length(text: &[u8]) -> Option<usize> {
    if text.starts_with(b"Id$") {
        return Some(3);
    }
    let after_colon = text.strip_prefix(b"Id:")?;
    let end = after_colon.iter().position(|&byte| byte == b'$' || byte == b'\n')?;
    // One with several words is another system's.
    let has_several_words = end > 2 && after_colon[1..end - 1].contains(&b' ');
    (after_colon[end] == b'$' && !has_several_words).then_some(end + 4)
}
