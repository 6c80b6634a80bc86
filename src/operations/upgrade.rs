//! Replacing a mount's daemon by another binary.

use std::path::PathBuf;

use super::invocation::Invocation;
use super::recorded::MeantMount;
use crate::Result;
pub(crate) use crate::daemon::{CHECK_COMMAND, ENDS_KEEPER, Upgraded, check_state};
use crate::os::confine;

pub(crate) struct UpgradeRequest {
    /// A path in the mount, if not the one that the invocation stands in.
    pub path: Option<PathBuf>,
    /// Without it, the daemon runs what is now at the path that it was started from.
    pub binary: Option<PathBuf>,
}

pub(crate) fn upgrade(invocation: &Invocation, request: &UpgradeRequest) -> Result<Upgraded> {
    confine::require_unconfined()?;
    let mount = MeantMount::by(invocation, &invocation.resolve_or_here(request.path.as_deref())?)?.mount;
    mount.client.refuse_suspended()?;
    mount.client.upgrade(invocation.resolve_optional(request.binary.as_deref())?)
}
