//! A run and a user do random things with Git. The run is then undone, or the directory restored.
//!
//! `EVERFS_GIT_SEEDS=100..2100` chooses the cases. Each depends on its seed alone.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;
use std::ops::Range;

use everfs_testkit::Sandbox;
use everfs_testkit::fixtures::sandbox;
use rstest::rstest;

use crate::moves::{CONFIG, LAYOUTS, MOVES, MOVES_APART, UPKEEP, UPSTREAM};

const CASES_A_MOUNT: u64 = 16;

/// Prints a line for each fact, and fails if a repository is not sound. `other` is someone else's worktree.
const FACTS: &str = r#"
    export GIT_OPTIONAL_LOCKS=0
    git -C c/main config --local --list | sed 's/^/config /'
    for worktree in c/main c/main/sub c/w? other; do
        [ -e $worktree/.git ] || continue
        git -C $worktree status --porcelain=v2 --branch --no-ahead-behind | sed "s|^|status $worktree |"
        git -C $worktree ls-files -sv | sed "s|^|index $worktree |"
        git -C $worktree grep --cached -h ^staged- | sed "s|^|staged $worktree |" || true
    done
    # Git may write trees as it reads a sparse index. If fsck were the first to read it, it would miss them.
    for repository in c/main c/main/sub; do
        [ -e $repository/.git ] || continue
        git -C $repository fsck --no-dangling --no-progress >&2
        git -C $repository for-each-ref --format="ref $repository %(refname) %(objectname)"
        stashes=$(git -C $repository log -g --ignore-missing --format=%H refs/stash --)
        for stash in $stashes; do echo "stash $repository $stash"; done
        git -C $repository log --all $stashes --format="commit %cn %H %s"
    done
    shopt -s nullglob
    for file in c/{main/.git,meta,store/worktrees/main}/{MERGE_HEA[D],rebase-merg[e],*.lock}; do echo "file $file"; done"#;

struct Dice(blake3::OutputReader);

impl Dice {
    fn below(&mut self, limit: usize) -> usize {
        let mut bytes = [0; 4];
        self.0.fill(&mut bytes);
        u32::from_le_bytes(bytes) as usize % limit
    }

    /// A script of some of `moves`, made by `who` in `worktree`.
    fn script(&mut self, who: &str, worktree: &str, moves: &[&str], count: Range<usize>) -> String {
        let mut script = String::new();
        let committer = if who.starts_with("run") { "run" } else { "user" };
        for turn in 0..count.start + self.below(count.len()) {
            let chosen = moves[self.below(moves.len())];
            let k = 1 + self.below(3);
            let start = format!("n={who}{turn} k={k}; export GIT_COMMITTER_NAME={committer}; cd {worktree} || exit");
            writeln!(script, "({start}; {chosen}) > /dev/null 2>&1 || true").unwrap();
        }
        script
    }
}

/// What the user does during the run and after it.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Company {
    Upkeep,
    Apart,
    Anything,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Revert {
    Undo,
    Restore,
}

struct Case {
    seed: u64,
    layout: usize,
    company: Company,
    revert: Revert,
    earlier: String,
    run: [String; 2],
    during: String,
    later: String,
}

impl Case {
    fn new(seed: u64) -> Self {
        let mut dice = Dice(blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof());
        let company = [Company::Upkeep, Company::Apart, Company::Anything, Company::Anything][dice.below(4)];
        let (worktree, moves) = match company {
            Company::Upkeep => ("c/main", UPKEEP),
            Company::Apart => ("other", MOVES_APART),
            Company::Anything => ("c/main", MOVES),
        };
        Self {
            seed,
            layout: seed as usize % LAYOUTS.len(),
            company,
            revert: [Revert::Undo, Revert::Undo, Revert::Restore][dice.below(3)],
            earlier: dice.script("earlier", "c/main", MOVES, 0..4),
            run: [dice.script("runa", "c/main", MOVES, 1..3), dice.script("runb", "c/main", MOVES, 0..3)],
            during: dice.script("during", worktree, moves, 0..2),
            later: dice.script("later", worktree, moves, 1..4),
        }
    }

    fn describe(&self) -> String {
        let Self { seed, company, revert, earlier, run: [first, second], during, later, .. } = self;
        let layout = LAYOUTS[self.layout].0;
        format!("seed {seed}: {layout}, {company:?}, {revert:?}\n{earlier}{first}{during}{second}{later}")
    }
}

#[derive(PartialEq)]
struct Facts(BTreeSet<String>);

impl Facts {
    fn read(sandbox: &Sandbox) -> Result<Self, String> {
        Ok(Self(bash(sandbox, FACTS)?.lines().map(str::to_owned).collect()))
    }

    fn starting(&self, starts: &[&str]) -> BTreeSet<&str> {
        self.0.iter().map(String::as_str).filter(|fact| starts.iter().any(|start| fact.starts_with(start))).collect()
    }

    /// Those that an undo puts back exactly, if no one else has done anything.
    fn exact(&self) -> BTreeSet<&str> {
        let mut facts = self.starting(&["ref ", "stash ", "config ", "status ", "index ", "file "]);
        facts.retain(|fact| !fact.contains("refs/everfs/kept/"));
        facts
    }

    fn ref_names(&self) -> BTreeSet<&str> {
        self.starting(&["ref "]).iter().filter_map(|fact| Some(fact.rsplit_once(' ')?.0)).collect()
    }
}

fn bash(sandbox: &Sandbox, script: &str) -> Result<String, String> {
    let output = sandbox.output("a script", &mut sandbox.script(&format!("cd d; {script}")));
    Ok(String::from_utf8_lossy(&output.map_err(|error| error.to_string())?).into_owned())
}

fn require_all(what: &str, wanted: &BTreeSet<&str>, found: &BTreeSet<&str>) -> Result<(), String> {
    if wanted.is_subset(found) { Ok(()) } else { Err(format!("{what}: {:#?}", wanted - found)) }
}

fn require_same(what: &str, wanted: &BTreeSet<&str>, found: &BTreeSet<&str>) -> Result<(), String> {
    if wanted == found {
        Ok(())
    } else {
        Err(format!("{what}: lacks {:#?}, has {:#?}", wanted - found, found - wanted))
    }
}

/// A mounted `d`, with each layout in `layouts`. They were made at the place to which they are copied.
fn prepare() -> Sandbox {
    let mut sandbox = sandbox();
    sandbox.write("gitconfig", CONFIG);
    sandbox.set_env("GIT_CONFIG_GLOBAL", sandbox.path("gitconfig"));
    sandbox.sh(UPSTREAM);
    for (at, (_, script)) in LAYOUTS.iter().enumerate() {
        sandbox.sh(&format!(
            r#"clone() {{ git clone -q "file://$SCRATCH/upstream" "$@"; }}
               mkdir -p d/c layouts; cd d; {script}
               for k in 1 2 3; do git -C c/main branch -q --no-track b$k origin/b$k 2> /dev/null || true; done
               git -C c/main worktree add -q ../../other -b other; cd ..; mv d layouts/{at}"#
        ));
    }
    sandbox.sh("mkdir d; mkfifo go done; everfs mount d");
    sandbox
}

/// Gives what the revert said, if it refused.
fn try_case(sandbox: &Sandbox, case: &Case) -> Result<Option<String>, String> {
    let Case { seed, layout, earlier, run: [first, second], during, later, .. } = case;
    bash(
        sandbox,
        &format!("rm -rf c other; cp -r ../layouts/{layout}/* .; git -C c/main status > /dev/null\n{earlier}"),
    )?;
    let needs_start = case.company == Company::Upkeep || case.revert == Revert::Restore;
    let start = if needs_start { Facts::read(sandbox)? } else { Facts(BTreeSet::new()) };
    sandbox.write("run.sh", format!("{first}echo > ../go; read < ../done\n{second}"));
    let mark = if case.revert == Revert::Restore { format!("everfs mark start{seed}") } else { String::new() };
    bash(sandbox, &format!("{mark}\n(read < ../go\n{during}echo > ../done) &\neverfs run -- bash ../run.sh\n{later}"))?;
    let before = Facts::read(sandbox).map_err(|error| format!("before the revert: {error}"))?;

    let command = match case.revert {
        Revert::Undo => "undo".to_owned(),
        Revert::Restore => format!("restore c --at start{seed}"),
    };
    let output = sandbox.dir("d").everfs(&command).output().map_err(|error| error.to_string())?;
    let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    // A restore deletes no ref, so even one that the run made may be in the way of an older one.
    let may_refuse = case.company == Company::Anything
        || (case.revert == Revert::Restore && said.contains("cannot come back while"));
    let checked = Facts::read(sandbox).and_then(|after| match output.status.code() {
        Some(0) => check(case, &start, &before, &after),
        Some(1) if may_refuse && said.contains("nothing was changed") => {
            if said.contains("cannot be merged") || after != before { Err("a bad refusal".to_owned()) } else { Ok(()) }
        }
        _ => Err("a needless refusal, or a failure".to_owned()),
    });
    checked.map_err(|error| format!("{error}\n--- everfs said:\n{said}"))?;
    Ok((!output.status.success()).then_some(said))
}

fn check(case: &Case, start: &Facts, before: &Facts, after: &Facts) -> Result<(), String> {
    require_all(
        "HEAD leads nowhere",
        &after.0.iter().filter(|fact| fact.ends_with("(initial)")).map(String::as_str).collect(),
        &before.starting(&["status "]),
    )?;
    let others = ["status other ", "index other "];
    require_same("the other worktree has changed", &before.starting(&others), &after.starting(&others))?;
    let commits = after.starting(&["commit "]);
    if case.revert == Revert::Restore {
        require_all("commits are lost", &before.starting(&["commit "]), &commits)?;
        require_all("commits are not back", &start.starting(&["commit "]), &commits)?;
        require_all("refs are lost", &before.ref_names(), &after.ref_names())?;
        require_all("stashes are lost", &before.starting(&["stash "]), &after.starting(&["stash "]))?;
        let restored = ["index c/main", "status c/main # branch.head", "file "];
        return require_same("not as it was", &start.starting(&restored), &after.starting(&restored));
    }
    require_all("the user's commits are lost", &before.starting(&["commit user "]), &commits)?;
    let mut staged = before.starting(&["staged "]);
    staged.retain(|fact| fact.contains("staged-later") || fact.contains("staged-during"));
    require_all("the user's staged changes are lost", &staged, &after.starting(&["staged "]))?;
    match case.company {
        Company::Upkeep => require_same("not as before the run", &start.exact(), &after.exact()),
        Company::Apart => require_all("the run's commits stay", &after.starting(&["commit run "]), &BTreeSet::new()),
        Company::Anything => Ok(()),
    }
}

fn try_seeds(seeds: Range<u64>) {
    let mut tally = BTreeMap::<String, usize>::new();
    let mut failures = Vec::new();
    for first in seeds.clone().step_by(CASES_A_MOUNT as usize) {
        let sandbox = prepare();
        for seed in first..seeds.end.min(first + CASES_A_MOUNT) {
            let case = Case::new(seed);
            let outcome = match try_case(&sandbox, &case) {
                Ok(None) => "done",
                Ok(Some(said)) => {
                    println!("seed {seed} was refused: {said}");
                    "refused"
                }
                Err(error) => {
                    println!("FAILED {}{error}", case.describe());
                    failures.push(seed);
                    "failed"
                }
            };
            println!("seed {seed}: {:?} with {:?}: {outcome}", case.revert, case.company);
            *tally.entry(format!("{:?} {outcome}", case.revert)).or_default() += 1;
        }
    }
    println!("{tally:?}");
    assert_eq!(failures, [0; 0], "these seeds have failed");
}

#[rstest]
#[case(0..16)]
#[case(16..32)]
#[case::a_rebase_in_a_linked_worktree(250..251)]
#[case::a_staged_deletion_that_the_run_commits(407..408)]
#[case::a_stash_whose_line_expires(1739..1740)]
#[case::the_same_in_a_reftable(1961..1962)]
fn no_revert_breaks_a_repository_or_loses_anyone_s_work(#[case] seeds: Range<u64>) {
    try_seeds(seeds);
}

#[test]
#[ignore = "takes minutes; `make test-large` runs it"]
fn many_more_cases() {
    let seeds = std::env::var("EVERFS_GIT_SEEDS").unwrap_or_else(|_| "32..288".to_owned());
    let (start, end) = seeds.split_once("..").expect("EVERFS_GIT_SEEDS is like 0..100");
    try_seeds(start.parse().unwrap()..end.parse().unwrap());
}
