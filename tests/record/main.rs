//! The recording mount and the history commands, on real mounts and with real programs.

#[path = "../support/model.rs"]
mod model;
#[path = "../support/mod.rs"]
mod support;

mod bypass;
mod crash;
mod damage;
mod disk;
mod formats;
mod history;
mod kit;
mod maintain;
mod manual;
mod mistakes;
mod properties;
mod scale;
mod undo;
mod upgrade;

use support::Sandbox;

/// A sandbox in which `script` has filled `d`, and `d` is then mounted.
fn mounted(script: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.sh(&format!("mkdir d; (cd d; {script}\n); everfs mount d"));
    sandbox
}

impl Sandbox {
    #[track_caller]
    fn in_dir(&self, script: &str) -> String {
        self.sh(&format!("cd d\n{script}"))
    }

    /// One field of each save in `everfs log ARGUMENTS`, oldest first.
    #[track_caller]
    fn logged(&self, arguments: &str, field: &str) -> Vec<String> {
        let saves = self.json(&format!("everfs -C d log --json {arguments}"));
        saves
            .iter()
            .rev()
            .map(|save| save[field].as_str().map_or_else(|| save[field].to_string(), Into::into))
            .collect()
    }

    /// What each save of a file holds, oldest first.
    #[track_caller]
    fn versions(&self, path: &str) -> Vec<String> {
        let saves = self
            .json(&format!("everfs -C d log --json {path}"))
            .into_iter()
            .rev()
            .filter(|save| save["kind"] != "delete");
        saves.map(|save| self.sh(&format!("everfs -C d show {} --at {}", save["path"], save["seq"]))).collect()
    }

    /// Asserts that the replay of this moment equals the directory, and that the store is sound.
    #[track_caller]
    fn assert_exact(&self) {
        self.sh("rm -rf replayed; everfs -C d replay ../replayed; everfs -C d verify");
        model::assert_same(&model::snapshot(&self.path("replayed")), &model::snapshot(&self.path("d")), "the replay");
    }

    fn store(&self) -> String {
        self.status("d")["store"].as_str().unwrap().into()
    }
}
