//! The stages behind a recording mount, each without the kernel.

use std::hint::black_box;
use std::sync::Arc;

use criterion::{BatchSize, Criterion, Throughput, criterion_group, criterion_main};
use everfs::internals::{
    Config, Content, Event, Index, LastRecord, Operation, Pipeline, Process, Record, RelPath, Seq, Settler, Store,
    absorb,
};
use tempfile::TempDir;

const FILES: u64 = 1000;

struct Scratch {
    pipeline: Pipeline,
    top: TempDir,
}

fn path(file: u64) -> RelPath {
    RelPath::new(format!("file-{file}")).unwrap()
}

fn text(version: u64) -> Vec<u8> {
    (0..100)
        .flat_map(|line| format!("line {line} is {}\n", if line == version % 100 { version } else { 0 }).into_bytes())
        .collect()
}

impl Scratch {
    fn new() -> Self {
        let top = tempfile::tempdir().unwrap();
        let store = Store::create(&top.path().join("store"), Config::new(top.path().join("dir"), (0, 0))).unwrap();
        Self { pipeline: Pipeline::recover(store).unwrap(), top }
    }

    fn append(&self, op: impl FnOnce(Content) -> Operation, bytes: &[u8]) {
        let (raw, size) = (&self.pipeline.raw, bytes.len() as u64);
        raw.reserve(size + 1024).unwrap();
        raw.append(&Process::default(), Event::Op(op(Content::Staged { size })), None, bytes).unwrap();
    }

    fn with_files() -> Self {
        let this = Self::new();
        (0..FILES).for_each(|file| {
            this.append(|content| Operation::FileCreate { path: path(file), mode: 0o644, content }, &text(file));
        });
        this
    }

    fn store(&self) -> &Arc<Store> {
        &self.pipeline.store
    }
}

fn journal(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("journal");
    group.throughput(Throughput::Elements(FILES));
    let writes = |scratch: &mut Scratch| {
        (0..FILES).for_each(|at| {
            scratch.append(|data| Operation::FileWrite { path: path(0), offset: at * 4096, data }, &[7; 4096]);
        });
    };
    group.bench_function("append 4 kB writes", |bencher| {
        bencher.iter_batched_ref(Scratch::new, writes, BatchSize::PerIteration);
    });
    let settle = |scratch: &mut Scratch| {
        Settler::open(scratch.store())
            .unwrap()
            .settle(scratch.pipeline.raw.tail().end, u64::MAX, LastRecord::Settle)
            .unwrap()
    };
    group.bench_function("settle small files", |bencher| {
        bencher.iter_batched_ref(Scratch::with_files, settle, BatchSize::PerIteration);
    });
}

fn coalescing(criterion: &mut Criterion) {
    let write = |seq: u64| {
        let event =
            Event::Op(Operation::FileWrite { path: path(0), offset: seq * 4096, data: Content::Staged { size: 4096 } });
        Record { seq: Seq(seq), time: 0, span: 0, process: Process::default(), event, stamp: None }
    };
    let writes: Vec<Record> = (1..=FILES).map(write).collect();
    let merge = || {
        let mut pending = write(0);
        assert!(writes.iter().all(|next| absorb(&mut pending, black_box(next), 1)));
    };
    criterion
        .benchmark_group("coalescing")
        .throughput(Throughput::Elements(FILES))
        .bench_function("contiguous writes", |bencher| bencher.iter(merge));
}

fn index(criterion: &mut Criterion) {
    let scratch = Scratch::with_files();
    scratch.pipeline.flush().unwrap();
    let (head, history) = (scratch.store().head().unwrap(), scratch.pipeline.history().unwrap());
    let mut group = criterion.benchmark_group("index");
    group.throughput(Throughput::Elements(FILES));
    let rebuild = |dir: &mut TempDir| {
        Index::create(&scratch.store().disk, &dir.path().join("index"), 0)
            .unwrap()
            .catch_up(scratch.store(), &head)
            .unwrap();
    };
    group.bench_function("rebuild", |bencher| {
        bencher.iter_batched_ref(|| tempfile::tempdir_in(&scratch.top).unwrap(), rebuild, BatchSize::PerIteration);
    });
    let read =
        |file| history.content(&history.index.entry_at(&path(file), Seq(FILES)).unwrap().unwrap(), u64::MAX).unwrap();
    group.bench_function("read past files", |bencher| {
        bencher.iter(|| (0..FILES).for_each(|file| drop(black_box(read(file)))));
    });
}

fn pijul(criterion: &mut Criterion) {
    let export = |scratch: &mut Scratch| scratch.pipeline.sync(scratch.pipeline.raw.tail().seq).unwrap();
    let settled = |scratch: Scratch| scratch.pipeline.flush().map(|()| scratch).unwrap();
    let edited = || {
        let mut scratch = Scratch::with_files();
        export(&mut scratch);
        (1..=100).for_each(|version| scratch.append(|data| Operation::rewrite(&path(0), data), &text(version)));
        settled(scratch)
    };
    let mut group = criterion.benchmark_group("pijul");
    group.throughput(Throughput::Elements(FILES));
    group.bench_function("new files", |bencher| {
        bencher.iter_batched_ref(|| settled(Scratch::with_files()), export, BatchSize::PerIteration);
    });
    group.throughput(Throughput::Elements(100));
    group.bench_function("one-line saves", |bencher| bencher.iter_batched_ref(edited, export, BatchSize::PerIteration));
}

criterion_group! {
    name = benches;
    config = Criterion::default().sample_size(10).warm_up_time(std::time::Duration::from_millis(200)).measurement_time(std::time::Duration::from_secs(1));
    targets = journal, coalescing, index, pijul
}
criterion_main!(benches);
