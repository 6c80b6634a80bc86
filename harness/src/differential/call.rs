//! Random system calls. The names are few, so that calls collide.

use fastrand::Rng;
use rustix::fs::{Access, FallocateFlags, OFlags, RenameFlags};

use super::actor::{OTHER, OWNER, SHARED_GROUP};

/// How many files an actor can hold open.
pub(super) const SLOTS: usize = 2;

const PATHS: [&str; 9] = ["a", "b", "c", "d", "d/a", "d/b", "d/d", "d/d/a", "c/a"];
const XATTRS: [&str; 3] = ["user.a", "user.b", "trusted.a"];
const MODES: [u32; 14] =
    [0o644, 0o666, 0o600, 0o444, 0o755, 0o777, 0o777, 0o770, 0o1777, 0o2777, 0o2767, 0o4777, 0o6777, 0o6766];

/// Which calls a workload may hold.
#[derive(Clone, Copy, clap::Args)]
pub(crate) struct Repertoire {
    /// A workspace has none
    #[arg(long)]
    pub acls: bool,
    /// A network disk may lack `fallocate`, renames with flags, and special mode bits for new nodes
    #[arg(long)]
    pub local_disk: bool,
}

impl Repertoire {
    fn new_mode(self, random: &mut Rng) -> u32 {
        pick(random, &MODES) & if self.local_disk { 0o7777 } else { 0o777 }
    }

    pub(super) fn flags(self) -> impl Iterator<Item = &'static str> {
        self.acls.then_some("--acls").into_iter().chain(self.local_disk.then_some("--local-disk"))
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) enum AclKind {
    Access,
    Default,
}

#[derive(Debug)]
pub(super) enum Call {
    Open {
        slot: usize,
        path: &'static str,
        flags: OFlags,
        mode: Octal,
    },
    Write {
        slot: usize,
        offset: u64,
        length: usize,
        byte: u8,
    },
    Read {
        slot: usize,
    },
    Resize {
        slot: usize,
        size: u64,
    },
    Allocate {
        slot: usize,
        flags: FallocateFlags,
        offset: u64,
        length: u64,
    },
    StatOpen {
        slot: usize,
    },
    Sync {
        slot: usize,
    },
    /// Opens, writes one line and closes, as a shell's redirection does.
    Redirect {
        path: &'static str,
        flags: OFlags,
        byte: u8,
    },
    MakeDir {
        path: &'static str,
        mode: Octal,
    },
    MakeFifo {
        path: &'static str,
        mode: Octal,
    },
    Symlink {
        target: &'static str,
        path: &'static str,
    },
    Link {
        existing: &'static str,
        path: &'static str,
    },
    Rename {
        from: &'static str,
        to: &'static str,
        flags: RenameFlags,
    },
    Unlink {
        path: &'static str,
    },
    RemoveDir {
        path: &'static str,
    },
    Chmod {
        path: &'static str,
        mode: Octal,
    },
    Chown {
        path: &'static str,
        uid: Option<u32>,
        gid: Option<u32>,
    },
    /// To the present, if no time is given.
    Touch {
        path: &'static str,
        seconds: Option<i64>,
    },
    SetXattr {
        path: &'static str,
        name: &'static str,
        byte: u8,
    },
    GetXattr {
        path: &'static str,
        name: &'static str,
    },
    RemoveXattr {
        path: &'static str,
        name: &'static str,
    },
    SetAcl {
        path: &'static str,
        kind: AclKind,
        user: u32,
        granted: u16,
        others: u16,
    },
    List {
        path: &'static str,
    },
    Access {
        path: &'static str,
        access: Access,
    },
}

#[derive(Clone, Copy)]
pub(super) struct Octal(pub u32);

impl std::fmt::Debug for Octal {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:04o}", self.0)
    }
}

fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

impl Call {
    pub(super) fn from_seed(seed: u64, repertoire: Repertoire) -> Self {
        let random = &mut Rng::with_seed(seed);
        match random.u8(..10) {
            0..4 => Self::on_content(random, repertoire),
            4..7 => Self::on_names(random, repertoire),
            _ => Self::on_metadata(random, repertoire),
        }
    }

    fn on_content(random: &mut Rng, repertoire: Repertoire) -> Self {
        let slot = random.usize(..SLOTS);
        let path = pick(random, &PATHS);
        let offset = pick(random, &[0, 1, 100, 4096, 5000]);
        let length = pick(random, &[1, 100, 4096, 9000]);
        let byte = random.alphanumeric() as u8;
        let create = OFlags::CREATE | OFlags::WRONLY;
        let opens = [
            OFlags::RDONLY,
            OFlags::RDWR,
            OFlags::RDWR | OFlags::CREATE,
            create | OFlags::EXCL,
            create | OFlags::APPEND,
        ];
        let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        let allocations = [FallocateFlags::empty(), FallocateFlags::KEEP_SIZE, FallocateFlags::ZERO_RANGE, punch];
        match random.u8(..14) {
            0..4 => Self::Open { slot, path, flags: pick(random, &opens), mode: Octal(repertoire.new_mode(random)) },
            4..6 => Self::Write { slot, offset, length: length as usize, byte },
            6 => Self::Read { slot },
            7 => Self::Resize { slot, size: offset },
            8 if repertoire.local_disk => Self::Allocate { slot, flags: pick(random, &allocations), offset, length },
            9 => Self::StatOpen { slot },
            10 => Self::Sync { slot },
            _ => Self::Redirect { path, flags: create | pick(random, &[OFlags::TRUNC, OFlags::APPEND]), byte },
        }
    }

    fn on_names(random: &mut Rng, repertoire: Repertoire) -> Self {
        let path = pick(random, &PATHS);
        let other = pick(random, &PATHS);
        let mode = Octal(repertoire.new_mode(random) | 0o700);
        let renames = [RenameFlags::empty(), RenameFlags::empty(), RenameFlags::NOREPLACE, RenameFlags::EXCHANGE];
        match random.u8(..20) {
            0..3 => Self::MakeDir { path, mode },
            3 => Self::MakeFifo { path, mode },
            4 => Self::Symlink { target: other, path },
            5..8 => Self::Link { existing: other, path },
            8..13 if repertoire.local_disk => Self::Rename { from: other, to: path, flags: pick(random, &renames) },
            8..13 => Self::Rename { from: other, to: path, flags: RenameFlags::empty() },
            13..16 => Self::Unlink { path },
            16..18 => Self::RemoveDir { path },
            _ => Self::List { path },
        }
    }

    fn on_metadata(random: &mut Rng, repertoire: Repertoire) -> Self {
        let path = pick(random, &PATHS);
        let name = pick(random, &XATTRS);
        let uids = [None, None, Some(OWNER.uid), Some(OWNER.uid), Some(OTHER.uid), Some(0)];
        let gids = [None, Some(OWNER.gid), Some(OTHER.gid), Some(SHARED_GROUP)];
        match random.u8(..16) {
            0..5 => Self::Chmod { path, mode: Octal(pick(random, &MODES)) },
            5..7 => {
                let uid = pick(random, &uids);
                // A mount cannot refuse a `chown` of nothing; see docs/disks.md.
                let gid = pick(random, &gids).or(uid.is_none().then_some(OWNER.gid));
                Self::Chown { path, uid, gid }
            }
            7..9 => Self::Touch { path, seconds: random.bool().then(|| random.i64(1..1000)) },
            9..11 => Self::SetXattr { path, name, byte: random.alphanumeric() as u8 },
            11 => Self::GetXattr { path, name },
            12 => Self::RemoveXattr { path, name },
            13..15 if repertoire.acls => Self::SetAcl {
                path,
                kind: pick(random, &[AclKind::Access, AclKind::Access, AclKind::Default]),
                user: pick(random, &[OWNER.uid, OTHER.uid]),
                granted: random.u16(..8),
                others: random.u16(..8),
            },
            _ => Self::Access { path, access: pick(random, &[Access::READ_OK, Access::WRITE_OK, Access::EXEC_OK]) },
        }
    }
}
