//! `.everfsignore` means what a `.gitignore` does.

use std::collections::BTreeSet;

use everfs::internals::{DefaultIgnores, Kind, ParentDir, RelPath, Rules};
use everfs_testkit::Sandbox;
use everfs_testkit::fixtures::{recorded, sandbox};
use rstest::rstest;

use crate::files_in_history;

const DIRS: [&str; 3] = ["a", "b1", "{a}"];
const FILES: [&str; 14] = ["b", "ab", "A", "1", "a.b", "a b", "a ", "#a", "!a", "*", "[a]", "a,b", "é", "a\\"];
#[rustfmt::skip]
const PIECES: [&str; 34] = [
    "a", "a", "b", "b1", "1", ".", ",", " ", "é", "*", "*", "?", "/", "/", "/**/", "/**", "!", "#", "\\", "\\ ", "\\*",
    "\\[", "[", "]", "[ab]", "[!a]", "[^b]", "[a-b]", "[]a]", "[[:digit:]]", "[[:upper:][:space:]]", "[[:no:]]", "{a}",
    "{a,b}",
];

/// A xorshift generator, so that a seed names its case for good.
struct Dice(u64);

impl Dice {
    fn below(&mut self, limit: usize) -> usize {
        self.0 ^= self.0 << 13;
        self.0 ^= self.0 >> 7;
        self.0 ^= self.0 << 17;
        (self.0 >> 32) as usize % limit
    }

    fn pick(&mut self, choices: &[&'static str]) -> &'static str {
        choices[self.below(choices.len())]
    }

    fn rules_file(&mut self) -> String {
        let mut file = String::new();
        for _ in 0..=self.below(5) {
            let mut line = self.pick(&["", "", "", "!", "/", "**/", "!/"]).to_owned();
            for _ in 0..=self.below(3) {
                line += self.pick(&PIECES);
            }
            // Versions of Git differ on `a**/b`.
            let has_odd_stars = line.split('/').any(|part| part.contains("**") && part != "**");
            if !has_odd_stars {
                file += &format!("{line}\n");
            }
        }
        file
    }
}

/// Makes three levels below `dir`, and adds each path to `paths`.
fn make_tree(sandbox: &Sandbox, dir: &str, paths: &mut Vec<String>) {
    for name in FILES {
        sandbox.write(format!("d/{dir}{name}"), "");
        paths.push(format!("{dir}{name}"));
    }
    if dir.matches('/').count() == 2 {
        return;
    }
    for name in DIRS {
        std::fs::create_dir(sandbox.path(format!("d/{dir}{name}"))).unwrap();
        paths.push(format!("{dir}{name}"));
        make_tree(sandbox, &format!("{dir}{name}/"), paths);
    }
}

fn is_left_out(rules: &Rules, path: &str) -> bool {
    RelPath::new(path).unwrap().prefixes().any(|prefix| {
        let is_dir = DIRS.iter().any(|name| name.as_bytes() == prefix.name());
        rules.leaves_out(&prefix, if is_dir { Kind::Dir } else { Kind::File }, ParentDir::Ordinary)
    })
}

#[rstest]
fn random_rules_leave_out_what_git_ignores(sandbox: Sandbox) {
    let cases: u64 = std::env::var("PROPTEST_CASES").map_or(200, |cases| cases.parse().unwrap());
    sandbox.sh("git init -q d");
    let mut paths = Vec::new();
    make_tree(&sandbox, "", &mut paths);
    sandbox.write("paths", paths.join("\0"));
    let mut cases_that_ignore = 0;
    for seed in 1..=cases {
        let file = Dice(seed.wrapping_mul(0x9e37_79b9_7f4a_7c15)).rules_file();
        sandbox.write("d/.gitignore", &file);
        let said = sandbox.in_dir("git check-ignore -z --stdin < ../paths || test $? = 1");
        let by_git: BTreeSet<&str> = said.split_terminator('\0').collect();
        let rules = Rules::parse(file.as_bytes(), DefaultIgnores::Extended);
        for path in &paths {
            assert_eq!(is_left_out(&rules, path), by_git.contains(path.as_str()), "seed {seed}: {path:?} by {file:?}");
        }
        cases_that_ignore += u64::from(!by_git.is_empty());
    }
    assert!(cases_that_ignore > cases / 5, "only {cases_that_ignore} cases ignored anything");
}

#[test]
fn braces_are_plain_and_classes_have_names() {
    let sandbox = recorded("printf '%s\\n' '{draft}' '*.{a,b}' 'log[[:digit:]]' > .everfsignore");
    sandbox.in_dir("touch '{draft}' draft x.a log1");
    assert_eq!(files_in_history(&sandbox), ".everfsignore draft x.a");
}

#[test]
fn status_names_a_pattern_that_can_match_nothing() {
    let sandbox = recorded("printf '%s\\n' '*.o' 'log[0-9' > .everfsignore");
    assert_eq!(sandbox.status("d")["warnings"][0], "line 2 of .everfsignore has no effect: it has a `[` without a `]`");
}
