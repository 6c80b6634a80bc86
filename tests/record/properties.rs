use everfs::opcode::{self, Content, Event, Operation, Process, Record, RelPath};
use everfs::store::extents::{Edit, Extent, Extents, Source};
use everfs::store::frames::Pos;
use everfs::time::Time;
use proptest::prelude::*;

use crate::model::{self, assert_same, snapshot};

#[test]
fn random_calls_behave_as_on_a_plain_directory_and_replay_at_every_mark() {
    let cases = std::env::var("EVERFS_TEST_CASES").map_or(24, |cases| cases.parse().unwrap());
    model::check(cases, |calls| {
        let sandbox = crate::mounted("mkdir ../plain");
        let mut marks = Vec::new();
        model::run_alike(&calls, &sandbox.path("d"), &sandbox.path("plain"), |tree| {
            sandbox.sh(&format!("everfs -C d mark m{}", marks.len()));
            marks.push(tree);
        });
        // Checking Pijul is part of `verify`. Without moves it would pass too, so ask that as well.
        assert!(!sandbox.sh("everfs -C d verify; cat run/everfs/*.log").contains("without moves"));
        for (round, first) in ["", "everfs -C d prune --before now; everfs -C d verify"].iter().enumerate() {
            sandbox.sh(first);
            for (mark, tree) in marks.iter().enumerate() {
                sandbox.sh(&format!("everfs -C d replay ../r{round}-{mark} --at m{mark}"));
                assert_same(
                    &snapshot(&sandbox.path(format!("r{round}-{mark}"))),
                    tree,
                    &format!("replay of m{mark} after {first:?}"),
                );
            }
        }
        let middle = marks.len() / 2;
        sandbox.sh(&format!("everfs -C d restore --at m{middle}"));
        assert_same(&snapshot(&sandbox.path("d")), &marks[middle], "the restored directory");
        assert_eq!(sandbox.sh(&format!("everfs -C d restore --at m{middle} --dry-run")), "");
    });
}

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
        let (p, time) = (|| path.clone(), time.map(Time::from_nanos));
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
        seq,
        time,
        span: 0,
        process: Process { pid, name: "p".into(), run: None },
        event: Event::Op(op),
        stamp: None,
    }
}

/// A record whose content is staged, with those bytes.
type Staged = (Record, Vec<u8>);

/// Applies operations to files that are a mode and bytes, in the plainest way.
fn replay(records: &[Staged]) -> [(u32, Vec<u8>); 2] {
    let mut files: [(u32, Vec<u8>); 2] = Default::default();
    for (record, bytes) in records {
        for step in record.op().unwrap().steps() {
            let file = &mut files[usize::from(step.path().as_bytes() == b"b")];
            assert!(step.content().is_none_or(|content| content.size() == bytes.len() as u64));
            match *step {
                Operation::FileCreate { mode, .. } => *file = (mode, bytes.clone()),
                Operation::FileWrite { offset, .. } => {
                    file.1.resize(file.1.len().max(offset as usize + bytes.len()), 0);
                    file.1[offset as usize..][..bytes.len()].copy_from_slice(bytes);
                }
                Operation::FileTruncate { new_size, .. } => file.1.resize(new_size as usize, 0),
                Operation::SetPermissions { mode, .. } => file.0 = mode,
                _ => *file = Default::default(),
            }
        }
    }
    files
}

fn coalesce(raw: &[Staged]) -> Vec<Staged> {
    let mut merged: Vec<Staged> = Vec::new();
    for (record, bytes) in raw {
        if merged.last_mut().is_some_and(|(pending, _)| opcode::absorb(pending, record, 100)) {
            merged.last_mut().unwrap().1.extend(bytes);
        } else {
            merged.push((record.clone(), bytes.clone()));
        }
    }
    merged
}

fn staged(seq: u64, (kind, name, pid, number, gap): (u8, &str, u32, u64, i64), time: &mut i64) -> Staged {
    let (path, bytes) = (RelPath::new(name).unwrap(), if kind < 5 { vec![seq as u8; 2] } else { Vec::new() });
    let content = Content::Staged { size: bytes.len() as u64 };
    let op = match kind {
        0 => Operation::FileCreate { path, mode: 1, content },
        1..5 => Operation::FileWrite { path, offset: number * 2, data: content },
        5 => Operation::FileTruncate { path, new_size: number },
        6 => Operation::SetPermissions { path, mode: number as u32 },
        _ => Operation::FileDelete { path },
    };
    *time += gap;
    (record(seq, pid, *time, op), bytes)
}

#[test]
fn coalescing_merges_a_create_with_its_writes_but_not_across_paths_processes_or_pauses() {
    let length = |second| coalesce(&[staged(1, (0, "a", 1, 0, 0), &mut 0), staged(2, second, &mut 0)]).len();
    assert_eq!(length((1, "a", 1, 1, 100)), 1);
    for apart in [(1, "b", 1, 1, 0), (1, "a", 2, 1, 0), (1, "a", 1, 1, 101), (1, "a", 1, 2, 0)] {
        assert_eq!(length(apart), 2, "{apart:?}");
    }
}

#[test]
fn a_deeply_nested_batch_is_refused_without_overflowing_the_stack() {
    let nested =
        postcard::to_stdvec(&Operation::Batch(vec![Operation::Batch(Vec::new())])).unwrap()[..2].repeat(1_000_000);
    assert!(postcard::from_bytes::<Operation>(&nested).is_err());
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), cases: 1000, failure_persistence: None, ..Default::default() })]

    #[test]
    fn records_survive_serialisation(op in operation(), seq: u64, time: i64) {
        let record = record(seq, 7, time, op);
        prop_assert_eq!(everfs::store::decode_record(&postcard::to_stdvec(&record).unwrap()).unwrap(), record);
    }

    #[test]
    fn paths_normalise_as_the_standard_library_reads_them(raw in prop::collection::vec(prop::sample::select(&b"a/.\xff"[..]), 0..12)) {
        use std::os::unix::ffi::OsStrExt;
        use std::path::{Component, Path, PathBuf};
        let expected = Path::new(std::ffi::OsStr::from_bytes(&raw)).components().try_fold(PathBuf::new(), |path, component| match component {
            Component::Normal(name) => Some(path.join(name)),
            Component::ParentDir => path.parent().map(Into::into),
            _ => Some(path),
        });
        let normal = RelPath::new(&raw);
        prop_assert_eq!(normal.as_ref().map(RelPath::as_bytes), expected.as_ref().map(|path| path.as_os_str().as_bytes()));
        let stored = postcard::from_bytes::<RelPath>(&postcard::to_stdvec(&raw).unwrap());
        prop_assert_eq!(stored.is_ok(), normal.is_some_and(|normal| normal.as_bytes() == raw));
    }

    #[test]
    fn coalescing_never_changes_a_replay(
        steps in prop::collection::vec((0..8u8, prop::sample::select(&["a", "a", "a", "b"][..]), prop::sample::select(&[1, 1, 1, 2][..]), 0..3u64, 0..110i64), 1..40),
    ) {
        let mut time = 0;
        let raw: Vec<Staged> = steps.into_iter().zip(1..).map(|(step, seq)| staged(seq, step, &mut time)).collect();
        let merged = coalesce(&raw);
        for end in 1..=merged.len() {
            prop_assert_eq!(replay(&merged[..end]), replay(&raw[..merged[end - 1].0.seq as usize]));
        }
    }

    #[test]
    fn extents_track_where_each_byte_came_from(edits in prop::collection::vec((any::<bool>(), 0..40u64, 0..20u64), 0..20), start in 0..60u64) {
        let (mut extents, mut expected) = (Extents::default(), [None; 60]);
        for ((put, offset, length), id) in edits.into_iter().zip(0..) {
            let source = Source::Record(Pos::start_of(id));
            extents.apply(if put { Edit::Put { offset, extent: Extent { source, skip: 0, length } } } else { Edit::Clear { start: offset, end: offset + length } });
            (0..length).for_each(|at| expected[(offset + at) as usize] = put.then_some((source, at)));
        }
        let mut actual = [None; 60];
        for (offset, extent) in extents.within(start, 60) {
            (0..extent.length).for_each(|at| actual[(offset + at) as usize] = Some((extent.source, extent.skip + at)));
        }
        expected[..start as usize].fill(None);
        prop_assert_eq!(actual, expected);
    }
}
