//! Any bytes as upgrade state: as they are, in a valid envelope, and as a recording's own part.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let _ = everfs::internals::check_state(bytes);
    let mut sealed = [b"everfsUP\x02\0\0\0", bytes].concat();
    sealed.extend(crc32fast::hash(&sealed).to_le_bytes());
    let _ = everfs::internals::check_state(&sealed);
    let _ = everfs::internals::Recording::check_state(bytes);
});
