//! Commands, with what they printed and what they exchanged with a daemon.

use std::path::Path;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::site::Site;

/// One connection to a control socket.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Exchange {
    pub(crate) request: Value,
    pub(crate) replies: Vec<Value>,
}

impl Exchange {
    /// Such as `Status` or `Service.Mark`.
    pub(crate) fn name(&self) -> String {
        match self.request.get("Service") {
            Some(inner) => format!("Service.{}", variant(inner)),
            None => variant(&self.request).into(),
        }
    }
}

fn variant(request: &Value) -> &str {
    match request {
        Value::Object(fields) => fields.keys().next().unwrap(),
        other => other.as_str().unwrap(),
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Step {
    /// A line of bash.
    pub(crate) command: String,
    pub(crate) status: i32,
    pub(crate) stdout: Vec<String>,
    pub(crate) stderr: Vec<String>,
    pub(crate) exchanges: Vec<Exchange>,
}

impl Step {
    pub(crate) fn run(site: &Site, command: &str) -> Self {
        let output = site.sandbox.run(command, &mut site.script(command)).unwrap();
        let lines = |bytes| site.without_sandbox(&String::from_utf8_lossy(bytes)).lines().map(String::from).collect();
        Self {
            command: command.into(),
            status: output.status.code().unwrap_or(-1),
            stdout: lines(&output.stdout),
            stderr: lines(&output.stderr),
            exchanges: Vec::new(),
        }
    }
}

/// A transcript has one step on each line.
pub(crate) fn load(path: &Path) -> Vec<Step> {
    let text = std::fs::read_to_string(path).unwrap();
    let steps: Vec<Step> = text.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(!steps.is_empty(), "{} is empty", path.display());
    steps
}
