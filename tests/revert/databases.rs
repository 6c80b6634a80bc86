//! Going back by whole transactions of an SQLite database.

use everfs_testkit::fixtures::recorded;
use everfs_testkit::{Outcome, Sandbox};
use rstest::rstest;

const ROWS: &str = "sqlite3 db 'pragma integrity_check' 'select group_concat(x) from t' | xargs";

/// `db` has had the rows 1, then 2 and 3 as well, and then none. Gives the saves that added 2 and 3, and the last.
fn emptied(mode: &str) -> (Sandbox, Vec<u64>) {
    let sqlite = format!("sqlite3 db 'pragma journal_mode={mode}'");
    let sandbox = recorded(&format!("{sqlite} 'create table t(x); insert into t values(1)'"));
    let mut saves = Vec::new();
    for statement in ["insert into t values(2)", "insert into t values(3)", "delete from t"] {
        sandbox.in_dir(&format!("{sqlite} '{statement}'"));
        saves.push(sandbox.saves("db").iter().filter_map(|save| save["seq"].as_u64()).max().unwrap());
    }
    (sandbox, saves)
}

#[rstest]
fn a_database_goes_back_to_the_end_of_a_transaction(
    #[values("delete", "truncate", "persist", "wal")] mode: &str,
    #[values(
        "restore db",
        "restore .",
        "restore db --at THREE",
        "restore --at THREE",
        "undo --save LAST",
        "undo --from THREE",
        "undo --from THREE --to LAST"
    )]
    command: &str,
) {
    let (sandbox, saves) = emptied(mode);
    let command = command.replace("THREE", &saves[1].to_string()).replace("LAST", &saves[2].to_string());
    assert_eq!(sandbox.in_dir(&format!("everfs {command} >&2; {ROWS}")), "ok 1,2,3\n");
}

#[rstest]
fn an_older_save_of_a_database_is_a_conflict(#[values("delete", "wal")] mode: &str) {
    let (sandbox, saves) = emptied(mode);
    let undo = format!("undo --save {}", saves[1]);
    sandbox.dir("d").everfs(&undo).fails_with("the database was written to again");
    assert_eq!(sandbox.in_dir(&format!("everfs {undo} --force >&2; {ROWS}")), "ok 1,2\n");
}

#[test]
fn a_transaction_that_is_only_in_the_log_is_a_version() {
    let sandbox = recorded("sqlite3 db 'pragma journal_mode=wal; create table t(x); insert into t values(1)'");
    sandbox.in_dir("sqlite3 db 'insert into t values(2)'; sqlite3 db '.dbconfig no_ckpt_on_close on' 'delete from t'");
    assert_eq!(sandbox.in_dir(&format!("everfs restore db >&2; {ROWS}")), "ok 1,2\n");
}

#[test]
fn the_journal_of_a_crash_comes_back() {
    let sandbox = recorded("sqlite3 db 'create table t(x); insert into t values(1)'");
    sandbox.in_dir(
        "sqlite3 db 'pragma cache_size=1; begin; update t set x=2; insert into t values(zeroblob(500000))' \\
             '.system kill -9 $PPID' || true
         everfs mark crashed; rm db-journal; everfs restore db --at crashed; test -s db-journal",
    );
    assert_eq!(sandbox.in_dir(ROWS), "ok 1\n");
}

#[test]
fn a_database_that_was_overwritten_comes_back_with_its_last_transaction() {
    let sandbox = recorded("sqlite3 db 'create table t(x); insert into t values(1)'");
    sandbox.in_dir("sqlite3 db 'insert into t values(2)'; echo junk > db; everfs restore db");
    assert_eq!(sandbox.in_dir(ROWS), "ok 1,2\n");
}
