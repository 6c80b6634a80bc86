//! A real terminal of 80 columns and 24 lines, in tmux.

use std::time::{Duration, Instant};

use everfs_testkit::Sandbox;

const TMUX: &str = "LC_ALL=C.UTF-8 tmux -f /dev/null -S tmux.sock";
const PATIENCE: Duration = Duration::from_secs(60);

pub(crate) struct Screen<'a>(&'a Sandbox);

impl<'a> Screen<'a> {
    /// Runs a bash script in `d`. When that has ended, the screen shows `exit` and its status.
    pub(crate) fn running(sandbox: &'a Sandbox, script: &str) -> Self {
        let prelude = "unset NO_COLOR PAGER EVERFS_PAGER LESS; cd d";
        sandbox.write("on-screen", format!("{prelude}; {script}\necho \"exit $?\"; cd /; read -t 900"));
        sandbox.sh(&format!("{TMUX} new-session -d -x 80 -y 24 'exec bash on-screen'"));
        Self(sandbox)
    }

    /// With a line that the terminal has broken joined again.
    pub(crate) fn text(&self) -> String {
        self.0.sh(&format!("{TMUX} capture-pane -pJ"))
    }

    pub(crate) fn with_colours(&self) -> String {
        self.0.sh(&format!("{TMUX} capture-pane -pe"))
    }

    pub(crate) fn title(&self) -> String {
        self.0.sh(&format!("{TMUX} display-message -p '#{{pane_title}}'"))
    }

    /// Waits until the screen has each text, and none of those that start with `!`. Spaces count as one.
    #[track_caller]
    pub(crate) fn shows(&self, expected: &[&str]) -> &Self {
        let began = Instant::now();
        loop {
            let text = self.text();
            let squeezed = text.split(' ').filter(|word| !word.is_empty()).collect::<Vec<_>>().join(" ");
            let squeezed = squeezed.replace(" \n", "\n");
            let holds = |wanted: &&str| match wanted.strip_prefix('!') {
                Some(unwanted) => !squeezed.contains(unwanted),
                None => squeezed.contains(wanted),
            };
            if expected.iter().all(holds) {
                return self;
            }
            assert!(began.elapsed() < PATIENCE, "the screen never showed {expected:?}:\n{text}");
            std::thread::sleep(Duration::from_millis(20));
        }
    }

    /// Sends keys as tmux names them, and waits as [`Self::shows`] does.
    #[track_caller]
    pub(crate) fn press(&self, keys: &str, expected: &[&str]) -> &Self {
        self.0.sh(&format!("{TMUX} send-keys {keys}"));
        self.shows(expected)
    }

    /// Waits until the line under the cursor of `browse` has `text`.
    #[track_caller]
    pub(crate) fn selects(&self, text: &str) -> &Self {
        let is_selected = || self.text().lines().any(|line| line.starts_with("> ") && line.contains(text));
        everfs_testkit::eventually(&format!("{text} is selected"), is_selected);
        self
    }

    pub(crate) fn resize(&self, columns: u16, lines: u16) {
        self.0.sh(&format!("{TMUX} resize-window -x {columns} -y {lines}"));
    }
}

impl Drop for Screen<'_> {
    fn drop(&mut self) {
        let _ = self.0.run("ending tmux", &mut self.0.script(&format!("{TMUX} kill-server")));
    }
}
