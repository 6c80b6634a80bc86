//! Properties of records, paths, coalescing and extents, which need no mount.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use everfs::internals::{
    Content, Event, Extent, ExtentEdit, Extents, Operation, Pos, Process, Record, RelPath, Seq, Source, Time, absorb,
};
use proptest::prelude::*;
use rstest::rstest;

fn path() -> impl Strategy<Value = RelPath> {
    prop::collection::vec(prop::sample::select(&b"ab/.\xff\n"[..]), 0..8)
        .prop_filter_map("leaves the root", RelPath::new)
}

fn operation() -> impl Strategy<Value = Operation> {
    use Operation::*;
    let content = prop_oneof![
        any::<Vec<u8>>().prop_map(Content::Inline),
        any::<([u8; 32], u64)>().prop_map(|(hash, size)| Content::Blob { hash, size })
    ];
    let parts = (path(), path(), content, any::<(u64, u32, Option<u32>, Option<i64>, Vec<u8>)>(), 0..18usize);
    parts.prop_map(|(path, other, content, (number, mode, id, time, bytes), which)| {
        let p = || path.clone();
        let time = time.map(Time::from_nanos);
        let all = [
            FileCreate { path: p(), mode, content: content.clone() },
            FileWrite { path: p(), offset: number, data: content.clone() },
            FileTruncate { path: p(), new_size: number },
            FileZero { path: p(), offset: number, length: number / 3 },
            FileDelete { path: p() },
            FileRename { old_path: other.clone(), new_path: p() },
            DirCreate { path: p(), mode },
            DirDelete { path: p() },
            DirRename { old_path: other.clone(), new_path: p() },
            SetPermissions { path: p(), mode },
            SetTimestamps { path: p(), atime: time, mtime: None },
            SetOwnership { path: p(), uid: id, gid: Some(mode) },
            SymlinkCreate { path: p(), target: bytes.clone() },
            SymlinkDelete { path: p() },
            HardLinkCreate { existing_path: other, new_path: p() },
            SetXattr { path: p(), name: bytes.clone(), value: bytes.clone() },
            RemoveXattr { path: p(), name: bytes },
            Operation::rewrite(&path, content),
        ];
        all[which].clone()
    })
}

fn record(seq: u64, pid: u32, time: i64, op: Operation) -> Record {
    Record {
        seq: Seq(seq),
        time,
        span: 0,
        process: Process { pid, name: "p".into(), run: None },
        event: Event::Op(op),
        stamp: None,
    }
}

/// A record whose content is staged, with those bytes.
#[derive(Clone)]
struct StagedRecord {
    record: Record,
    bytes: Vec<u8>,
}

#[derive(Debug, Default, PartialEq)]
struct PlainFile {
    mode: u32,
    bytes: Vec<u8>,
}

/// Applies operations to the files `a` and `b`, in the plainest way.
fn replay(records: &[StagedRecord]) -> [PlainFile; 2] {
    let mut files: [PlainFile; 2] = Default::default();
    for StagedRecord { record, bytes } in records {
        for step in record.op().unwrap().steps() {
            let file = &mut files[usize::from(step.path().as_bytes() == b"b")];
            assert!(step.content().is_none_or(|content| content.size() == bytes.len() as u64));
            match *step {
                Operation::FileCreate { mode, .. } => *file = PlainFile { mode, bytes: bytes.clone() },
                Operation::FileWrite { offset, .. } => {
                    file.bytes.resize(file.bytes.len().max(offset as usize + bytes.len()), 0);
                    file.bytes[offset as usize..][..bytes.len()].copy_from_slice(bytes);
                }
                Operation::FileTruncate { new_size, .. } => file.bytes.resize(new_size as usize, 0),
                Operation::SetPermissions { mode, .. } => file.mode = mode,
                _ => *file = PlainFile::default(),
            }
        }
    }
    files
}

fn coalesce(raw: &[StagedRecord]) -> Vec<StagedRecord> {
    let mut merged: Vec<StagedRecord> = Vec::new();
    for next in raw {
        if let Some(pending) = merged.last_mut()
            && absorb(&mut pending.record, &next.record, 100)
        {
            pending.bytes.extend(&next.bytes);
        } else {
            merged.push(next.clone());
        }
    }
    merged
}

#[derive(Clone, Copy, Debug)]
enum Verb {
    Create,
    Write,
    Truncate,
    Chmod,
    Delete,
}

/// What a process does to a file. A create or a write has two bytes.
#[derive(Clone, Copy, Debug)]
struct Deed {
    verb: Verb,
    file: &'static str,
    pid: u32,
    /// The offset in pairs of bytes, the size or the mode.
    number: u64,
    /// The time since the deed before.
    pause: i64,
}

fn deed() -> impl Strategy<Value = Deed> {
    use Verb::*;
    let verb = prop::sample::select(&[Create, Write, Write, Write, Write, Truncate, Chmod, Delete][..]);
    let file = prop::sample::select(&["a", "a", "a", "b"][..]);
    let pid = prop::sample::select(&[1, 1, 1, 2][..]);
    (verb, file, pid, 0..3u64, 0..110i64).prop_map(|(verb, file, pid, number, pause)| Deed {
        verb,
        file,
        pid,
        number,
        pause,
    })
}

/// The records of these deeds, numbered from 1.
fn stage(deeds: &[Deed]) -> Vec<StagedRecord> {
    let mut staged = Vec::new();
    let mut time = 0;
    for (seq, deed) in (1..).zip(deeds) {
        let path = RelPath::new(deed.file).unwrap();
        let bytes = if matches!(deed.verb, Verb::Create | Verb::Write) { vec![seq as u8; 2] } else { Vec::new() };
        let content = Content::Staged { size: bytes.len() as u64 };
        let op = match deed.verb {
            Verb::Create => Operation::FileCreate { path, mode: 1, content },
            Verb::Write => Operation::FileWrite { path, offset: deed.number * 2, data: content },
            Verb::Truncate => Operation::FileTruncate { path, new_size: deed.number },
            Verb::Chmod => Operation::SetPermissions { path, mode: deed.number as u32 },
            Verb::Delete => Operation::FileDelete { path },
        };
        time += deed.pause;
        staged.push(StagedRecord { record: record(seq, deed.pid, time, op), bytes });
    }
    staged
}

const CREATE: Deed = Deed { verb: Verb::Create, file: "a", pid: 1, number: 0, pause: 0 };
const APPEND: Deed = Deed { verb: Verb::Write, number: 1, ..CREATE };

#[rstest]
#[case::at_the_end_of_the_window(Deed { pause: 100, ..APPEND }, 1)]
#[case::not_across_paths(Deed { file: "b", ..APPEND }, 2)]
#[case::not_across_processes(Deed { pid: 2, ..APPEND }, 2)]
#[case::not_across_a_pause(Deed { pause: 101, ..APPEND }, 2)]
#[case::not_across_a_hole(Deed { number: 2, ..APPEND }, 2)]
fn coalescing_merges_a_create_with_its_write(#[case] write: Deed, #[case] records: usize) {
    assert_eq!(coalesce(&stage(&[CREATE, write])).len(), records);
}

#[test]
fn a_deeply_nested_batch_is_refused_without_overflowing_the_stack() {
    let nested =
        postcard::to_stdvec(&Operation::Batch(vec![Operation::Batch(Vec::new())])).unwrap()[..2].repeat(1_000_000);
    assert!(postcard::from_bytes::<Operation>(&nested).is_err());
}

/// The path as the standard library reads it, unless it leaves the root.
fn normalise(raw: &[u8]) -> Option<PathBuf> {
    let mut path = PathBuf::new();
    for component in Path::new(OsStr::from_bytes(raw)).components() {
        match component {
            Component::Normal(name) => path.push(name),
            Component::ParentDir => path = path.parent()?.to_owned(),
            _ => {}
        }
    }
    Some(path)
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: prop::test_runner::RngSeed::Fixed(1),
        cases: 1000,
        failure_persistence: None,
        ..Default::default()
    })]

    #[test]
    fn records_survive_serialisation(op in operation(), seq: u64, time: i64) {
        let record = record(seq, 7, time, op);
        prop_assert_eq!(everfs::internals::decode_record(&postcard::to_stdvec(&record).unwrap()).unwrap(), record);
    }

    #[test]
    fn paths_normalise_as_the_standard_library_reads_them(
        raw in prop::collection::vec(prop::sample::select(&b"a/.\xff"[..]), 0..12),
    ) {
        let expected = normalise(&raw);
        let expected = expected.as_ref().map(|path| path.as_os_str().as_bytes());
        let normal = RelPath::new(&raw);
        prop_assert_eq!(normal.as_ref().map(RelPath::as_bytes), expected);
        let stored = postcard::from_bytes::<RelPath>(&postcard::to_stdvec(&raw).unwrap());
        prop_assert_eq!(stored.is_ok(), normal.is_some_and(|normal| normal.as_bytes() == raw));
    }

    #[test]
    fn coalescing_never_changes_a_replay(deeds in prop::collection::vec(deed(), 1..40)) {
        let raw = stage(&deeds);
        let merged = coalesce(&raw);
        for end in 1..=merged.len() {
            let last_seq = merged[end - 1].record.seq;
            prop_assert_eq!(replay(&merged[..end]), replay(&raw[..last_seq.0 as usize]));
        }
    }

    #[test]
    fn extents_track_where_each_byte_came_from(
        edits in prop::collection::vec((any::<bool>(), 0..40u64, 0..20u64), 0..20),
        start in 0..60u64,
    ) {
        let mut extents = Extents::default();
        let mut expected = [None; 60];
        for ((put, offset, length), id) in edits.into_iter().zip(0..) {
            let source = Source::Record(Pos::start_of(id));
            if put {
                extents.apply(ExtentEdit::Put { offset, extent: Extent { source, skip: 0, length } });
            } else {
                extents.apply(ExtentEdit::Clear { start: offset, end: offset + length });
            }
            for at in 0..length {
                expected[(offset + at) as usize] = put.then_some((source, at));
            }
        }
        let mut actual = [None; 60];
        for (offset, extent) in extents.within(start, 60) {
            for at in 0..extent.length {
                actual[(offset + at) as usize] = Some((extent.source, extent.skip + at));
            }
        }
        expected[..start as usize].fill(None);
        prop_assert_eq!(actual, expected);
    }
}
