//! The kinds of filesystem, as far as everfs has to treat them differently.

use std::os::fd::AsFd;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Filesystem {
    /// ext4, XFS or Btrfs.
    Journalled,
    Memory,
    /// It copies a file of a lower layer up at its first change.
    Overlay,
    Fuse,
    /// With its name. It can change without this kernel being told.
    Network(&'static str),
    /// With its name. What looks like files are views of the kernel.
    Kernel(&'static str),
    Other,
}

impl Filesystem {
    pub(crate) fn of(fd: impl AsFd) -> rustix::io::Result<Self> {
        Ok(Self::with_magic(rustix::fs::fstatfs(fd)?.f_type as u32))
    }

    fn with_magic(magic: u32) -> Self {
        match magic {
            0x0000_ef53 | 0x5846_5342 | 0x9123_683e => Self::Journalled,
            0x0102_1994 => Self::Memory,
            0x794c_7630 => Self::Overlay,
            0x6573_5546 => Self::Fuse,
            0x0000_6969 => Self::Network("NFS"),
            0x0000_517b | 0xff53_4d42 | 0xfe53_4d42 => Self::Network("SMB"),
            0x0102_1997 => Self::Network("9P"),
            0x00c3_6400 => Self::Network("Ceph"),
            0x6b41_4653 => Self::Network("AFS"),
            0x0116_1970 => Self::Network("GFS2"),
            0x7461_636f => Self::Network("OCFS2"),
            0x0bd0_0bd0 => Self::Network("Lustre"),
            0x786f_4256 => Self::Network("a VirtualBox shared folder"),
            0x0000_9fa0 => Self::Kernel("proc"),
            0x6265_6572 => Self::Kernel("sysfs"),
            0x0027_e0eb | 0x6367_7270 => Self::Kernel("cgroup"),
            0x6462_6720 => Self::Kernel("debugfs"),
            0x7472_6163 => Self::Kernel("tracefs"),
            0x6265_6570 => Self::Kernel("configfs"),
            0xde5e_81e4 => Self::Kernel("efivarfs"),
            0x0000_1cd1 => Self::Kernel("devpts"),
            _ => Self::Other,
        }
    }

    /// Its name, if it can change without this kernel being told.
    pub(crate) fn shared_name(self) -> Option<&'static str> {
        match self {
            Self::Fuse => Some("FUSE"),
            Self::Network(name) => Some(name),
            _ => None,
        }
    }

    /// Whether an offset in a listing is sure to mean the same to another descriptor, after entries have gone.
    pub(crate) fn has_lasting_offsets(self) -> bool {
        self == Self::Journalled
    }

    /// Whether a file that is deleted while it is open may be kept under another name until it is closed.
    pub(crate) fn keeps_open_files_by_name(self) -> bool {
        self.shared_name().is_some()
    }

    /// Whether libfuse, NFS or SMB has made up this name for such a file.
    pub(crate) fn is_name_of_deleted_file(self, name: &[u8]) -> bool {
        let is_numbered = |start: &[u8], least_digits: usize| {
            name.strip_prefix(start)
                .is_some_and(|digits| digits.len() >= least_digits && digits.iter().all(u8::is_ascii_hexdigit))
        };
        self.keeps_open_files_by_name()
            && (is_numbered(b".fuse_hidden", 16) || is_numbered(b".nfs", 16) || is_numbered(b".__smb", 4))
    }
}
