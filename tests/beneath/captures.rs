//! History holds only what a file really held, whatever is done to it meanwhile.

use everfs_testkit::{Outcome, assert_output};
use rstest::rstest;

use crate::kit::Covered;

/// Its lines never cross a page, where the kernel may split a write in two.
const LOGGER: &str = r#"import os, sys, time
for n in range(1000): os.write(1, b"%s %05d\n" % (sys.argv[1].encode(), n)); time.sleep(0.0005)"#;

#[rstest]
fn appends_from_both_sides_all_arrive(#[values("fanotify", "inotify", "none")] watch: &str) {
    let dir = Covered::mounted(watch, ": > log");
    dir.write("logger.py", LOGGER);
    dir.sh("python3 logger.py A >> beneath/log & python3 logger.py B >> d/log; wait $!; everfs -C d mark m");
    let log = dir.read("beneath/log");
    for side in ["A", "B"] {
        let expected: Vec<String> = (0..1000).map(|number| format!("{side} {number:05}")).collect();
        assert_eq!(log.lines().filter(|line| line.starts_with(side)).collect::<Vec<_>>(), expected);
    }
    assert_eq!(dir.read("d/log"), log);
    assert_eq!(dir.in_dir("everfs show log"), log);
    let last = dir.status("d")["seq"].as_u64().unwrap();
    for seq in (3..last).step_by(97) {
        assert!(log.starts_with(&dir.read(format!("d/.everfs/at/{seq}/log"))), "the log never held that at {seq}");
    }
}

/// Front to back, each pass with a higher number, until its input ends. So the numbers never rise along the file.
const REWRITER: &str = r#"import os, select, sys
fd = os.open("f", os.O_WRONLY); step = os.fstat(fd).st_size // 16; n = 0
while not select.select([sys.stdin], [], [], float(sys.argv[1]))[0]:
    n += 1
    for at in range(16): os.pwrite(fd, b"%016d" % n, at * step)
    if n == 1: print("writing", flush=True)
"#;

#[rstest]
fn a_file_that_is_being_rewritten_is_never_stored_as_a_mix(
    #[values("fanotify", "none")] watch: &str,
    #[values(512 << 10, 2 << 20)] size: usize,
) {
    let dir = Covered::mounted(watch, &format!("head -c {size} /dev/zero | tr '\\0' 0 > f"));
    dir.write("rewriter.py", REWRITER);
    let rewriter = dir.spawn("cd beneath; python3 $SCRATCH/rewriter.py 0.002");
    rewriter.await_line("writing");
    dir.in_dir("for i in $(seq 4); do everfs run -- true; done");
    rewriter.finish().success();
    dir.in_dir("everfs mark m; everfs show f | cmp - f");
    for seq in dir.logged("f", "seq") {
        let version = dir.read(format!("d/.everfs/at/{seq}/f"));
        let numbers: Vec<&str> = (0..16).map(|at| &version[at * size / 16..][..16]).collect();
        assert!(numbers.is_sorted_by(|front, back| front >= back), "{numbers:?}");
    }
}

#[test]
fn a_file_that_never_rests_fails_a_mark_by_name_and_is_not_deleted() {
    let dir = Covered::mounted("fanotify", "head -c 64M /dev/zero > f");
    dir.write("rewriter.py", REWRITER);
    let rewriter = dir.spawn("cd beneath; nice -n -20 python3 $SCRATCH/rewriter.py 0.001");
    rewriter.await_line("writing");
    assert_output!(dir.everfs("-C d mark m").fails(), @"
    error: f keeps changing beneath the mount, so its present content is not recorded
    hint: pause the program that writes it, or restart it so that it goes through the mount
    ");
    assert_output!(dir.try_sh("rm d/f").fails(), @"rm: cannot remove 'd/f': Device or resource busy");
    rewriter.finish().success();
    dir.in_dir("everfs mark m; everfs show f | cmp - f");
    assert_eq!(dir.status("d")["warnings"], serde_json::json!([]));
}

/// Only the first store moves the file's times.
const MAPPER: &str = r#"import mmap, sys
file = open("f", "r+b"); mapping = mmap.mmap(file.fileno(), 0); file.close()
for line in sys.stdin: mapping[:5] = line[:5].encode(); print(line, end="", flush=True)
"#;

#[rstest]
fn stores_to_a_mapping_from_before_the_mount_are_recorded(#[values("fanotify", "inotify", "none")] watch: &str) {
    let dir = Covered::unmounted(watch, "echo ..... > f");
    dir.write("mapper.py", MAPPER);
    let mapper = dir.spawn("cd d; python3 $SCRATCH/mapper.py");
    let store = |word: &str| {
        mapper.send(word);
        mapper.await_line(word);
    };
    store("first");
    dir.everfs("mount d").succeeds();
    store("later");
    assert_eq!(dir.in_dir("everfs mark open >&2; everfs show f --at open; cat f"), "later\nlater\n");
    store("final");
    mapper.finish().success();
    assert_eq!(dir.in_dir("everfs mark closed >&2; rm f; everfs restore f --at closed >&2; cat f"), "final\n");
}

#[test]
fn a_store_to_a_mapping_is_recorded_before_its_file_is_deleted() {
    let dir = Covered::unmounted("fanotify", "echo ..... > f");
    dir.write("mapper.py", MAPPER);
    let mapper = dir.spawn("cd d; python3 $SCRATCH/mapper.py");
    mapper.send("first");
    mapper.await_line("first");
    dir.everfs("mount d").succeeds();
    mapper.send("later");
    mapper.await_line("later");
    dir.in_dir("rm f");
    assert_eq!(dir.versions("f"), ["first\n", "later\n"]);
}

#[rstest]
fn a_write_through_a_link_from_elsewhere_is_found_by_a_mark(#[values("fanotify", "inotify")] watch: &str) {
    let dir = Covered::mounted(watch, "echo old > f; ln f ../twin");
    for word in ["newer", "newest"] {
        let seen =
            dir.in_dir(&format!("cat f >&2; echo {word} > ../twin; everfs mark {word} >&2; everfs show f; cat f"));
        assert_eq!(seen, format!("{word}\n{word}\n"));
    }
}
