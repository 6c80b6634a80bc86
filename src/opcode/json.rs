//! Opcodes as `everfs ops --json` prints them.

use serde_json::{Map, Value, json};

use super::{Content, Operation, Record, RunId, Seq};
use crate::text::{hex, put_bytes};
use crate::time::Time;

impl From<Seq> for Value {
    fn from(seq: Seq) -> Self {
        seq.0.into()
    }
}

impl From<RunId> for Value {
    fn from(run: RunId) -> Self {
        run.0.into()
    }
}

fn content_json(content: &Content) -> Value {
    let size = content.size();
    match content {
        Content::Inline(bytes) => match str::from_utf8(bytes) {
            Ok(text) => json!({"size": size, "text": text}),
            Err(_) => json!({"size": size, "hex": hex(bytes)}),
        },
        Content::Blob { hash, .. } => json!({"size": size, "blake3": hex(hash)}),
        Content::Staged { .. } => json!({"size": size}),
    }
}

impl Operation {
    pub fn name(&self) -> &'static str {
        match self {
            Self::FileCreate { .. } => "FileCreate",
            Self::FileWrite { .. } => "FileWrite",
            Self::FileTruncate { .. } => "FileTruncate",
            Self::FileZero { .. } => "FileZero",
            Self::FileDelete { .. } => "FileDelete",
            Self::FileRename { .. } => "FileRename",
            Self::DirCreate { .. } => "DirCreate",
            Self::DirDelete { .. } => "DirDelete",
            Self::DirRename { .. } => "DirRename",
            Self::SetPermissions { .. } => "SetPermissions",
            Self::SetTimestamps { .. } => "SetTimestamps",
            Self::SetOwnership { .. } => "SetOwnership",
            Self::SymlinkCreate { .. } => "SymlinkCreate",
            Self::SymlinkDelete { .. } => "SymlinkDelete",
            Self::HardLinkCreate { .. } => "HardLinkCreate",
            Self::SetXattr { .. } => "SetXattr",
            Self::RemoveXattr { .. } => "RemoveXattr",
            Self::Batch(_) => "Batch",
            Self::FileThinned { .. } => "FileThinned",
            Self::FileResume { .. } => "FileResume",
        }
    }

    pub fn to_json(&self) -> Map<String, Value> {
        let mut object = Map::from_iter([("op".into(), self.name().into())]);
        self.put_names(&mut object);
        if let Value::Object(details) = self.details() {
            object.extend(details);
        }
        object
    }

    /// Adds the fields that hold a user's bytes, which need not be text.
    fn put_names(&self, object: &mut Map<String, Value>) {
        let path = self.path().as_bytes();
        let texts: &[(&str, &[u8])] = match self {
            Self::Batch(_) => &[],
            Self::FileRename { old_path, .. } | Self::DirRename { old_path, .. } => {
                &[("old_path", old_path.as_bytes()), ("new_path", path)]
            }
            Self::HardLinkCreate { existing_path, .. } => {
                &[("existing_path", existing_path.as_bytes()), ("new_path", path)]
            }
            Self::SymlinkCreate { target, .. } => &[("path", path), ("target", target)],
            Self::SetXattr { name, value, .. } => &[("path", path), ("name", name), ("value", value)],
            Self::RemoveXattr { name, .. } => &[("path", path), ("name", name)],
            _ => &[("path", path)],
        };
        for (key, bytes) in texts {
            put_bytes(object, key, bytes);
        }
    }

    /// The remaining fields as an object, or null if there are none.
    fn details(&self) -> Value {
        match self {
            Self::FileCreate { mode, content, .. } => json!({"mode": mode, "content": content_json(content)}),
            Self::FileWrite { offset, data, .. } => json!({"offset": offset, "data": content_json(data)}),
            Self::FileTruncate { new_size, .. } => json!({"new_size": new_size}),
            Self::FileZero { offset, length, .. } => json!({"offset": offset, "length": length}),
            Self::FileResume { kept, size, ranges, data, .. } => {
                json!({"kept": kept, "size": size, "ranges": ranges, "data": content_json(data)})
            }
            Self::DirCreate { mode, .. } | Self::SetPermissions { mode, .. } => json!({"mode": mode}),
            Self::SetTimestamps { atime, mtime, .. } => {
                json!({"atime": atime.map(Time::as_nanos), "mtime": mtime.map(Time::as_nanos)})
            }
            Self::SetOwnership { uid, gid, .. } => json!({"uid": uid, "gid": gid}),
            Self::Batch(steps) => json!({"operations": steps.iter().map(Self::to_json).collect::<Vec<_>>()}),
            _ => Value::Null,
        }
    }
}

impl Record {
    /// `None` for an event that is no opcode.
    pub fn to_json(&self) -> Option<Value> {
        let mut object = Map::from_iter([("seq".into(), self.seq.into()), ("timestamp".into(), self.time.into())]);
        object.extend(self.op()?.to_json());
        object.insert("process".into(), self.process.name.clone().into());
        object.insert("pid".into(), self.process.pid.into());
        if let Some(run) = self.process.run {
            object.insert("run".into(), run.into());
        }
        Some(object.into())
    }
}
