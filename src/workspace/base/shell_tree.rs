//! A read-only [`Shell`], reached by path. Its own node ids need not outlive the process.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::lost;
use crate::shell::{Attrs, FsResult, Kind, NodeId, Shell, Slot};
use crate::workspace::base_path::{join, parent_of};

pub(super) struct ShellTree {
    shell: Arc<dyn Shell>,
    /// Each holds one reference in the shell. The root is always here.
    found: Mutex<HashMap<Vec<u8>, Attrs>>,
}

impl ShellTree {
    pub(crate) fn new(shell: Arc<dyn Shell>) -> FsResult<Self> {
        let root = shell.attrs(NodeId::ROOT)?;
        Ok(Self { shell, found: Mutex::new(HashMap::from([(Vec::new(), root)])) })
    }

    /// What is at `path`, which is relative to the root and empty for the root itself.
    pub(crate) fn find(&self, path: &[u8]) -> FsResult<Option<Attrs>> {
        let mut found = self.found.lock();
        let mut nearest = path;
        while !found.contains_key(nearest) {
            nearest = parent_of(nearest);
        }
        let mut attrs = found[nearest];
        let mut walked = nearest.to_vec();
        let rest = &path[nearest.len()..];
        for name in rest.split(|&byte| byte == b'/').filter(|name| !name.is_empty()) {
            if attrs.kind != Kind::Dir {
                return Ok(None);
            }
            let Some(child) = self.shell.lookup(Slot { parent: attrs.node, name })? else {
                return Ok(None);
            };
            attrs = child;
            walked = join(&walked, name);
            found.insert(walked.clone(), child);
        }
        Ok(Some(attrs))
    }

    /// The names in the directory at `path`.
    pub(super) fn names(&self, path: &[u8]) -> FsResult<Vec<Vec<u8>>> {
        let dir = self.find(path)?.ok_or_else(|| lost(path))?;
        let mut children = Vec::new();
        let listed = self.shell.enumerate(dir.node, 0, &mut |entry| {
            if !matches!(entry.name, b"." | b"..") {
                children.push((entry.name.to_vec(), entry.attrs));
            }
            true
        });
        // Even a listing that failed half way has taken references.
        let mut found = self.found.lock();
        for (name, attrs) in &children {
            let child_path = join(path, name);
            // What may not be cached may be a stand-in for an error, so it is looked up again.
            if attrs.attr_ttl.is_zero() || found.contains_key(&child_path) {
                self.shell.forget(attrs.node, 1);
            } else {
                found.insert(child_path, *attrs);
            }
        }
        listed?;
        Ok(children.into_iter().map(|(name, _)| name).collect())
    }
}
