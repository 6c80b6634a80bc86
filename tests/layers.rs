//! The sources keep to "Where things are" in docs/design.md.
//!
//! They are read as tokens: comments and strings are never taken for code, and the insides of
//! macros are seen. Unit tests may use anything, and are left out.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use proc_macro2::{Delimiter, TokenStream, TokenTree};
use rstest::rstest;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");
const PRINTING_MACROS: [&str; 5] = ["print", "println", "eprint", "eprintln", "dbg"];
const SQL_WORDS: [&str; 8] = ["SELECT", "INSERT", "UPDATE", "DELETE", "WHERE", "PRAGMA", "TABLE", "VACUUM"];

/// A path from the crate's root, such as `["store", "index", "Index"]`.
type ItemPath = Vec<String>;

/// What the rules ask about one file.
#[derive(Default)]
struct Source {
    /// Relative to `src/`.
    file: String,
    module: ItemPath,
    uses: Vec<ItemPath>,
    prints: bool,
    has_unsafe: bool,
    has_sql: bool,
}

impl Source {
    fn new(file: &str, text: &str) -> Self {
        let module = file.trim_end_matches(".rs").split('/').filter(|part| !["mod", "lib", "main"].contains(part));
        let module: ItemPath = module.map(String::from).collect();
        let mut source = Self { file: file.into(), module: module.clone(), ..Self::default() };
        if file.ends_with(".sql") {
            source.has_sql = true;
        } else {
            source.scan(text.parse().unwrap(), &module);
        }
        source
    }

    fn scan(&mut self, stream: TokenStream, module: &[String]) {
        let tokens = without_attributes_and_tests(stream);
        for (at, token) in tokens.iter().enumerate() {
            let before = &tokens[..at];
            match (token, before) {
                (TokenTree::Group(body), [.., TokenTree::Ident(keyword), name]) if keyword == "mod" => {
                    self.scan(body.stream(), &[module, &[name.to_string()]].concat());
                }
                (TokenTree::Group(argument), [.., dot, TokenTree::Ident(method)])
                    if is_punct(dot, '.') && (method == "stdout" || method == "stderr") =>
                {
                    // Choosing where a child process prints is not printing.
                    let printed_before = self.prints;
                    self.scan(argument.stream(), module);
                    self.prints = printed_before;
                }
                (TokenTree::Group(group), _) => self.scan(group.stream(), module),
                (TokenTree::Literal(literal), _) => {
                    let text = literal.to_string();
                    let mut words = text.split(|c: char| !c.is_alphanumeric() && c != '_');
                    self.has_sql |= words.any(|word| SQL_WORDS.contains(&word));
                }
                (TokenTree::Ident(_), _) => self.scan_word(before, &tokens[at..], module),
                (TokenTree::Punct(_), _) => {}
            }
        }
    }

    /// Looks at the word with which `rest` starts.
    fn scan_word(&mut self, before: &[TokenTree], rest: &[TokenTree], module: &[String]) {
        let word = rest[0].to_string();
        match word.as_str() {
            "unsafe" => self.has_unsafe = true,
            "rusqlite" => self.has_sql = true,
            "stdout" | "stderr" => {
                let is_method = before.last().is_some_and(|token| is_punct(token, '.'));
                let is_call = rest.get(1).is_some_and(|token| token.to_string() == "()");
                self.prints |= is_call && !is_method;
            }
            "crate" | "everfs" | "super" | "self" => {
                let continues_a_path = before.last_chunk::<2>().is_some_and(|pair| starts_with_colons(pair));
                if starts_with_colons(&rest[1..]) && !continues_a_path {
                    self.scan_path(module.to_vec(), rest);
                }
            }
            other => {
                let is_macro = rest.get(1).is_some_and(|token| is_punct(token, '!'));
                self.prints |= is_macro && PRINTING_MACROS.contains(&other);
            }
        }
    }

    /// Follows `a::b::{c, d::e}` from `path`, and notes each end.
    fn scan_path(&mut self, mut path: ItemPath, tokens: &[TokenTree]) {
        match tokens.first() {
            Some(TokenTree::Group(group)) if group.delimiter() == Delimiter::Brace => {
                let inner: Vec<TokenTree> = group.stream().into_iter().collect();
                for branch in inner.split(|token| is_punct(token, ',')) {
                    self.scan_path(path.clone(), branch);
                }
                return;
            }
            Some(TokenTree::Ident(word)) if word == "crate" || word == "everfs" => path.clear(),
            Some(TokenTree::Ident(word)) if word == "super" => path.truncate(path.len().saturating_sub(1)),
            Some(TokenTree::Ident(word)) if word != "self" => path.push(word.to_string()),
            _ => {}
        }
        match tokens.get(1..) {
            Some(rest) if starts_with_colons(rest) => self.scan_path(path, &rest[2..]),
            _ => self.uses.push(path),
        }
    }
}

fn is_punct(token: &TokenTree, wanted: char) -> bool {
    matches!(token, TokenTree::Punct(punct) if punct.as_char() == wanted)
}

fn starts_with_colons(tokens: &[TokenTree]) -> bool {
    matches!(tokens, [first, second, ..] if is_punct(first, ':') && is_punct(second, ':'))
}

/// Doc comments are attributes too.
fn without_attributes_and_tests(stream: TokenStream) -> Vec<TokenTree> {
    let mut kept = Vec::new();
    let mut tokens = stream.into_iter().peekable();
    while let Some(token) = tokens.next() {
        if !is_punct(&token, '#') {
            kept.push(token);
            continue;
        }
        tokens.next_if(|token| is_punct(token, '!'));
        let is_test = tokens.next().is_some_and(|attribute| attribute.to_string().replace(' ', "") == "[cfg(test)]");
        if is_test {
            tokens.find(|token| is_punct(token, ';') || is_punct(token, ',') || token.to_string().starts_with('{'));
        }
    }
    kept
}

/// The layer table, and the sources that are held to it.
struct Project {
    /// Each top module's row, counted from the top.
    rows: BTreeMap<String, usize>,
    sources: Vec<Source>,
}

impl Project {
    fn new(design: &str, sources: Vec<Source>) -> Self {
        let (_, section) = design.split_once("## Where things are").expect("docs/design.md has lost its section");
        let table = section.lines().skip_while(|line| !line.starts_with("|---")).skip(1);
        let mut rows = BTreeMap::new();
        for (row, line) in table.take_while(|line| line.starts_with('|')).enumerate() {
            let first_cell = line.split('|').nth(1).unwrap();
            for name in first_cell.split('`').skip(1).step_by(2) {
                rows.insert(name.trim_end_matches('/').to_owned(), row);
            }
        }
        Self { rows, sources }
    }

    fn real() -> Self {
        let root = Path::new(ROOT);
        let src = root.join("src");
        let mut sources = Vec::new();
        let mut pending = vec![src.clone()];
        while let Some(path) = pending.pop() {
            if path.is_dir() {
                pending.extend(path.read_dir().unwrap().map(|entry| entry.unwrap().path()));
                continue;
            }
            let file = path.strip_prefix(&src).unwrap().to_str().unwrap();
            if (file.ends_with(".rs") || file.ends_with(".sql")) && !path.ends_with("tests.rs") {
                sources.push(Source::new(file, &std::fs::read_to_string(&path).unwrap()));
            }
        }
        Self::new(&std::fs::read_to_string(root.join("docs/design.md")).unwrap(), sources)
    }

    fn files_where(&self, is_wrong: impl Fn(&Source) -> bool) -> BTreeSet<String> {
        self.sources.iter().filter(|source| is_wrong(source)).map(|source| source.file.clone()).collect()
    }
}

/// Returns what breaks it.
type Rule = fn(&Project) -> BTreeSet<String>;

fn the_table_names_every_module(project: &Project) -> BTreeSet<String> {
    let present: BTreeSet<&String> = project.sources.iter().filter_map(|source| source.module.first()).collect();
    let listed: BTreeSet<&String> = project.rows.keys().collect();
    let missing = present.difference(&listed).map(|module| format!("{module} is not in the table"));
    let gone = listed.difference(&present).map(|module| format!("{module} is not in src/"));
    missing.chain(gone).collect()
}

fn no_module_uses_a_lower_row(project: &Project) -> BTreeSet<String> {
    let row_of = |path: &ItemPath| project.rows.get(path.first()?);
    let mut found = BTreeSet::new();
    for source in &project.sources {
        let Some(own_row) = row_of(&source.module) else { continue };
        for used in &source.uses {
            if row_of(used).is_some_and(|row| row > own_row) {
                found.insert(format!("{} uses {}", source.file, used[0]));
            }
        }
    }
    found
}

fn only_cli_prints(project: &Project) -> BTreeSet<String> {
    project.files_where(|source| source.prints && !source.file.starts_with("cli/"))
}

fn cli_works_only_through_operations(project: &Project) -> BTreeSet<String> {
    let allowed = ["cli", "operations", "error", "text", "time"];
    let is_barred = |module: &String| project.rows.contains_key(module) && !allowed.contains(&module.as_str());
    project.files_where(|source| {
        source.file.starts_with("cli/") && source.uses.iter().any(|used| used.first().is_some_and(is_barred))
    })
}

fn only_sys_is_unsafe(project: &Project) -> BTreeSet<String> {
    project.files_where(|source| source.has_unsafe && source.file != "os/sys.rs")
}

fn only_the_index_has_sql(project: &Project) -> BTreeSet<String> {
    project.files_where(|source| source.has_sql && !source.file.starts_with("store/index/"))
}

/// A subdirectory is one sibling. What a `mod.rs` defines or re-exports is nobody's sibling.
fn siblings_form_no_circle(project: &Project) -> BTreeSet<String> {
    let modules: BTreeSet<&[String]> = project.sources.iter().map(|source| &source.module[..]).collect();
    let mut imports = BTreeMap::<&[String], BTreeSet<&[String]>>::new();
    for source in &project.sources {
        for used in &source.uses {
            let shared = source.module.iter().zip(used).take_while(|(own, other)| own == other).count();
            if let Some(importer) = source.module.get(..=shared)
                && let Some(sibling) = used.get(..=shared)
                && modules.contains(sibling)
            {
                imports.entry(importer).or_default().insert(sibling);
            }
        }
    }
    let mut found = BTreeSet::new();
    for (importer, siblings) in &imports {
        for sibling in siblings {
            if reachable(&imports, sibling).contains(importer) {
                found.insert(format!("{} uses {}", importer.join("/"), sibling.join("/")));
            }
        }
    }
    found
}

fn reachable<T: Copy + Ord>(edges: &BTreeMap<T, BTreeSet<T>>, start: T) -> BTreeSet<T> {
    let mut seen = BTreeSet::new();
    let mut pending = vec![start];
    while let Some(next) = pending.pop() {
        if seen.insert(next)
            && let Some(targets) = edges.get(&next)
        {
            pending.extend(targets);
        }
    }
    seen
}

#[rstest]
#[case::table(the_table_names_every_module)]
#[case::rows(no_module_uses_a_lower_row)]
#[case::printing(only_cli_prints)]
#[case::front_end(cli_works_only_through_operations)]
#[case::unsafe_code(only_sys_is_unsafe)]
#[case::sql(only_the_index_has_sql)]
#[case::circles(siblings_form_no_circle)]
fn the_sources_keep_the_rule(#[case] rule: Rule) {
    let found = rule(&Project::real());
    assert!(found.is_empty(), "against \"Where things are\" in docs/design.md: {found:#?}");
}

const MADE_UP_DESIGN: &str = "## Where things are

| In `src/` | Job |
|---|---|
| `error`, `os/` | Knows nothing of `cli` |
| `store/` | |
| `cli/` | |
";

/// These keep every rule, and come close to breaking each.
const MADE_UP_SOURCES: [(&str, &str); 8] = [
    ("lib.rs", "pub mod cli; pub use crate::error::Error;"),
    ("error.rs", "//! No unsafe SELECT for crate::cli.\n#[cfg(test)] mod tests { use crate::cli; fn f() { dbg!(); } }"),
    ("os/sys.rs", "use crate::error::Error; fn f() { unsafe {} }"),
    ("store/mod.rs", "mod index; mod packs; mod raw; pub use self::index::Index;"),
    ("store/index/mod.rs", r#"use rusqlite::Row; use super::packs::Packs; const Q: &str = "SELECT 1";"#),
    ("store/packs.rs", r#"use super::{Index, raw::Raw}; fn f() { c.stdout(io::stderr()).stderr(); "dbg!()" }"#),
    ("store/raw.rs", "pub(crate) fn f() {} mod inner { use super::packs; }"),
    ("cli/mod.rs", "use everfs::error::Error; fn f() { println!(); }"),
];

#[rstest]
#[case::new_module(the_table_names_every_module, "extra.rs", "", &["extra is not in the table"])]
#[case::import(no_module_uses_a_lower_row, "os/a.rs", "use crate::store::X;", &["os/a.rs uses store"])]
#[case::nested_import(no_module_uses_a_lower_row, "os/a.rs", "use crate::{error, cli::{X}};", &["os/a.rs uses cli"])]
#[case::by_super(no_module_uses_a_lower_row, "os/a.rs", "use super::super::cli;", &["os/a.rs uses cli"])]
#[case::in_a_macro(no_module_uses_a_lower_row, "os/a.rs", "m!(X { x: crate::cli::f() });", &["os/a.rs uses cli"])]
#[case::after_a_test(no_module_uses_a_lower_row, "os/a.rs", "#[cfg(test)] mod t {} use crate::cli;", &["os/a.rs uses cli"])]
#[case::print_macro(only_cli_prints, "store/a.rs", "fn f() { eprintln!(); }", &["store/a.rs"])]
#[case::stream(only_cli_prints, "store/a.rs", "fn f() { write!(io::stdout()); }", &["store/a.rs"])]
#[case::bypass(cli_works_only_through_operations, "cli/a.rs", "use crate::store::X;", &["cli/a.rs"])]
#[case::unsafe_block(only_sys_is_unsafe, "os/a.rs", "fn f() { unsafe {} }", &["os/a.rs"])]
#[case::statement(only_the_index_has_sql, "store/a.rs", r#"m!("DELETE FROM t");"#, &["store/a.rs"])]
#[case::library(only_the_index_has_sql, "cli/a.rs", "use rusqlite::Row;", &["cli/a.rs"])]
#[case::schema(only_the_index_has_sql, "store/a.sql", "", &["store/a.sql"])]
#[case::two_files(
    siblings_form_no_circle, "store/raw.rs", "use super::packs::Packs;",
    &["store/packs uses store/raw", "store/raw uses store/packs"]
)]
#[case::through_a_directory(
    siblings_form_no_circle, "store/raw.rs", "use crate::store::index::Index;",
    &["store/index uses store/packs", "store/packs uses store/raw", "store/raw uses store/index"]
)]
fn a_rule_finds_what_breaks_it(#[case] rule: Rule, #[case] file: &str, #[case] text: &str, #[case] expected: &[&str]) {
    let mut project = made_up();
    assert_eq!(rule(&project), BTreeSet::new());
    project.sources.push(Source::new(file, text));
    assert_eq!(Vec::from_iter(rule(&project)), expected);
}

#[test]
fn a_module_that_is_gone_is_found_in_the_table() {
    let mut project = made_up();
    project.sources.retain(|source| source.file != "error.rs");
    assert_eq!(Vec::from_iter(the_table_names_every_module(&project)), ["error is not in src/"]);
}

fn made_up() -> Project {
    Project::new(MADE_UP_DESIGN, MADE_UP_SOURCES.iter().map(|(file, text)| Source::new(file, text)).collect())
}
