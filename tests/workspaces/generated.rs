//! Random repositories with attributes, Git LFS and submodules, in a workspace and in a real worktree.

use std::fmt::Write;

use everfs_testkit::assert_same;
use rstest::rstest;

use crate::git_sandbox;

const DIRS: [&str; 5] = [".", "a", "a/b", "c", "c/with space"];
const ENCODINGS: [&str; 6] = ["UTF-16", "UTF-16LE", "UTF-16LE-BOM", "UTF-32BE", "SHIFT-JIS", "CP1252"];
const ENDINGS: [&str; 8] =
    ["text", "text=auto", "eol=crlf", "text eol=lf", "text=auto eol=crlf", "-text", "binary", "crlf"];
const EXTRAS: [&str; 7] = ["ident", "-ident", "filter=rot13", "-filter", "filter=unknown", "dos", "ident filter=rot13"];
const SETTINGS: [&str; 4] = ["core.autocrlf false", "core.autocrlf true", "core.autocrlf input", "core.eol crlf"];
/// As `printf` takes them.
const LINES: [&str; 9] = [
    r"plain\n",
    r"dos\r\n",
    r"$Id$\n",
    r"a $Id$ and $Id$ twice\n",
    r"$Id: 0123abcd $\n",
    r"$Id: from another system $\n",
    r"\n",
    r"lone\rreturn\n",
    r"nul\0byte\n",
];

/// A xorshift generator, so that a seed always means the same repository.
struct Dice(u64);

impl Dice {
    fn below(&mut self, limit: usize) -> usize {
        self.0 ^= self.0 << 13;
        self.0 ^= self.0 >> 7;
        self.0 ^= self.0 << 17;
        (self.0 >> 11) as usize % limit
    }

    fn pick<'a>(&mut self, choices: &[&'a str]) -> &'a str {
        choices[self.below(choices.len())]
    }
}

/// A script that commits files in the stored form and random attributes to the repository that it runs in.
fn fill(dice: &mut Dice) -> String {
    let mut script = String::from("mkdir -p a/b 'c/with space'\n");
    for number in 0..16 {
        let dir = dice.pick(&DIRS);
        let lines: String = (0..dice.below(5)).map(|_| dice.pick(&LINES)).collect();
        writeln!(script, "printf '{lines}' > '{dir}/{number}.{}'", dice.pick(&["txt", "c"])).unwrap();
    }
    let mut attributes = String::from("[attr]dos text eol=crlf\n*.bin filter=lfs -text\n");
    for (number, encoding) in ENCODINGS.iter().enumerate() {
        let word = if *encoding == "CP1252" { "größe €" } else { "日本語" };
        writeln!(script, "printf '{word}\\nthe end\\n' > '{}/text.e{number}'", dice.pick(&DIRS)).unwrap();
        writeln!(attributes, "*.e{number} working-tree-encoding={encoding} {}", dice.pick(&ENDINGS)).unwrap();
    }
    writeln!(script, "ln -s 0.txt link; git -c core.autocrlf=false add -A; echo '{attributes}' > .gitattributes")
        .unwrap();
    for dir in DIRS {
        for _ in 0..dice.below(3) {
            let pattern = dice.pick(&["*.txt", "*.c", "1*", "b/*.c", "**/*.txt"]);
            let line = format!("{pattern} {} {}", dice.pick(&ENDINGS), dice.pick(&EXTRAS));
            writeln!(script, "echo '{line}' >> '{dir}/.gitattributes'").unwrap();
        }
    }
    for name in ["large", "small"] {
        writeln!(script, "seq {} > '{}/{name}.bin'", 1 + dice.below(50_000), dice.pick(&DIRS)).unwrap();
    }
    script + "git add -- '*.gitattributes' '*.bin'; git commit -qm files\n"
}

/// Git renormalises a file whenever it distrusts its index, which depends on the clock. So a commit
/// that is to be compared must start from files that Git would store as they are.
const NORMALISE: &str = "git rm -rq --cached . -f; git reset -q --hard; git add --renormalize .
    git commit -q --allow-empty -m normal";

/// A script of random work, for the top of a checkout.
fn work(dice: &mut Dice) -> String {
    let mut script = String::from(
        "nth() { local all; mapfile -t all < <(find . -name sub -prune -o -type f ! -name '.git*' -print | sort)
            echo \"${all[$1 % ${#all[@]}]}\"; }\n",
    );
    for step in 0..12 {
        let dir = dice.pick(&DIRS);
        let action = match dice.below(8) {
            0 | 1 => "touch \"$f\"".into(),
            // Whole characters in each encoding.
            2 | 3 => "tail -c 4 \"$f\" > ../end; cat ../end >> \"$f\"".into(),
            4 => format!("mkdir -p '{dir}'; mv \"$f\" \"{dir}/moved{step}.${{f##*.}}\""),
            5 => format!("mkdir -p '{dir}'; cp \"$f\" \"{dir}/copy{step}.${{f##*.}}\""),
            6 => dice.pick(&["chmod +x \"$f\"", "rm \"$f\""]).into(),
            _ => format!("mkdir -p {0}; mv {0} dir{step}", dice.pick(&["a", "a/b", "c"])),
        };
        writeln!(script, "f=$(nth {}); {action}", dice.below(1000)).unwrap();
    }
    script
}

fn check(seed: u64) {
    let dice = &mut Dice(0x9e37_79b9_7f4a_7c15_u64.wrapping_mul(seed + 1));
    let sandbox = git_sandbox();
    sandbox.sh(&format!(
        "git config --global {}; git init -q inner; git init -q lib; git init -q r",
        dice.pick(&SETTINGS)
    ));
    sandbox.sh("cd inner; echo '* eol=crlf' > .gitattributes; echo deep > file; git add -A; git commit -qm inner");
    sandbox.dir("lib").sh(&format!("{}{NORMALISE}; git submodule -q add ../inner sub; git commit -qm sub", fill(dice)));
    sandbox.dir("r").sh(&format!(
        "{} echo '2* {}' > .git/info/attributes; git tag stored; {NORMALISE}
        git submodule -q add ../lib sub; git commit -qm sub; git submodule -q update --init --recursive",
        fill(dice),
        dice.pick(&ENDINGS)
    ));
    // The `.git` files name their own Git directories, and nothing else may differ.
    let compare = |what: &str| {
        sandbox.sh("rm -rf seen wanted; cp -a w seen; cp -a real wanted; find seen wanted -name .git -type f -delete");
        assert_same(&sandbox.tree("seen"), &sandbox.tree("wanted"), &format!("{what} of seed {seed}"));
    };
    sandbox.sh("everfs workspace w --repo r --rev stored; git -C r worktree add -q --detach ../real stored");
    compare("the first commit");
    sandbox.sh("everfs unmount w; everfs workspace w --delete --yes; git -C r worktree remove --force ../real
        everfs workspace w --repo r; git -C r worktree add -q --detach ../real
        git -C real submodule -q update --init --recursive");
    assert_eq!(sandbox.sh("git -C w status --porcelain"), "", "seed {seed}");
    compare("the checkout");

    let script = format!(
        "export GIT_AUTHOR_DATE='1000000000 +0000' GIT_COMMITTER_DATE='1000000000 +0000'
        (cd sub; {} rm -f ../end; git add -A; git commit -q --allow-empty -m inside); {}",
        work(dice),
        work(dice)
    );
    sandbox.dir("w").sh(&script);
    sandbox.dir("real").sh(&script);
    compare("the edited checkout");
    let committed = sandbox.sh("everfs -C w commit -m work --branch work > /dev/null; git -C r rev-parse work^{tree}");
    assert_eq!(committed, sandbox.sh("git -C real add -A; git -C real write-tree"), "seed {seed}");
}

#[rstest]
fn a_workspace_equals_a_worktree_and_commits_the_same_tree(#[values(0, 1, 2, 3)] seed: u64) {
    check(seed);
}

#[test]
#[ignore = "takes minutes"]
fn many_more_repositories_do_too() {
    let count = std::env::var("EVERFS_CHECKOUT_SEEDS").map_or(100, |count| count.parse().unwrap());
    for seed in 4..4 + count {
        check(seed);
    }
}
