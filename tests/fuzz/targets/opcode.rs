//! Any bytes as a record. One that parses must print, merge and survive being written again.
#![no_main]

use everfs::internals::{decode_record};

libfuzzer_sys::fuzz_target!(|input: (&[u8], &[u8])| {
    let Ok(mut record) = decode_record(input.0) else { return };
    assert_eq!(decode_record(&postcard::to_stdvec(&record).unwrap()).unwrap(), record);
    assert_eq!(record.to_json().is_some(), record.op().is_some());
    if let Ok(next) = decode_record(input.1) {
        everfs::internals::absorb(&mut record, &next, i64::MAX);
    }
});
