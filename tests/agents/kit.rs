//! A sandbox with a home directory of its own, and stand-ins for the agents.

use std::cell::Cell;

use everfs_testkit::fixtures::sandbox;
use everfs_testkit::{Background, Outcome, Sandbox};
use serde_json::{Value, json};

pub(crate) const HERE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/agents");

/// `script` has filled `d`, which is not mounted. No test can reach the settings of whoever runs it.
pub(crate) fn project(script: &str) -> Sandbox {
    let mut sandbox = sandbox();
    sandbox.set_env("HOME", sandbox.path("home"));
    sandbox.set_env("CLAUDE_CONFIG_DIR", "");
    sandbox.set_env("CODEX_HOME", "");
    sandbox.sh("mkdir home d");
    sandbox.in_dir(script);
    sandbox
}

/// As [`project`], with the hooks of these agents installed.
pub(crate) fn hooked(agents: &[&str], script: &str) -> Sandbox {
    let sandbox = project(script);
    for agent in agents {
        sandbox.everfs(&format!("-C d hooks install {agent}")).succeeds();
    }
    sandbox
}

pub(crate) fn runs(sandbox: &Sandbox) -> Vec<Value> {
    sandbox.everfs("-C d undo --list --json").json()
}

/// `path` and `run` of each save of a file at the top of `d`, oldest first.
pub(crate) fn owners(sandbox: &Sandbox) -> String {
    let mut saves = sandbox.saves("");
    saves.retain(|save| save["is_dir"] == false && save["process"] != "(import)");
    saves.retain(|save| !save["path"].as_str().unwrap().starts_with('.'));
    let owner = |save: &Value| format!("{}:{}", save["path"].as_str().unwrap(), save["run"]).replace("null", "-");
    saves.iter().map(owner).collect::<Vec<_>>().join(" ")
}

/// A running `stand_in.py` in `d`. Each method returns when the step is done.
pub(crate) struct StandIn<'a> {
    pub process: Background<'a>,
    steps: Cell<u32>,
}

impl<'a> StandIn<'a> {
    pub(crate) fn start(sandbox: &'a Sandbox, agent: &str) -> Self {
        Self::start_with(sandbox, "", agent)
    }

    /// `launcher` stands before its command line.
    pub(crate) fn start_with(sandbox: &'a Sandbox, launcher: &str, agent: &str) -> Self {
        let process = sandbox.dir("d").spawn(&format!("exec {launcher} python3 {HERE}/stand_in.py {agent}"));
        let stand_in = Self { process, steps: Cell::new(0) };
        stand_in.step(json!(["session", format!("{agent}-session")]));
        stand_in
    }

    /// The name of a method of the script, and its arguments.
    pub(crate) fn step(&self, step: Value) {
        self.steps.set(self.steps.get() + 1);
        self.process.send(&step.to_string());
        self.process.await_line(&format!("done {}", self.steps.get()));
    }

    pub(crate) fn prompt(&self, prompt: &str) {
        self.step(json!(["prompt", prompt]));
    }

    pub(crate) fn stop(&self) {
        self.step(json!(["stop"]));
    }

    /// In the agent's own process.
    pub(crate) fn edit(&self, file: &str, old: &str, new: &str) {
        self.step(json!(["edit", file, old, new]));
    }

    pub(crate) fn shell(&self, script: &str) {
        self.step(json!(["shell", script]));
    }

    pub(crate) fn turn(&self, prompt: &str, script: &str) {
        self.prompt(prompt);
        self.shell(script);
        self.stop();
    }

    /// Ends it, and gives what the hooks had it show to the user.
    pub(crate) fn finish(self) -> String {
        let output = self.process.finish().succeeds();
        output.lines().filter_map(|line| line.strip_prefix("shown ")).collect::<Vec<_>>().join("\n")
    }
}
