//! The JUnit XML report that CI systems display.

use std::time::Duration;

pub enum Outcome {
    Passed,
    Skipped(&'static str),
    Failed(String),
}

pub struct Case {
    pub name: String,
    pub time: Duration,
    pub outcome: Outcome,
}

/// Makes text safe in XML, which also forbids most control characters.
pub fn escape(text: &str) -> String {
    let text = text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;");
    text.replace(|c: char| c.is_control() && !matches!(c, '\n' | '\t'), "\u{fffd}")
}

/// How many cases failed, and how many were skipped.
pub fn tally(cases: &[Case]) -> (usize, usize) {
    let failed = cases.iter().filter(|case| matches!(case.outcome, Outcome::Failed(_))).count();
    (failed, cases.iter().filter(|case| matches!(case.outcome, Outcome::Skipped(_))).count())
}

pub fn report(suite: &str, cases: &[Case]) -> String {
    let (suite, tests, (failures, skipped)) = (escape(suite), cases.len(), tally(cases));
    let mut xml = String::from("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n");
    xml += &format!("<testsuite name=\"{suite}\" tests=\"{tests}\" failures=\"{failures}\" skipped=\"{skipped}\">\n");
    for Case { name, time, outcome } in cases {
        let body = match outcome {
            Outcome::Passed => String::new(),
            Outcome::Skipped(reason) => format!("<skipped message=\"{}\"/>", escape(reason)),
            Outcome::Failed(details) => format!("<failure>{}</failure>", escape(details)),
        };
        let (name, time) = (escape(name), time.as_secs_f64());
        xml += &format!("  <testcase classname=\"{suite}\" name=\"{name}\" time=\"{time:.3}\">{body}</testcase>\n");
    }
    xml + "</testsuite>\n"
}
