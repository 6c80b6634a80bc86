//! POSIX ACLs, as Linux keeps them in extended attributes: a version, and then entries of a tag, permissions and an id.

pub(crate) const ACCESS: &[u8] = b"system.posix_acl_access";
/// What a directory hands down to new nodes.
pub(crate) const DEFAULT: &[u8] = b"system.posix_acl_default";

const NAMED_USER: u16 = 0x02;
const OWNING_GROUP: u16 = 0x04;
const NAMED_GROUP: u16 = 0x08;
const MASK: u16 = 0x10;
const OTHERS: u16 = 0x20;

/// The permissions of each entry with this tag.
fn permissions(acl: &[u8], tag: u16) -> impl Iterator<Item = u32> {
    let (entries, _) = acl.get(4..).unwrap_or_default().as_chunks::<8>();
    entries.iter().filter(move |entry| entry[..2] == tag.to_le_bytes()).map(|entry| u32::from(entry[2] & 0o7))
}

/// What all entries with this tag allow.
fn common(acl: &[u8], tag: u16) -> u32 {
    permissions(acl, tag).fold(0o7, |common, granted| common & granted)
}

/// The mode of a node that is made with `mode` in a directory with this default ACL.
pub(crate) fn inherited_mode(default: &[u8], mode: u32) -> u32 {
    let group = permissions(default, MASK).next().unwrap_or_else(|| common(default, OWNING_GROUP));
    mode & (0o7700 | group << 3 | common(default, OTHERS))
}

/// A mode that, with no ACL, lets nobody do more than `mode` and `acl` together do.
pub(crate) fn mode_without(acl: &[u8], mode: u32) -> u32 {
    let mask = mode >> 3 & 0o7;
    let named = |tag| permissions(acl, tag).fold(0o7, |common, granted| common & granted & mask);
    let group = common(acl, OWNING_GROUP) & named(NAMED_USER);
    let others = named(NAMED_USER) & named(NAMED_GROUP);
    mode & (0o7700 | group << 3 | others)
}
