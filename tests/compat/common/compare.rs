//! What "the same as the release" means: fields and notes may be added, and nothing else may change.

use std::mem::discriminant;

use serde_json::Value;

use super::transcript::Step;

/// Fields of `status` that describe one process, or depend on the disk. They must keep their type.
const VOLATILE: [&str; 5] = ["pid", "version", "requests", "store_bytes", "inodes"];

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Numbers {
    /// For reading one stored history twice.
    Compared,
    /// For doing the same work twice, which gives other times, pids, sizes and seqs.
    Masked,
}

impl Numbers {
    fn same_text(self, released: &str, current: &str) -> bool {
        match self {
            Self::Compared => released == current,
            Self::Masked => mask(released) == mask(current),
        }
    }

    /// Whether `current` has all that `released` has.
    pub(crate) fn covers(self, released: &Value, current: &Value) -> bool {
        match (released, current) {
            (Value::Object(released), Value::Object(current)) => {
                // An opcode's or a save's pid is history, and only a daemon's comes with `upgrades`.
                let is_status = released.contains_key("upgrades");
                released.iter().all(|(key, old)| match current.get(key) {
                    Some(new) if is_status && VOLATILE.contains(&key.as_str()) => {
                        discriminant(old) == discriminant(new)
                    }
                    Some(new) => self.covers(old, new),
                    None => false,
                })
            }
            (Value::Array(released), Value::Array(current)) => {
                released.len() == current.len() && released.iter().zip(current).all(|(old, new)| self.covers(old, new))
            }
            (Value::String(released), Value::String(current)) => self.same_text(released, current),
            (Value::Number(_), Value::Number(_)) if self == Self::Masked => true,
            _ => released == current,
        }
    }

    fn same_line(self, released: &str, current: &str) -> bool {
        match (serde_json::from_str(released), serde_json::from_str(current)) {
            (Ok(released @ Value::Object(_)), Ok(current)) => self.covers(&released, &current),
            _ => self.same_text(released, current),
        }
    }

    fn same_status_line(self, released: &str, current: &str) -> bool {
        match released.split_once(' ') {
            Some((key, _)) if VOLATILE.contains(&key) => current.split(' ').next() == Some(key),
            _ => self.same_text(released, current),
        }
    }

    pub(crate) fn same_step(self, released: &Step, current: &Step) -> bool {
        let same_stdout = if released.command.starts_with("everfs") && released.command.ends_with(" status") {
            // As text, each field is a line.
            found_in_order(&released.stdout, &current.stdout, |old, new| self.same_status_line(old, new))
        } else {
            released.stdout.len() == current.stdout.len()
                && found_in_order(&released.stdout, &current.stdout, |old, new| self.same_line(old, new))
        };
        let same_stderr = found_in_order(&released.stderr, &current.stderr, |old, new| mask(old) == mask(new));
        released.status == current.status && same_stdout && same_stderr
    }

    #[track_caller]
    pub(crate) fn assert_same(self, released: &Step, current: &Step) {
        let command = &released.command;
        assert!(
            self.same_step(released, current),
            "`{command}` differs\n--- released: {}\n--- now: {}",
            describe(released),
            describe(current)
        );
    }
}

fn describe(step: &Step) -> String {
    format!("status {}\n{}\n{}", step.status, step.stdout.join("\n"), step.stderr.join("\n"))
}

fn found_in_order(wanted: &[String], lines: &[String], is_same: impl Fn(&str, &str) -> bool) -> bool {
    let mut rest = lines.iter();
    wanted.iter().all(|wanted| rest.any(|line| is_same(wanted, line)))
}

/// Each number becomes `0`, and loses its unit of size and the spaces that aligned it.
fn mask(text: &str) -> String {
    let words = text.split_whitespace().filter(|word| !["B", "KiB", "MiB"].contains(word));
    let mut masked = String::new();
    for character in words.collect::<Vec<_>>().join(" ").chars() {
        let is_in_number = masked.ends_with('0') && (character.is_ascii_digit() || character == '.');
        if !is_in_number {
            masked.push(if character.is_ascii_digit() { '0' } else { character });
        }
    }
    masked
}
