//! `everfs grep` against the real `grep`, run over a replay of every save of a random history.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fmt::Write;

use everfs_testkit::fixtures::recorded;
use everfs_testkit::{Outcome, Sandbox, tree};
use serde_json::Value;

const STEPS: usize = 30;
/// The arguments of both programs. They mean the same in either's syntax.
const SEARCHES: [&[&str]; 7] =
    [&["foo"], &["^ba[rz]"], &["(o|z)$"], &["caf."], &["-i", "CAFÉ|BAR"], &["-F", "a.b"], &["^$"]];
const WORDS: [&str; 8] = ["foo", "bar", "baz", "café", "Foo", "a.b", "axb", "日本"];

/// What `grep` needs done to a file to read it as a person does. One with a NUL has no lines.
const AS_TEXT: &str = r#"case $(head -c 2 content | od -An -tx1 | tr -d ' ') in
        fffe | feff) iconv -f UTF-16 -t UTF-8 content ;;
        *) sed '1s/^\xef\xbb\xbf//' content ;;
    esac | sed 's/\r$//' > text
    tr -d '\0' < text | cmp -s - text || : > text"#;

/// SplitMix64.
struct Random(u64);

impl Random {
    fn below(&mut self, bound: usize) -> usize {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mut mixed = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        (mixed ^ (mixed >> 31)) as usize % bound
    }

    fn pick<'a>(&mut self, choices: &[&'a str]) -> &'a str {
        choices[self.below(choices.len())]
    }

    /// The ending says how the file is encoded.
    fn path(&mut self, ending: &str) -> String {
        format!("{}{}.{ending}", self.pick(&["", "a/", "b/"]), self.pick(&["x", "y"]))
    }

    fn text(&mut self) -> String {
        let ending = self.pick(&["\n", "\r\n"]);
        // Some are too long to lie in the journal, and some to be searched in one piece.
        let mut text = format!("filler line{ending}").repeat([0, 0, 0, 0, 0, 0, 500, 500, 30_000][self.below(9)]);
        for _ in 0..self.below(5) {
            let words: Vec<&str> = (0..self.below(3)).map(|_| self.pick(&WORDS)).collect();
            text += &(words.join(" ") + ending);
        }
        if self.below(3) == 0 { text + self.pick(&WORDS) } else { text }
    }

    fn content(&mut self, ending: &str, is_start: bool) -> Vec<u8> {
        let has_mark = is_start && (ending != "txt" || self.below(4) == 0);
        let text = format!("{}{}", if has_mark { "\u{feff}" } else { "" }, self.text());
        match ending {
            "le" => text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            "be" => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            _ => {
                let oddities: [&[u8]; 8] =
                    [b"", b"", b"", b"", b"caf\xe9 foo\n", b"bar \xff\xc3\n", b"\x80", b"foo\0\n"];
                [text.as_bytes(), oddities[self.below(oddities.len())]].concat()
            }
        }
    }
}

/// Each step is a program of its own, and may fail for want of a file.
fn make_history(sandbox: &Sandbox, random: &mut Random) {
    let mut script = String::new();
    for step in 0..STEPS {
        let ending = random.pick(&["txt", "txt", "txt", "le", "be"]);
        let path = random.path(ending);
        let other = random.path(ending);
        let kind = random.below(12);
        sandbox.write(format!("input{step}"), random.content(ending, !(4..7).contains(&kind)));
        let command = match kind {
            0..=2 => format!("cp ../input{step} {path}"),
            3 => format!("cp ../input{step} new{step} && mv new{step} {path}"),
            4..=6 => format!("cat ../input{step} >> {path}"),
            7 => format!("rm {path}"),
            8 => format!("mv {path} {other}"),
            9 => format!("ln {path} {other}"),
            10 => "{ mv a c; mv b a; mv c b; }".into(),
            _ => format!("printf foo | dd conv=notrunc,nocreat of={}", random.path("txt")),
        };
        writeln!(script, "{command} || true").unwrap();
    }
    sandbox.in_dir(&script);
}

type Lines = BTreeSet<Vec<u8>>;

/// For each of the searches, the lines that `grep` finds in `content`.
fn real_grep(sandbox: &Sandbox, content: &[u8]) -> Vec<Lines> {
    sandbox.write("content", content);
    let mut script = format!("{AS_TEXT}\n");
    for (number, search) in SEARCHES.iter().enumerate() {
        let syntax = if search.contains(&"-F") { "" } else { "-E" };
        let words = search.join("' '");
        writeln!(script, "LC_ALL=C.UTF-8 grep -a {syntax} '{words}' text > found{number} || [ $? = 1 ]").unwrap();
    }
    sandbox.sh(&script);
    let found = (0..SEARCHES.len()).map(|number| std::fs::read(sandbox.path(format!("found{number}"))).unwrap());
    let lines = |found: Vec<u8>| {
        found.split_inclusive(|&byte| byte == b'\n').map(|line| line[..line.len() - 1].to_vec()).collect()
    };
    found.map(lines).collect()
}

/// By path and line, the saves after which the file has that line.
type Sightings = BTreeMap<(String, Vec<u8>), Vec<u64>>;

fn sightings_in_replays(sandbox: &Sandbox, saves: &BTreeSet<u64>) -> Vec<Sightings> {
    let mut sightings = vec![Sightings::new(); SEARCHES.len()];
    let mut searched: HashMap<Vec<u8>, Vec<Lines>> = HashMap::new();
    for &seq in saves {
        sandbox.everfs(&format!("-C d replay ../at{seq} --at {seq}")).succeeds();
        let replay = sandbox.path(format!("at{seq}"));
        for file in tree::walk(&replay, &[]).unwrap().iter().filter(|file| file.metadata.is_file()) {
            let content = std::fs::read(replay.join(&file.path)).unwrap();
            let found = searched.entry(content).or_insert_with_key(|content| real_grep(sandbox, content));
            for (sightings, lines) in sightings.iter_mut().zip(found) {
                for line in lines.iter() {
                    sightings.entry((file.path.to_str().unwrap().into(), line.clone())).or_default().push(seq);
                }
            }
        }
    }
    sightings
}

fn line_of(row: &Value) -> (String, Vec<u8>) {
    let text = match row["text_hex"].as_str() {
        Some(hex) => (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap()).collect(),
        None => row["text"].as_str().unwrap().as_bytes().to_vec(),
    };
    (row["path"].as_str().unwrap().into(), text)
}

fn rows(sandbox: &Sandbox, search: &[&str], flags: &str) -> Vec<Value> {
    let output = sandbox.everfs(&format!("-C d grep --json {flags}")).args(search).output().unwrap();
    let rows: Vec<Value> = output
        .stdout
        .split_inclusive(|&byte| byte == b'\n')
        .map(|line| serde_json::from_slice(line).unwrap())
        .collect();
    assert_eq!(output.status.code(), Some(i32::from(rows.is_empty())), "{output:?}");
    rows
}

/// Returns how many rows were compared.
fn compare(seed: u64) -> usize {
    let sandbox = recorded("mkdir a b");
    let mut random = Random(seed);
    make_history(&sandbox, &mut random);
    let saves: BTreeSet<u64> = sandbox.logged("", "seq").iter().map(|seq| seq.parse().unwrap()).collect();
    let in_order = Vec::from_iter(saves.iter().copied());
    let mut compared = 0;
    for (search, expected) in SEARCHES.iter().zip(sightings_in_replays(&sandbox, &saves)) {
        let found = rows(&sandbox, search, "");
        let mut lines: Vec<_> = found.iter().map(line_of).collect();
        lines.sort();
        assert_eq!(lines, Vec::from_iter(expected.keys().cloned()), "seed {seed}, {search:?}");
        for row in &found {
            let seen = &expected[&line_of(row)];
            let last_seq = row["last_seq"].as_u64().unwrap();
            assert_eq!(row["first_seq"], seen[0], "seed {seed}, {row}");
            assert_eq!(saves.range(..=last_seq).last(), seen.last(), "seed {seed}, {row}");
            assert_eq!(row["present"], seen.last() == saves.last(), "seed {seed}, {row}");
        }
        compared += found.len();

        let since = in_order[random.below(in_order.len())];
        let until = in_order[random.below(in_order.len())].max(since);
        let found = rows(&sandbox, search, &format!("--since {since} --until {until}"));
        let within = expected.iter().filter(|(_, seen)| seen.iter().any(|seq| (since..=until).contains(seq)));
        let within: BTreeSet<_> = within.map(|(line, _)| line.clone()).collect();
        assert_eq!(BTreeSet::from_iter(found.iter().map(line_of)), within, "seed {seed}, {since} to {until}");
    }
    compared
}

#[test]
fn grep_finds_what_the_real_one_does_in_a_replay_of_every_save() {
    let seeds = std::env::var("EVERFS_GREP_SEEDS").map_or(4, |seeds| seeds.parse().unwrap());
    let compared: usize = (0..seeds).map(compare).sum();
    assert!(compared as u64 > 10 * seeds, "only {compared} lines were found at all");
}
