//! Workspaces as real checkouts: starting one whose files are converted, and trying a command on a moment.

use std::fs;

use crate::Result;
use crate::bench::benchmark::{Benchmark, Row};
use crate::bench::fixtures::{self, FIRST_FILE, RepositorySize};
use crate::bench::trial::Trial;

/// In microseconds, as times are recorded.
const MILLISECOND: f64 = 1000.0;

pub(crate) fn benchmarks() -> Vec<Benchmark> {
    vec![filters(), exec()]
}

/// 5,000 files with CRLF endings and `ident`, of which 500 are in Git LFS instead.
fn filtered_repository(trial: &Trial) -> Result<String> {
    const CONVERT: &str = r"git clone -q $0 repo; cd repo; git lfs install --local
        printf '%s\n' '*.rs text eol=crlf ident' '*1.rs filter=lfs -text -ident' > .gitattributes
        git add --renormalize .; git add .gitattributes; git -c gc.auto=0 commit -qm filters; git gc -q";
    let plain = fixtures::generated_repository(trial, RepositorySize { files: 5000, commits: 1 })?;
    let fixture = trial.fixture("filtered", |dir| dir.run(&["sh", "-ec", CONVERT, &plain]))?;
    Ok(fixture.path("repo"))
}

fn filters() -> Benchmark {
    Benchmark::new("filters")
        .contender("everfs", |trial| {
            let repository = filtered_repository(trial)?;
            let plain = trial.dir.path("plain");
            trial.time("git-worktree", |dir| {
                dir.run(&["git", "-C", &repository, "worktree", "add", "-q", "--detach", &plain])
            })?;
            trial.dir.run(&["git", "-C", &repository, "worktree", "remove", "--force", &plain])?;
            trial.time("ready", |dir| {
                dir.run(&["everfs", "workspace", "mnt", "--repo", &repository])?;
                fs::read(dir.path(&format!("mnt/{FIRST_FILE}")))?;
                Ok(())
            })?;
            trial.time("lfs", |dir| {
                fs::read(dir.path("mnt/src/0/0/1.rs"))?;
                Ok(())
            })?;
            trial.time("status", |dir| dir.run(&["git", "-C", "mnt", "status", "--porcelain"]))?;
            trial.dir.unmount()?;
            trial.dir.run(&["everfs", "workspace", "mnt", "--delete", "--yes"])
        })
        .row(Row::time("git worktree add, 5000 converted files", "git-worktree"))
        .row(Row::time("Workspace, command to first converted file", "ready").at_most_times(0.1, "git-worktree"))
        .row(Row::time("Workspace, then its first file in Git LFS", "lfs"))
        .row(Row::time("Workspace, first git status, 5000 converted files", "status"))
}

fn exec() -> Benchmark {
    Benchmark::new("exec")
        .once()
        .contender("everfs", |trial| {
            for file in 0..trial.shrunk(80_000) {
                let dir = trial.dir.path(&format!("mnt/{}/{}", file / 2500, file / 50));
                fs::create_dir_all(&dir)?;
                fs::write(format!("{dir}/{file}"), file.to_string())?;
            }
            trial.dir.run(&["everfs", "mount", "mnt"])?;
            trial.dir.run(&["sh", "-ec", "everfs -C mnt mark then; echo later > mnt/0/0/0; everfs sync mnt"])?;
            for _ in 0..trial.rounds() {
                trial.time("past", |dir| dir.run(&["everfs", "-C", "mnt", "exec", "--at", "then", "--", "true"]))?;
                trial.time("now", |dir| dir.run(&["everfs", "-C", "mnt", "exec", "--at", "now", "--", "true"]))?;
            }
            Ok(())
        })
        .row(Row::time("exec --at MARK -- true, 80000 files", "past").at_most(100.0 * MILLISECOND))
        .row(Row::time("exec --at now -- true, 80000 files", "now").at_most(100.0 * MILLISECOND))
}
