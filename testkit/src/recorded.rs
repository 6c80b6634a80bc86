//! Questions about `d`, the directory that the `recorded` fixture mounts.

use serde_json::Value;

use crate::outcome::Outcome;
use crate::sandbox::Sandbox;
use crate::tree::assert_same;

impl Sandbox {
    /// The standard output of a script that must succeed in `d`.
    #[track_caller]
    pub fn in_dir(&self, script: &str) -> String {
        self.dir("d").sh(script)
    }

    /// The saves in `everfs log ARGS`, oldest first.
    #[track_caller]
    pub fn saves(&self, args: &str) -> Vec<Value> {
        let mut saves = self.everfs(&format!("-C d log --json {args}")).json();
        saves.reverse();
        saves
    }

    /// One field of each save in `everfs log ARGS`, oldest first.
    #[track_caller]
    pub fn logged(&self, args: &str, field: &str) -> Vec<String> {
        self.saves(args).iter().map(|save| unquoted(&save[field])).collect()
    }

    /// What each save of a file holds, oldest first.
    #[track_caller]
    pub fn versions(&self, file: &str) -> Vec<String> {
        let mut versions = Vec::new();
        for save in self.saves(file) {
            if save["kind"] != "delete" {
                let mut show = self.everfs(&format!("-C d show --at {}", save["seq"]));
                versions.push(show.arg(unquoted(&save["path"])).succeeds());
            }
        }
        versions
    }

    /// Asserts that the replay of this moment equals the directory, and that the store is sound.
    #[track_caller]
    pub fn assert_exact(&self) {
        self.sh("rm -rf replayed");
        self.everfs("-C d replay ../replayed").succeeds();
        self.everfs("-C d verify").succeeds();
        assert_same(&self.tree("replayed"), &self.tree("d"), "the replay");
    }

    /// The path of the store.
    #[track_caller]
    pub fn store(&self) -> String {
        self.status("d")["store"].as_str().expect("the status names a store").to_owned()
    }
}

fn unquoted(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}
