//! Any bytes as a backup's manifest. One that parses must survive being written again.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    assert_ne!(everfs::internals::check_manifest(input), Some(false));
});
