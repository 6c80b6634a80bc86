//! Every commit of a Git repository as a read-only directory.
