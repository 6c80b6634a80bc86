//! Turns `everfs ops --json` into lines that are the same on every machine.

use std::path::Path;

use everfs_testkit::text;
use serde_json::{Map, Value};

use super::file::Compare;
use crate::recorded_dir::{inline_bytes, unhex};
use crate::{Result, ensure};

/// The kernel splits a write only where a page of the file ends.
const PAGE: u64 = 4096;
/// A timestamp after 2020 was taken from the clock; scenarios set earlier ones.
const RECENT_NS: i128 = 1_577_836_800_000_000_000;

#[derive(Default)]
struct ListedOpcode {
    kind: String,
    path: String,
    /// The other fields, as they are shown.
    fields: String,
    data: Option<WrittenData>,
    /// The members of a batch.
    parts: Vec<ListedOpcode>,
}

struct WrittenData {
    offset: u64,
    size: u64,
    /// All of it, whenever it is short enough to be shown.
    bytes: Vec<u8>,
}

pub(crate) fn render(opcodes: &[Value], compare: Compare, unlisted: &[String]) -> Result<String> {
    let seqs: Vec<_> = opcodes.iter().map(|opcode| opcode["seq"].as_u64()).collect();
    ensure!(!seqs.contains(&None) && seqs.is_sorted_by(|a, b| a < b), "sequence numbers do not increase: {seqs:?}");

    let mut listed = opcodes.iter().map(ListedOpcode::parse).collect::<Result<Vec<_>>>()?;
    listed.retain(|opcode| !unlisted.iter().any(|path| Path::new(&opcode.path).starts_with(path)));
    if compare == Compare::PerPath {
        // What coalesces depends on what other writers put in between, so undo it all.
        listed = without_batches(listed);
        listed.sort_by(|a, b| a.path.cmp(&b.path));
    }
    Ok(join_writes(listed, compare).iter().map(|opcode| opcode.line("")).collect())
}

/// Puts the members of each batch in its place.
fn without_batches(opcodes: Vec<ListedOpcode>) -> Vec<ListedOpcode> {
    let mut flat = Vec::new();
    for opcode in opcodes {
        if opcode.parts.is_empty() {
            flat.push(opcode);
        } else {
            flat.extend(opcode.parts);
        }
    }
    flat
}

fn join_writes(opcodes: Vec<ListedOpcode>, compare: Compare) -> Vec<ListedOpcode> {
    let mut joined: Vec<ListedOpcode> = Vec::new();
    for opcode in opcodes {
        if let Some(last) = joined.last_mut()
            && last.absorb(&opcode, compare)
        {
            continue;
        }
        joined.push(opcode);
    }
    joined
}

/// A field's value, without what depends on the machine or the moment.
fn show_field(object: &Map<String, Value>, key: &str) -> Result<String> {
    let is_own = |id: u32| object[key].as_u64() == Some(id.into());
    Ok(match (key, &object[key]) {
        ("mode", Value::Number(mode)) => format!("{:04o}", mode.as_u64().ok_or("a mode is negative")?),
        ("atime" | "mtime", Value::Number(time)) if time.as_i128() > Some(RECENT_NS) => "now".into(),
        ("uid", _) if is_own(rustix::process::getuid().as_raw()) => "own".into(),
        ("gid", _) if is_own(rustix::process::getgid().as_raw()) => "own".into(),
        (_, Value::String(name)) => match object.get(&format!("{key}_hex")).and_then(Value::as_str) {
            Some(hex) => text::name(&unhex(hex)?),
            None => text::name(name.as_bytes()),
        },
        (_, content @ Value::Object(_)) => text::content(&inline_bytes(content)?),
        (_, other) => other.to_string(),
    })
}

impl ListedOpcode {
    fn parse(value: &Value) -> Result<Self> {
        let malformed = || format!("this is no opcode: {value}");
        let object = value.as_object().ok_or_else(malformed)?;
        let kind = value["op"].as_str().ok_or_else(malformed)?;
        let mut opcode = Self { kind: kind.into(), ..Self::default() };
        for (key, member) in object {
            match key.as_str() {
                "op" | "seq" | "timestamp" | "process" | "pid" | "run" => {}
                _ if key.ends_with("_hex") || member.is_null() => {}
                "path" | "old_path" | "existing_path" => opcode.path = show_field(object, key)?,
                "new_path" => opcode.fields += &format!(" -> {}", show_field(object, key)?),
                "content" | "data" => {
                    let offset = value["offset"].as_u64().unwrap_or(0);
                    let size = member["size"].as_u64().ok_or_else(|| format!("content has no size: {value}"))?;
                    opcode.data = Some(WrittenData { offset, size, bytes: inline_bytes(member)? });
                }
                "operations" => {
                    let parts = member.as_array().ok_or_else(malformed)?;
                    opcode.parts = parts.iter().map(Self::parse).collect::<Result<_>>()?;
                    opcode.path = opcode.parts.first().ok_or("a batch is empty")?.path.clone();
                }
                _ => opcode.fields += &format!(" {key}={}", show_field(object, key)?),
            }
        }
        Ok(opcode)
    }

    /// Takes in a write that carries on where this opcode's data ends, and says whether it did. An exact comparison
    /// joins only what the kernel may have split, so it still tests the coalescing that everfs does.
    fn absorb(&mut self, next: &Self, compare: Compare) -> bool {
        if let Some(last) = self.parts.last_mut() {
            return last.absorb(next, compare);
        }
        let Some(data) = &mut self.data else { return false };
        let Some(more) = &next.data else { return false };
        let carries_on = next.kind == "FileWrite" && next.path == self.path && more.offset == data.offset + data.size;
        let may_be_split = more.offset > 0 && more.offset.is_multiple_of(PAGE);
        let joins = carries_on && (may_be_split || compare == Compare::PerPath);
        if joins {
            data.size += more.size;
            data.bytes.extend(&more.bytes);
        }
        joins
    }

    fn line(&self, indent: &str) -> String {
        if !self.parts.is_empty() {
            let members: String = self.parts.iter().map(|part| part.line("  ")).collect();
            return format!("{}\n{members}", self.kind);
        }
        let data = match &self.data {
            None => String::new(),
            Some(data) if data.size > text::SPELLED_OUT as u64 => format!(" <{} bytes>", data.size),
            Some(data) => format!(" {}", text::quote(&data.bytes)),
        };
        let path = if self.path.is_empty() { "." } else { &self.path };
        format!("{indent}{} {path}{}{data}\n", self.kind, self.fields)
    }
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use super::*;

    fn write(path: &str, bytes: Range<u64>) -> Value {
        let size = bytes.end - bytes.start;
        serde_json::json!({"op": "FileWrite", "path": path, "offset": bytes.start, "data": {"size": size}})
    }

    fn listing(compare: Compare, opcodes: &[&Value]) -> String {
        let mut numbered = Vec::new();
        for (index, &opcode) in opcodes.iter().enumerate() {
            let mut opcode = opcode.clone();
            opcode["seq"] = (index + 1).into();
            numbered.push(opcode);
        }
        render(&numbered, compare, &[]).unwrap()
    }

    #[test]
    fn only_a_split_at_a_page_boundary_is_hidden() {
        let whole = listing(Compare::Exact, &[&write("a", 100..9100)]);
        assert_eq!(listing(Compare::Exact, &[&write("a", 100..4096), &write("a", 4096..9100)]), whole);
        assert_ne!(listing(Compare::Exact, &[&write("a", 100..4100), &write("a", 4100..9100)]), whole);
    }

    #[test]
    fn per_path_comparison_ignores_interleaving_but_not_the_order_within_a_path() {
        let first = write("a", 0..200);
        let second = write("a", 200..400);
        let other = write("b", 0..300);
        let expected = listing(Compare::PerPath, &[&first, &second, &other]);
        assert_eq!(listing(Compare::PerPath, &[&first, &other, &second]), expected);
        assert_ne!(listing(Compare::PerPath, &[&second, &other, &first]), expected);
    }
}
