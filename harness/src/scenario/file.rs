//! The scenario file format; docs/testing.md describes it.

use std::collections::BTreeMap;
use std::time::Duration;

use super::needs::Need;
use crate::{Result, ensure};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(120);
/// Stands for the random end of a temporary name.
const MASK: &str = "XXXXXX";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Section {
    Before,
    Workload,
    Output,
    Opcodes,
    PijulChanges,
    PijulTree,
}

impl Section {
    const SCRIPTS: [Self; 2] = [Self::Before, Self::Workload];
    pub(crate) const EXPECTATIONS: [Self; 4] = [Self::Output, Self::Opcodes, Self::PijulChanges, Self::PijulTree];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Before => "before",
            Self::Workload => "workload",
            Self::Output => "output",
            Self::Opcodes => "opcodes",
            Self::PijulChanges => "pijul changes",
            Self::PijulTree => "pijul tree",
        }
    }

    fn named(name: &str) -> Option<Self> {
        Self::SCRIPTS.into_iter().chain(Self::EXPECTATIONS).find(|section| section.name() == name)
    }
}

/// Text by section, as a file has it or as it was observed.
#[derive(Debug, Default)]
pub(crate) struct Sections(BTreeMap<Section, String>);

impl Sections {
    /// A section that is absent is empty, so leaving one out excuses nothing.
    pub(crate) fn text(&self, section: Section) -> &str {
        self.0.get(&section).map_or("", String::as_str)
    }

    pub(crate) fn append(&mut self, section: Section, text: &str) {
        self.0.entry(section).or_default().push_str(text);
    }

    /// Adds the empty section that a heading names.
    fn begin(&mut self, name: &str) -> Result<Section> {
        let section = Section::named(name).ok_or_else(|| format!("unknown section {name:?}"))?;
        ensure!(!self.0.contains_key(&section), "a second section {name:?}");
        self.0.insert(section, String::new());
        Ok(section)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Compare {
    #[default]
    Exact,
    PerPath,
    /// Nothing is recorded, as in a Git mount.
    Output,
}

#[derive(Debug, Default)]
pub(crate) struct Scenario {
    pub compare: Compare,
    pub timeout: Duration,
    pub needs: Vec<Need>,
    /// The roles that start in the mount.
    pub cast: Vec<String>,
    /// The roles that start before it.
    pub cast_beneath: Vec<String>,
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
    pub(crate) fn parse(text: &str) -> Result<Self> {
        let mut scenario = Self { timeout: DEFAULT_TIMEOUT, ..Self::default() };
        let mut current = None;
        for (index, line) in text.lines().enumerate() {
            current = scenario.read_line(line, current).map_err(|error| format!("line {}: {error}", index + 1))?;
            let is_expectation = current.is_some_and(|section| Section::EXPECTATIONS.contains(&section));
            if !is_expectation {
                scenario.source += &format!("{line}\n");
            }
        }
        ensure!(!scenario.sections.text(Section::Workload).trim().is_empty(), "there is no `=== workload` section");
        if scenario.has_cast() {
            ensure!(
                scenario.compare == Compare::PerPath,
                "a cast works in no fixed order, so it takes `compare: per-path`"
            );
            scenario.unlisted.push(super::cast::DIR.into());
        }
        Ok(scenario)
    }

    pub(crate) fn has_cast(&self) -> bool {
        !self.cast.is_empty() || !self.cast_beneath.is_empty()
    }

    /// Returns the section that the line belongs to. Settings come before the first.
    fn read_line(&mut self, line: &str, current: Option<Section>) -> Result<Option<Section>> {
        if let Some(name) = line.strip_prefix("=== ") {
            return Ok(Some(self.sections.begin(name)?));
        }
        if let Some(section) = current {
            self.sections.append(section, &format!("{line}\n"));
        } else if !line.is_empty() && !line.starts_with('#') {
            self.set(line)?;
        }
        Ok(current)
    }

    fn set(&mut self, line: &str) -> Result<()> {
        let words = |value: &str| value.split_whitespace().map(String::from).collect();
        match line.split_once(": ") {
            Some(("compare", "exact")) => self.compare = Compare::Exact,
            Some(("compare", "per-path")) => self.compare = Compare::PerPath,
            Some(("compare", "output")) => self.compare = Compare::Output,
            Some(("needs", names)) => self.needs = names.split_whitespace().map(Need::named).collect::<Result<_>>()?,
            Some(("cast", roles)) => self.cast = words(roles),
            Some(("cast beneath", roles)) => self.cast_beneath = words(roles),
            Some(("timeout", seconds)) => self.timeout = Duration::from_secs(seconds.parse::<u32>()?.into()),
            Some(("unlisted", paths)) => self.unlisted = words(paths),
            Some(("unrecorded", paths)) => self.unrecorded = words(paths),
            Some(("random", starts)) => self.random = words(starts),
            _ => return Err(format!("unknown setting {line:?}").into()),
        }
        Ok(())
    }

    /// The file's text with `observed` as its expectations.
    pub(crate) fn blessed(&self, observed: &Sections) -> String {
        let mut file = self.source.clone();
        for section in Section::EXPECTATIONS {
            let text = observed.text(section);
            if !text.is_empty() {
                file += &format!("=== {}\n{text}", section.name());
            }
        }
        file
    }

    /// Puts X in place of the random characters of temporary names.
    pub(crate) fn mask(&self, mut text: String) -> String {
        let is_random = |tail: &str| tail.bytes().all(|byte| byte.is_ascii_alphanumeric());
        for start in &self.random {
            let tail_offsets: Vec<_> = text.match_indices(start).map(|(offset, _)| offset + start.len()).collect();
            for offset in tail_offsets {
                let tail = offset..offset + MASK.len();
                if text.get(tail.clone()).is_some_and(is_random) {
                    text.replace_range(tail, MASK);
                }
            }
        }
        text
    }
}

#[cfg(test)]
mod tests {
    use rstest::rstest;

    use super::*;

    #[test]
    fn blessing_replaces_only_the_expectations() {
        let scenario = Scenario::parse("# why\ntimeout: 5\n=== workload\ntrue\n=== opcodes\nold\n").unwrap();
        let mut observed = Sections::default();
        observed.append(Section::Output, "new\n");
        assert_eq!(scenario.blessed(&observed), "# why\ntimeout: 5\n=== workload\ntrue\n=== output\nnew\n");
    }

    #[rstest]
    #[case::setting("compare: roughly\n", "line 1: unknown setting")]
    #[case::section("=== workload\ntrue\n=== opcode\n", "line 3: unknown section")]
    #[case::repetition("=== workload\ntrue\n=== workload\n", "line 3: a second section")]
    #[case::need("needs: root luck\n", "line 1: unknown need")]
    #[case::cast("cast: logger\n=== workload\ntrue\n", "compare: per-path")]
    #[case::no_workload("# nothing\n", "no `=== workload`")]
    fn mistakes_are_refused_with_their_line(#[case] text: &str, #[case] cause: &str) {
        let error = Scenario::parse(text).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}
