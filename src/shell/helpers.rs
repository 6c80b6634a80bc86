//! What several shells need in order to number nodes and serve reads.

/// A number that depends only on `parts`, in every process and version.
pub(crate) fn digest(parts: &[&[u8]]) -> u64 {
    let mut hasher = blake3::Hasher::new();
    for part in parts {
        let length = part.len() as u64;
        hasher.update(&length.to_le_bytes());
        hasher.update(part);
    }
    let mut first = [0; 8];
    hasher.finalize_xof().fill(&mut first);
    u64::from_le_bytes(first)
}

/// The part of `data` that a read asks for.
pub(crate) fn slice(data: &[u8], offset: u64, size: u32) -> Vec<u8> {
    let Ok(start) = usize::try_from(offset) else { return Vec::new() };
    let rest = data.get(start..).unwrap_or_default();
    let length = rest.len().min(size as usize);
    rest[..length].to_vec()
}
