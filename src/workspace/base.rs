//! A read-only [`Shell`], reached by path. Its own node ids need not outlive the process.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::tree::join;
use crate::shell::{Attrs, FsError, FsResult, Kind, NodeId, Shell, Slot};
use crate::text;

pub struct Base {
    pub shell: Arc<dyn Shell>,
    /// Each holds one reference in the shell.
    found: Mutex<HashMap<Vec<u8>, Attrs>>,
}

impl Base {
    pub fn new(shell: Arc<dyn Shell>) -> FsResult<Self> {
        let root = shell.attrs(NodeId::ROOT)?;
        Ok(Self { shell, found: Mutex::new(HashMap::from([(Vec::new(), root)])) })
    }

    /// What is at `path`, which is relative to the root and empty for the root itself.
    pub fn find(&self, path: &[u8]) -> FsResult<Option<Attrs>> {
        let mut found = self.found.lock();
        let mut known = path;
        while !found.contains_key(known) {
            known = super::tree::parent_of(known);
        }
        let (mut attrs, mut walked) = (found[known], known.to_vec());
        for name in path[known.len()..].split(|&byte| byte == b'/').filter(|name| !name.is_empty()) {
            let slot = Slot { parent: attrs.node, name };
            let Some(child) = (if attrs.kind == Kind::Dir { self.shell.lookup(slot)? } else { None }) else {
                return Ok(None);
            };
            (attrs, walked) = (child, join(&walked, name));
            found.insert(walked.clone(), child);
        }
        Ok(Some(attrs))
    }

    pub(super) fn require(&self, path: &[u8]) -> FsResult<Attrs> {
        self.find(path)?.ok_or_else(|| FsError::Failed(format!("the base has lost {}", text::escape(path))))
    }

    pub(super) fn names(&self, path: &[u8]) -> FsResult<Vec<Vec<u8>>> {
        let mut entries = Vec::new();
        let listed = self.shell.enumerate(self.require(path)?.node, 0, &mut |entry| {
            if !matches!(entry.name, b"." | b"..") {
                entries.push((entry.name.to_vec(), entry.attrs));
            }
            true
        });
        let mut found = self.found.lock();
        for (name, attrs) in &entries {
            // What may not be cached may be a stand-in for an error, so it is looked up again.
            let path = join(path, name);
            if attrs.attr_ttl.is_zero() || found.contains_key(&path) {
                self.shell.forget(attrs.node, 1);
            } else {
                found.insert(path, *attrs);
            }
        }
        listed.map(|()| entries.into_iter().map(|(name, _)| name).collect())
    }
}
