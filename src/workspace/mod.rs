//! A writable overlay on a read-only shell.
