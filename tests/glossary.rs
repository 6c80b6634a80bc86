//! The help speaks the words of docs/concepts.md. Another test keeps docs/commands.md equal to the help.

const CONCEPTS: &str = include_str!("../docs/concepts.md");
const HELP: &str = include_str!("../docs/commands.md");

/// What other tools call a moment, a mark or a restore. A second word would read as a second thing.
const SYNONYMS: [&str; 5] = ["snapshot", "revision", "bookmark", "rollback", "roll back"];

/// The bold words that start the rows under `heading`.
fn glossary(heading: &str) -> Vec<&'static str> {
    let section = CONCEPTS.split("\n## ").find(|section| section.starts_with(heading)).unwrap();
    let rows = section.lines().filter_map(|line| line.strip_prefix("| **")?.split_once("**"));
    let words: Vec<&str> = rows.map(|(word, _)| word).collect();
    assert!(!words.is_empty(), "no words under {heading}");
    words
}

/// Whether `text` has `word`, bare or with an ending.
fn has_word(text: &str, word: &str) -> bool {
    let text = text.to_lowercase().replace(|c: char| !c.is_alphanumeric(), " ");
    let word = word.to_lowercase();
    let stem = word.trim_end_matches('e');
    let forms = [format!(" {word} "), format!(" {word}s "), format!(" {stem}ed "), format!(" {stem}ing ")];
    forms.iter().any(|form| format!(" {text} ").contains(form))
}

#[test]
fn the_help_has_every_word_that_is_meant_for_users() {
    let mut unused = glossary("Words that the commands use");
    unused.retain(|word| !has_word(HELP, word));
    assert!(unused.is_empty(), "the help never says {unused:?}");
}

#[test]
fn the_help_has_no_word_of_the_design_and_no_synonym() {
    let mut used = glossary("Words of the design");
    used.extend(SYNONYMS);
    used.retain(|word| has_word(HELP, word));
    assert!(used.is_empty(), "the help says {used:?}; see docs/concepts.md for the words that users know");
}

#[test]
fn a_word_is_found_with_an_ending_but_not_inside_another() {
    assert!(has_word("Settling, then", "settle"));
    assert!(has_word("the `raw journals`", "raw journal"));
    assert!(!has_word("a timestamp", "stamp"));
}
