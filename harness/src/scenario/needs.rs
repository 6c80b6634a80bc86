//! What a scenario can ask of its machine and its disk.

use everfs_testkit::Sandbox;

use crate::Result;

/// A disk is tried without everfs, so a scenario is skipped only where no filesystem on top could pass it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Need {
    Root,
    Acls,
    ExchangingRenames,
    FineTimes,
    PunchedHoles,
    Watch,
    Xattrs,
    ZeroedRanges,
}

const EXCHANGE: &str = r#"touch other
python3 -Sc 'import ctypes, sys; sys.exit(ctypes.CDLL(None).renameat2(-100, b"file", -100, b"other", 2))'"#;

impl Need {
    pub(crate) fn named(name: &str) -> Result<Self> {
        match name {
            "root" => Ok(Self::Root),
            "acls" => Ok(Self::Acls),
            "exchange" => Ok(Self::ExchangingRenames),
            "fine-times" => Ok(Self::FineTimes),
            "punch-hole" => Ok(Self::PunchedHoles),
            "watch" => Ok(Self::Watch),
            "xattrs" => Ok(Self::Xattrs),
            "zero-range" => Ok(Self::ZeroedRanges),
            _ => Err(format!("unknown need {name:?}").into()),
        }
    }

    /// Why a scenario with this need is skipped.
    pub(crate) fn lack(self) -> &'static str {
        match self {
            Self::Root => "needs root",
            Self::Acls => "the disk has no ACLs",
            Self::ExchangingRenames => "the disk cannot exchange two names",
            Self::FineTimes => "the disk keeps only whole seconds",
            Self::PunchedHoles => "the disk cannot punch holes",
            Self::Watch => "the disk can change without notice",
            Self::Xattrs => "the disk has no extended attributes",
            Self::ZeroedRanges => "the disk cannot zero a range",
        }
    }

    /// It runs beside an empty `file`, and succeeds if the need is met.
    fn trial(self) -> &'static str {
        match self {
            Self::Root => "((EUID == 0))",
            Self::Acls => "setfacl -m u:1234:r file",
            Self::ExchangingRenames => EXCHANGE,
            Self::FineTimes => "touch -d @1.5 file; [[ $(stat -c %.1Y file) == 1.5 ]]",
            Self::PunchedHoles => "fallocate --punch-hole --length 4096 file",
            Self::Watch => "[[ $(stat -f -c %T .) != @(fuse*|nfs*|smb*|cifs|v9fs) ]]",
            Self::Xattrs => "setfattr -n user.a file",
            Self::ZeroedRanges => "fallocate --zero-range --length 4096 file",
        }
    }

    pub(crate) fn is_met(self, sandbox: &Sandbox) -> Result<bool> {
        const NOT_FOUND: i32 = 127;
        let dir = tempfile::tempdir_in(sandbox.root())?;
        let mut trial = sandbox.script(&format!(": >file; {}", self.trial()));
        let output = sandbox.run("a trial of the disk", trial.current_dir(&dir))?;
        let said = String::from_utf8_lossy(&output.stderr);
        crate::ensure!(output.status.code() != Some(NOT_FOUND), "the disk could not be tried: {said}");
        Ok(output.status.success())
    }
}
