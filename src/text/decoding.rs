//! Reading a file as UTF-8, whichever way it was saved.

use encoding_rs::{Decoder, Encoding, UTF_8};

/// The most bytes that a byte-order mark has.
const LONGEST_MARK: usize = 3;

/// Drops a byte-order mark, and turns what one declares to be UTF-16 into UTF-8. All other bytes stay as they are.
pub(crate) enum Decoding {
    /// The first bytes, while there are too few to tell.
    Undecided(Vec<u8>),
    Unchanged,
    Utf16(Decoder),
}

impl Decoding {
    /// For a file that is read from its start.
    pub(crate) fn new() -> Self {
        Self::Undecided(Vec::new())
    }

    /// Appends to `text` what the next `bytes` of the file stand for.
    pub(crate) fn push(&mut self, bytes: &[u8], text: &mut Vec<u8>) {
        match self {
            Self::Unchanged => text.extend_from_slice(bytes),
            Self::Utf16(decoder) => {
                let mut decoded = String::with_capacity(decoder.max_utf8_buffer_length(bytes.len()).unwrap_or(0));
                let _ = decoder.decode_to_string(bytes, &mut decoded, false);
                text.extend_from_slice(decoded.as_bytes());
            }
            Self::Undecided(start) => {
                let (head, rest) = bytes.split_at(bytes.len().min(LONGEST_MARK - start.len()));
                start.extend_from_slice(head);
                if start.len() == LONGEST_MARK {
                    self.decide(text);
                    self.push(rest, text);
                }
            }
        }
    }

    /// Call it at the end of the file too, which may be shorter than a mark.
    pub(crate) fn decide(&mut self, text: &mut Vec<u8>) {
        let Self::Undecided(start) = self else { return };
        let start = std::mem::take(start);
        let (encoding, mark_length) = Encoding::for_bom(&start).unwrap_or((UTF_8, 0));
        *self =
            if encoding == UTF_8 { Self::Unchanged } else { Self::Utf16(encoding.new_decoder_without_bom_handling()) };
        self.push(&start[mark_length..], text);
    }
}

/// A whole file as text. `None` if it is binary, which a NUL gives away.
pub(crate) fn decode(bytes: &[u8]) -> Option<Vec<u8>> {
    let mut decoding = Decoding::new();
    let mut text = Vec::new();
    decoding.push(bytes, &mut text);
    decoding.decide(&mut text);
    (!text.contains(&0)).then_some(text)
}

/// A line without its LF or CR LF.
pub(crate) fn without_ending(line: &[u8]) -> &[u8] {
    let line = line.strip_suffix(b"\n").unwrap_or(line);
    line.strip_suffix(b"\r").unwrap_or(line)
}
