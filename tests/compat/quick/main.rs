//! The current binary against what the released one left in tests/fixtures. `make compat-test` runs both binaries.

#[path = "../common/mod.rs"]
mod common;
mod comparison;
mod control;
mod upgrade_state;

use common::compare::Numbers;
use common::site::Site;
use common::transcript::{self, Step};

fn released_site() -> Site {
    Site::unpacked(&std::fs::read(common::fixture("site.tar.gz")).unwrap())
}

#[test]
fn a_released_store_and_its_workspaces_read_the_same() {
    let site = released_site();
    for released in transcript::load(&common::fixture("readings.jsonl")) {
        Numbers::Compared.assert_same(&released, &Step::run(&site, &released.command));
    }
    assert_eq!(std::fs::read_to_string(site.path("d/list")).unwrap(), "1\n2\n3\n4\n5\n6\n7\n8\nnine\n");
}
