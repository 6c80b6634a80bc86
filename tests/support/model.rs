//! Random system calls, made on a mount and on a plain directory, which must behave alike.
//! Names come from a tiny alphabet, so that operations collide.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::{Path, PathBuf};

use everfs_testkit::{Tree, assert_same};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use rustix::fs::{CWD, FallocateFlags, RenameFlags, XattrFlags};

#[derive(Clone, Debug)]
pub(crate) enum Call {
    Create(String),
    Rewrite(String, Data),
    Write(String, u64, Data),
    Append(String, Data),
    Truncate(String, u64),
    Punch(String, u64, u64),
    Unlink(String),
    Mkdir(String),
    Rmdir(String),
    Rename(String, String),
    RenameNoReplace(String, String),
    Exchange(String, String),
    Link(String, String),
    Symlink(String),
    Chmod(String, u32),
    SetXattr(String, u8),
    RemoveXattr(String),
    /// Keeps a file open, whatever becomes of its name.
    Hold(String),
    WriteHeld(u64, Data),
    /// A point at which the caller looks at both trees.
    Mark,
}

/// Lines of letters.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Data {
    seed: u8,
    length: usize,
}

impl Data {
    fn bytes(self) -> Vec<u8> {
        (0..self.length)
            .map(|at| if at % 9 == 8 { b'\n' } else { b'a' + ((at / 7 + usize::from(self.seed)) % 26) as u8 })
            .collect()
    }
}

fn calls() -> impl Strategy<Value = Vec<Call>> {
    let name = || prop::sample::select(&["a", "b", "c"][..]);
    let path = move || {
        prop_oneof![5 => Just(1), 4 => Just(2), 1 => Just(3)]
            .prop_flat_map(move |depth| prop::collection::vec(name(), depth))
            .prop_map(|names| names.join("/"))
    };
    let data = || {
        (any::<u8>(), prop_oneof![8 => 1..40usize, 2 => 4000..4200usize, 1 => 60_000..200_000usize])
            .prop_map(|(seed, length)| Data { seed, length })
    };
    let offset = || prop_oneof![Just(0), 0..50u64, 0..10_000u64];
    let mode = prop::sample::select(&[0o700, 0o755, 0o770][..]);
    let call = prop_oneof![
        2 => path().prop_map(Call::Create),
        6 => (path(), data()).prop_map(|(path, data)| Call::Rewrite(path, data)),
        3 => (path(), offset(), data()).prop_map(|(path, offset, data)| Call::Write(path, offset, data)),
        3 => (path(), data()).prop_map(|(path, data)| Call::Append(path, data)),
        2 => (path(), offset()).prop_map(|(path, size)| Call::Truncate(path, size)),
        1 => (path(), offset(), 1..9000u64).prop_map(|(path, offset, length)| Call::Punch(path, offset, length)),
        3 => path().prop_map(Call::Unlink),
        6 => path().prop_map(Call::Mkdir),
        2 => path().prop_map(Call::Rmdir),
        6 => (path(), path()).prop_map(|(from, to)| Call::Rename(from, to)),
        1 => (path(), path()).prop_map(|(from, to)| Call::RenameNoReplace(from, to)),
        3 => (path(), path()).prop_map(|(from, to)| Call::Exchange(from, to)),
        3 => (path(), path()).prop_map(|(from, to)| Call::Link(from, to)),
        1 => path().prop_map(Call::Symlink),
        2 => (path(), mode).prop_map(|(path, mode)| Call::Chmod(path, mode)),
        1 => (path(), any::<u8>()).prop_map(|(path, value)| Call::SetXattr(path, value)),
        1 => path().prop_map(Call::RemoveXattr),
        1 => path().prop_map(Call::Hold),
        2 => (offset(), data()).prop_map(|(offset, data)| Call::WriteHeld(offset, data)),
        2 => Just(Call::Mark),
    ];
    prop::collection::vec(call, 20..150)
}

/// Checks `test` on `cases` sequences, always the same ones, and shrinks one that fails.
pub(crate) fn check(cases: u32, test: impl Fn(Vec<Call>)) {
    let seed = std::env::var("EVERFS_TEST_SEED").map_or(1, |seed| seed.parse().unwrap());
    let config = Config {
        cases,
        rng_seed: RngSeed::Fixed(seed),
        failure_persistence: None,
        max_shrink_time: 60_000,
        ..Config::default()
    };
    let outcome = TestRunner::new(config).run(&calls(), |calls| {
        test(calls);
        Ok(())
    });
    outcome.unwrap();
}

/// Makes calls in one directory.
struct Actor {
    root: PathBuf,
    held: Option<File>,
}

impl Actor {
    fn new(root: impl Into<PathBuf>) -> Self {
        Self { root: root.into(), held: None }
    }

    /// What the held file holds afterwards, or the error number.
    fn perform(&mut self, call: &Call) -> Result<Vec<u8>, Option<i32>> {
        self.try_perform(call).map_err(|error| error.raw_os_error())?;
        let Some(file) = &self.held else { return Ok(Vec::new()) };
        let mut content = vec![0; file.metadata().unwrap().len() as usize];
        file.read_exact_at(&mut content, 0).unwrap();
        Ok(content)
    }

    fn try_perform(&mut self, call: &Call) -> io::Result<()> {
        let at = |path: &String| self.root.join(path);
        let open = |path| File::options().read(true).write(true).open(at(path));
        let rename = |from, to, flags| Ok(rustix::fs::renameat_with(CWD, at(from), CWD, at(to), flags)?);
        match call {
            Call::Create(path) => {
                File::create_new(at(path))?;
                Ok(())
            }
            Call::Rewrite(path, data) => {
                let mut file = File::create(at(path))?;
                for part in data.bytes().chunks(data.length / 3 + 1) {
                    file.write_all(part)?;
                }
                Ok(())
            }
            Call::Write(path, offset, data) => open(path)?.write_all_at(&data.bytes(), *offset),
            Call::Append(path, data) => File::options().append(true).open(at(path))?.write_all(&data.bytes()),
            Call::Truncate(path, size) => open(path)?.set_len(*size),
            Call::Punch(path, offset, length) => Ok(rustix::fs::fallocate(
                open(path)?,
                FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE,
                *offset,
                *length,
            )?),
            Call::Unlink(path) => fs::remove_file(at(path)),
            Call::Mkdir(path) => fs::create_dir(at(path)),
            Call::Rmdir(path) => fs::remove_dir(at(path)),
            Call::Rename(from, to) => rename(from, to, RenameFlags::empty()),
            Call::RenameNoReplace(from, to) => rename(from, to, RenameFlags::NOREPLACE),
            Call::Exchange(from, to) => rename(from, to, RenameFlags::EXCHANGE),
            Call::Link(from, to) => fs::hard_link(at(from), at(to)),
            Call::Symlink(path) => std::os::unix::fs::symlink("b", at(path)),
            Call::Chmod(path, mode) => fs::set_permissions(at(path), Permissions::from_mode(*mode)),
            Call::SetXattr(path, value) => {
                Ok(rustix::fs::setxattr(at(path), "user.x", &[*value], XattrFlags::empty())?)
            }
            Call::RemoveXattr(path) => Ok(rustix::fs::removexattr(at(path), "user.x")?),
            Call::Hold(path) => {
                self.held = Some(open(path)?);
                Ok(())
            }
            Call::WriteHeld(offset, data) => {
                if let Some(file) = &self.held {
                    file.write_all_at(&data.bytes(), *offset)?;
                }
                Ok(())
            }
            Call::Mark => Ok(()),
        }
    }
}

/// Makes every call in both directories. At each mark and at the end, the trees must be equal,
/// and `on_mark` is given what they hold.
pub(crate) fn run_alike(calls: &[Call], mount: &Path, plain: &Path, mut on_mark: impl FnMut(Tree)) {
    let mut tested = Actor::new(mount);
    let mut model = Actor::new(plain);
    for (index, call) in calls.iter().chain([&Call::Mark]).enumerate() {
        let actual = tested.perform(call);
        let expected = model.perform(call);
        assert!(
            actual == expected,
            "call {index}, {call:?}: {:?}, expected {:?}",
            actual.map(|held| held.len()),
            expected.map(|held| held.len())
        );
        if matches!(call, Call::Mark) {
            let expected = Tree::read(plain).unwrap();
            assert_same(&Tree::read(mount).unwrap(), &expected, &format!("the mount after call {index}"));
            on_mark(expected);
        }
    }
}
