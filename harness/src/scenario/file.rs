//! The scenario file format; docs/testing.md describes it.

use std::collections::BTreeMap;

use crate::{Result, ensure};

pub const EXPECTATIONS: [&str; 4] = ["output", "opcodes", "pijul changes", "pijul tree"];

/// Expected or observed text, by section.
pub type Sections = BTreeMap<String, String>;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Compare {
    #[default]
    Exact,
    PerPath,
    /// Nothing is recorded, as in a Git mount.
    Output,
}

#[derive(Debug, Default)]
pub struct Scenario {
    pub compare: Compare,
    pub timeout: u64,
    pub needs_root: bool,
    /// Paths whose opcodes and Pijul files vary from run to run. The replay still has to match.
    pub unlisted: Vec<String>,
    /// Paths that history must leave out.
    pub unrecorded: Vec<String>,
    /// The starts of temporary names that end in six random characters.
    pub random: Vec<String>,
    pub sections: Sections,
    /// The file without its expectations.
    source: String,
}

impl Scenario {
    pub fn parse(text: &str) -> Result<Self> {
        let mut scenario = Self { timeout: 120, ..Self::default() };
        let mut section = None;
        for (index, line) in text.lines().enumerate() {
            let read = match (line.strip_prefix("=== "), section) {
                (Some(name), _) => {
                    section = Some(name);
                    scenario.begin(name)
                }
                (None, Some(name)) => {
                    *scenario.sections.entry(name.into()).or_default() += &format!("{line}\n");
                    Ok(())
                }
                (None, None) if line.is_empty() || line.starts_with('#') => Ok(()),
                (None, None) => scenario.set(line),
            };
            read.map_err(|error| format!("line {}: {error}", index + 1))?;
            if !section.is_some_and(|name| EXPECTATIONS.contains(&name)) {
                scenario.source += &format!("{line}\n");
            }
        }
        ensure!(!scenario.section("workload").trim().is_empty(), "there is no `=== workload` section");
        Ok(scenario)
    }

    fn begin(&mut self, name: &str) -> Result<()> {
        ensure!(["before", "workload"].contains(&name) || EXPECTATIONS.contains(&name), "unknown section {name:?}");
        ensure!(self.sections.insert(name.into(), String::new()).is_none(), "a second section {name:?}");
        Ok(())
    }

    fn set(&mut self, line: &str) -> Result<()> {
        let words = |value: &str| value.split_whitespace().map(String::from).collect();
        match line.split_once(": ") {
            Some(("compare", "exact")) => self.compare = Compare::Exact,
            Some(("compare", "per-path")) => self.compare = Compare::PerPath,
            Some(("compare", "output")) => self.compare = Compare::Output,
            Some(("needs", "root")) => self.needs_root = true,
            Some(("timeout", seconds)) => self.timeout = seconds.parse::<u32>()?.into(),
            Some(("unlisted", paths)) => self.unlisted = words(paths),
            Some(("unrecorded", paths)) => self.unrecorded = words(paths),
            Some(("random", starts)) => self.random = words(starts),
            _ => return Err(format!("unknown setting {line:?}").into()),
        }
        Ok(())
    }

    /// A section that is absent is empty, so leaving one out excuses nothing.
    pub fn section(&self, name: &str) -> &str {
        self.sections.get(name).map_or("", String::as_str)
    }

    /// The file's text with `observed` as its expectations.
    pub fn blessed(&self, observed: &Sections) -> String {
        let sections = EXPECTATIONS.iter().filter_map(|&name| {
            observed.get(name).filter(|text| !text.is_empty()).map(|text| format!("=== {name}\n{text}"))
        });
        self.source.clone() + &sections.collect::<String>()
    }

    /// Puts X in place of the random characters of temporary names.
    pub fn mask(&self, mut text: String) -> String {
        for start in &self.random {
            for at in text.match_indices(start).map(|(at, _)| at + start.len()).collect::<Vec<_>>() {
                if text.get(at..at + 6).is_some_and(|end| end.bytes().all(|byte| byte.is_ascii_alphanumeric())) {
                    text.replace_range(at..at + 6, "XXXXXX");
                }
            }
        }
        text
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blessing_replaces_only_the_expectations() {
        let scenario = Scenario::parse("# why\ntimeout: 5\n=== workload\ntrue\n=== opcodes\nold\n").unwrap();
        let observed = Sections::from([("output".into(), "new\n".into())]);
        assert_eq!(scenario.blessed(&observed), "# why\ntimeout: 5\n=== workload\ntrue\n=== output\nnew\n");
    }

    #[test]
    fn mistakes_are_refused_with_their_line() {
        for (text, cause) in [
            ("compare: roughly\n", "line 1: unknown setting"),
            ("=== workload\ntrue\n=== opcode\n", "line 3: unknown section"),
            ("=== workload\ntrue\n=== workload\n", "line 3: a second section"),
            ("# nothing\n", "no `=== workload`"),
        ] {
            assert!(Scenario::parse(text).unwrap_err().to_string().contains(cause), "{text}");
        }
    }
}
