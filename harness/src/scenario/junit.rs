//! The JUnit XML report that CI systems display.

use std::time::Duration;

use crate::xml::escape;

pub(crate) enum Verdict {
    Passed,
    Skipped(&'static str),
    Failed(String),
}

pub(crate) struct Case {
    pub name: String,
    pub time: Duration,
    pub verdict: Verdict,
}

#[derive(Default)]
pub(crate) struct Tally {
    pub passed: usize,
    pub failed: usize,
    pub skipped: usize,
}

impl Tally {
    pub(crate) fn of(cases: &[Case]) -> Self {
        let mut tally = Self::default();
        for case in cases {
            match case.verdict {
                Verdict::Passed => tally.passed += 1,
                Verdict::Failed(_) => tally.failed += 1,
                Verdict::Skipped(_) => tally.skipped += 1,
            }
        }
        tally
    }
}

pub(crate) fn report(suite: &str, cases: &[Case]) -> String {
    let suite = escape(suite);
    let tests = cases.len();
    let Tally { failed, skipped, .. } = Tally::of(cases);
    let mut xml = String::from("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n");
    xml += &format!("<testsuite name=\"{suite}\" tests=\"{tests}\" failures=\"{failed}\" skipped=\"{skipped}\">\n");
    for case in cases {
        let name = escape(&case.name);
        let time = case.time.as_secs_f64();
        let body = match &case.verdict {
            Verdict::Passed => String::new(),
            Verdict::Skipped(reason) => format!("<skipped message=\"{}\"/>", escape(reason)),
            Verdict::Failed(details) => format!("<failure>{}</failure>", escape(details)),
        };
        xml += &format!("  <testcase classname=\"{suite}\" name=\"{name}\" time=\"{time:.3}\">{body}</testcase>\n");
    }
    xml + "</testsuite>\n"
}
