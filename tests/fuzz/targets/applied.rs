//! Any bytes as a workspace's record of what it has applied.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let _ = everfs::internals::Applied::parse(bytes);
});
