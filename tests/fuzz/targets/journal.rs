//! Any bytes as a segment, and any payloads in intact frames, through scanning and decoding.
#![no_main]

use std::sync::LazyLock;

use everfs::internals::{Next, Pos, RawFrame, Reader, Scan, header, segment_path};

static DIR: LazyLock<tempfile::TempDir> = LazyLock::new(|| tempfile::tempdir().unwrap());

libfuzzer_sys::fuzz_target!(|parts: Vec<(bool, &[u8])>| {
    let mut segment = Vec::new();
    for (framed, bytes) in parts {
        // The fuzzer cannot guess a checksum.
        if framed {
            segment.extend(header([bytes, &[]]));
        }
        segment.extend(bytes);
    }
    std::fs::write(segment_path(DIR.path(), 0), &segment).unwrap();
    let (mut scan, end) = (Scan::new(DIR.path(), Pos::default()), Pos::start_of(1));
    loop {
        match scan.try_next(end).unwrap() {
            Next::End => break,
            Next::Broken(_) => scan.skip(end).unwrap(),
            Next::Frame(pos, payload) => {
                assert_eq!(Reader::new(DIR.path()).read(pos).unwrap(), payload);
                let _ = (RawFrame::decode(payload), everfs::internals::decode_record(payload));
            }
        }
    }
});
