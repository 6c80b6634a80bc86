//! Turns `everfs ops --json` into lines that are the same on every machine.

use std::path::Path;

use serde_json::{Map, Value};

use super::file::Compare;
use crate::{Result, ensure, tree};

/// The kernel splits a write only where a page of the file ends.
const PAGE: u64 = 4096;
/// A timestamp after 2020 was taken from the clock; scenarios set earlier ones.
const RECENT_NS: i128 = 1_577_836_800_000_000_000;

struct Op {
    kind: String,
    path: String,
    /// The other fields, as they are shown.
    fields: String,
    data: Option<Data>,
    /// The members of a batch.
    parts: Vec<Op>,
}

struct Data {
    offset: u64,
    size: u64,
    /// All of it, whenever it is short enough to be shown.
    bytes: Vec<u8>,
}

pub fn render(opcodes: &[Value], compare: Compare, unlisted: &[String]) -> Result<String> {
    let seqs: Vec<_> = opcodes.iter().map(|opcode| opcode["seq"].as_u64()).collect();
    ensure!(!seqs.contains(&None) && seqs.is_sorted_by(|a, b| a < b), "sequence numbers do not increase: {seqs:?}");
    let mut ops = opcodes.iter().map(Op::parse).collect::<Result<Vec<_>>>()?;
    ops.retain(|op| !unlisted.iter().any(|path| Path::new(&op.path).starts_with(path)));
    if compare == Compare::PerPath {
        // What coalesces depends on what other writers put in between, so undo it all.
        ops = ops.into_iter().flat_map(|op| if op.parts.is_empty() { vec![op] } else { op.parts }).collect();
        ops.sort_by(|a, b| a.path.cmp(&b.path));
    }
    let mut merged: Vec<Op> = Vec::new();
    for op in ops {
        if !merged.last_mut().is_some_and(|last| last.absorb(&op, compare)) {
            merged.push(op);
        }
    }
    Ok(merged.iter().map(|op| op.line("")).collect())
}

fn unhex(hex: &str) -> Result<Vec<u8>> {
    let pairs = hex.as_bytes().chunks(2);
    pairs.map(|pair| Ok(u8::from_str_radix(str::from_utf8(pair)?, 16)?)).collect()
}

/// The bytes of a `content` or `data` object, if they are given.
pub fn inline(content: &Value) -> Result<Vec<u8>> {
    match content["hex"].as_str() {
        Some(hex) => unhex(hex),
        None => Ok(content["text"].as_str().unwrap_or_default().into()),
    }
}

fn field(object: &Map<String, Value>, key: &str) -> Result<String> {
    let own = |id: u32| object[key].as_u64() == Some(id.into());
    Ok(match (key, &object[key]) {
        ("mode", Value::Number(mode)) => format!("{:04o}", mode.as_u64().ok_or("a mode is negative")?),
        ("atime" | "mtime", Value::Number(time)) if time.as_i128() > Some(RECENT_NS) => "now".into(),
        ("uid", _) if own(rustix::process::getuid().as_raw()) => "own".into(),
        ("gid", _) if own(rustix::process::getgid().as_raw()) => "own".into(),
        (_, Value::String(text)) => match object.get(&format!("{key}_hex")).and_then(Value::as_str) {
            Some(hex) => tree::name(&unhex(hex)?),
            None => tree::name(text.as_bytes()),
        },
        (_, content @ Value::Object(_)) => tree::content(&inline(content)?),
        (_, other) => other.to_string(),
    })
}

impl Op {
    fn parse(value: &Value) -> Result<Self> {
        let (Some(object), Some(kind)) = (value.as_object(), value["op"].as_str()) else {
            return Err(format!("this is no opcode: {value}").into());
        };
        let mut op = Self { kind: kind.into(), path: String::new(), fields: String::new(), data: None, parts: vec![] };
        for (key, member) in object {
            match key.as_str() {
                "op" | "seq" | "timestamp" | "process" | "pid" | "run" => {}
                _ if key.ends_with("_hex") || member.is_null() => {}
                "path" | "old_path" | "existing_path" => op.path = field(object, key)?,
                "new_path" => op.fields += &format!(" -> {}", field(object, key)?),
                "content" | "data" => {
                    let size = member["size"].as_u64().ok_or_else(|| format!("content has no size: {value}"))?;
                    op.data =
                        Some(Data { offset: value["offset"].as_u64().unwrap_or(0), size, bytes: inline(member)? });
                }
                "operations" => {
                    op.parts = member.as_array().into_iter().flatten().map(Self::parse).collect::<Result<_>>()?;
                    op.path = op.parts.first().ok_or("a batch is empty")?.path.clone();
                }
                _ => op.fields += &format!(" {key}={}", field(object, key)?),
            }
        }
        Ok(op)
    }

    /// Takes in a write that carries on where this opcode's data ends. An exact comparison joins only
    /// what the kernel may have split, so it still tests the coalescing that everfs does.
    fn absorb(&mut self, next: &Self, compare: Compare) -> bool {
        if let Some(last) = self.parts.last_mut() {
            return last.absorb(next, compare);
        }
        let (Some(data), Some(more)) = (&mut self.data, &next.data) else { return false };
        let joins = next.kind == "FileWrite"
            && next.path == self.path
            && more.offset == data.offset + data.size
            && (compare == Compare::PerPath || (more.offset > 0 && more.offset % PAGE == 0));
        if joins {
            data.size += more.size;
            data.bytes.extend(&more.bytes);
        }
        joins
    }

    fn line(&self, indent: &str) -> String {
        if !self.parts.is_empty() {
            return format!("{}\n{}", self.kind, self.parts.iter().map(|part| part.line("  ")).collect::<String>());
        }
        let data = match &self.data {
            None => String::new(),
            Some(data) if data.size > tree::SPELLED_OUT as u64 => format!(" <{} bytes>", data.size),
            Some(data) => format!(" {}", tree::quote(&data.bytes)),
        };
        let path = if self.path.is_empty() { "." } else { &self.path };
        format!("{indent}{} {path}{}{data}\n", self.kind, self.fields)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn writes(writes: &[(&str, u64, u64)], compare: Compare) -> String {
        let opcodes = writes.iter().zip(1..).map(|((path, offset, size), seq)| {
            serde_json::json!({"seq": seq, "op": "FileWrite", "path": path, "offset": offset, "data": {"size": size}})
        });
        render(&opcodes.collect::<Vec<_>>(), compare, &[]).unwrap()
    }

    #[test]
    fn only_a_split_at_a_page_boundary_is_hidden() {
        let whole = writes(&[("a", 100, 9000)], Compare::Exact);
        assert_eq!(writes(&[("a", 100, 3996), ("a", 4096, 5004)], Compare::Exact), whole);
        assert_ne!(writes(&[("a", 100, 4000), ("a", 4100, 5000)], Compare::Exact), whole);
    }

    #[test]
    fn per_path_comparison_ignores_interleaving_but_not_the_order_within_a_path() {
        let [first, second, other] = [("a", 0, 200), ("a", 200, 200), ("b", 0, 300)];
        let expected = writes(&[first, second, other], Compare::PerPath);
        assert_eq!(writes(&[first, other, second], Compare::PerPath), expected);
        assert_ne!(writes(&[second, other, first], Compare::PerPath), expected);
    }
}
