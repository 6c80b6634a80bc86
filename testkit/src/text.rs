//! Names, contents and differences as text that reads well.

/// Longer content is not spelled out.
pub const SPELLED_OUT: usize = 120;

/// Bytes in quotes, on one line.
pub fn quote(bytes: &[u8]) -> String {
    let chunks = bytes.utf8_chunks();
    let parts = chunks.map(|chunk| format!("{}{}", chunk.valid().escape_debug(), chunk.invalid().escape_ascii()));
    format!("\"{}\"", parts.collect::<String>().replace(r"\'", "'"))
}

/// A name, in quotes only where it needs them.
pub fn name(bytes: &[u8]) -> String {
    let plain = !bytes.is_empty() && bytes.iter().all(|byte| byte.is_ascii_graphic() && !b"\"\\".contains(byte));
    if plain { String::from_utf8_lossy(bytes).into() } else { quote(bytes) }
}

/// Short content in quotes, and long content as its size and hash.
pub fn content(bytes: &[u8]) -> String {
    match bytes.len() {
        ..=SPELLED_OUT => quote(bytes),
        size => format!("<{size} bytes, blake3 {}>", &blake3::hash(bytes).to_hex()[..16]),
    }
}

/// A unified diff, if the texts differ.
pub fn diff(what: &str, expected: &str, actual: &str) -> Option<String> {
    if expected == actual {
        return None;
    }
    let mut options = diffy::DiffOptions::new();
    options.set_original_filename(format!("expected {what}")).set_modified_filename(format!("actual {what}"));
    Some(options.create_patch(expected, actual).to_string())
}
