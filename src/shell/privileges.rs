//! When a change takes away a file's set-user-id and set-group-id bits.
//!
//! A daemon that is root would keep them where its caller loses them, so the rules of Linux are repeated here.

use super::Caller;
use crate::os::processes::ProcessId;

const SET_USER_ID: u32 = 0o4000;
const SET_GROUP_ID: u32 = 0o2000;
const GROUP_EXECUTE: u32 = 0o010;

impl Caller {
    /// What is left of `mode` when this caller's write or change of owner drops privileges. `group` is the file's.
    pub(crate) fn without_privileges(self, mode: u32, group: u32) -> u32 {
        let mode = mode & !SET_USER_ID;
        if mode & GROUP_EXECUTE != 0 {
            return mode & !SET_GROUP_ID;
        }
        self.permitted_mode(mode, group)
    }

    /// `mode` without the set-group-id bit, unless this caller could have set that on a file of `group`.
    pub(crate) fn permitted_mode(self, mode: u32, group: u32) -> u32 {
        if mode & SET_GROUP_ID == 0 || self.may_act_for(group) { mode } else { mode & !SET_GROUP_ID }
    }

    /// Whether this caller may not change `mode`, of a file that `owner` has, by `chown(-1, -1)`. That arrives exactly as
    /// the kernel's notice before a write does, so neither counts: a write or `fallocate` drops the bits by itself.
    pub(crate) fn is_stranger_to_set_ids(self, mode: u32, owner: u32) -> bool {
        mode & (SET_USER_ID | SET_GROUP_ID) != 0 && self.uid != owner && self.uid != 0
    }

    fn may_act_for(self, group: u32) -> bool {
        if self.gid == group {
            return true;
        }
        // A request names only one group, and no capability.
        match ProcessId(self.pid).credentials() {
            Some(credentials) => credentials.keeps_set_ids || credentials.groups.contains(&group),
            None => self.uid == 0,
        }
    }
}
