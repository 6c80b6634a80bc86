//! The only `unsafe` code: taking over inherited descriptors, forking, and giving memory back.
#![allow(unsafe_code)]

use std::collections::BTreeSet;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};

use nix::unistd::{ForkResult, Pid};
use parking_lot::Mutex;
use rustix::io::{DupFlags, Errno, FdFlags};

/// Takes ownership of a descriptor that was left open for this process across `exec`.
pub fn adopt(raw: RawFd) -> io::Result<OwnedFd> {
    static ADOPTED: Mutex<BTreeSet<RawFd>> = Mutex::new(BTreeSet::new());
    // The standard streams are inherited too, but are nobody's to close.
    if raw <= 2 {
        return Err(Errno::BADF.into());
    }
    let is_first_time = ADOPTED.lock().insert(raw);
    if !is_first_time {
        return Err(Errno::BADF.into());
    }
    // SAFETY: the borrow lasts for one `fcntl`, which fails cleanly on a closed descriptor.
    let flags = rustix::io::fcntl_getfd(unsafe { BorrowedFd::borrow_raw(raw) })?;
    // Whatever this process opened itself is close-on-exec, and already has an owner.
    if flags.contains(FdFlags::CLOEXEC) {
        return Err(Errno::BADF.into());
    }
    // SAFETY: it is open, inherited, and adopted for the first time, so nothing else owns it.
    let fd = unsafe { OwnedFd::from_raw_fd(raw) };
    rustix::io::fcntl_setfd(&fd, FdFlags::CLOEXEC)?;
    Ok(fd)
}

/// Makes `target` refer to what `source` does. Its owner goes on owning the number.
pub fn redirect(target: BorrowedFd<'_>, source: BorrowedFd<'_>) -> io::Result<()> {
    // SAFETY: `target` is open for this call, and `ManuallyDrop` keeps us from closing it.
    let mut target = std::mem::ManuallyDrop::new(unsafe { OwnedFd::from_raw_fd(target.as_raw_fd()) });
    Ok(rustix::io::dup3(source, &mut target, DupFlags::CLOEXEC)?)
}

/// Forks, and returns the child's id in the parent. Refuses once a second thread exists.
pub fn fork() -> io::Result<Option<Pid>> {
    let threads = std::fs::read_dir("/proc/self/task")?.count();
    if threads != 1 {
        return Err(io::Error::other("cannot fork a process that has threads"));
    }
    // SAFETY: there is one thread, so the child inherits no lock that another thread holds.
    let side = unsafe { nix::unistd::fork() }?;
    match side {
        ForkResult::Parent { child } => Ok(Some(child)),
        ForkResult::Child => Ok(None),
    }
}

/// Makes glibc shrink the end of each thread's heap. Left alone, these limits grow to the size of a
/// FUSE buffer, and every thread keeps up to 32 MB that it has freed.
pub fn limit_kept_memory() {
    #[cfg(target_env = "gnu")]
    for limit in [nix::libc::M_MMAP_THRESHOLD, nix::libc::M_TRIM_THRESHOLD] {
        // SAFETY: it sets one number under the allocator's lock, as the allocator itself does.
        unsafe { nix::libc::mallopt(limit, 4 << 20) };
    }
}

/// Gives back the freed memory that lies between allocations.
pub fn release_free_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes the allocator's locks, and touches nothing that is allocated.
    unsafe {
        nix::libc::malloc_trim(0);
    }
}
