//! The agents that everfs knows, and how each is told to call a hook.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Agent {
    Claude,
    Codex,
    Gemini,
    Cursor,
}

impl Agent {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Claude => "claude",
            Self::Codex => "codex",
            Self::Gemini => "gemini",
            Self::Cursor => "cursor",
        }
    }

    /// The events at which a turn begins or ends.
    pub(super) fn events(self) -> &'static [&'static str] {
        match self {
            Self::Claude => &["UserPromptSubmit", "Stop"],
            Self::Codex => &["UserPromptSubmit", "Stop", "Interrupt"],
            Self::Gemini => &["BeforeAgent", "AfterAgent"],
            Self::Cursor => &["beforeSubmitPrompt", "stop"],
        }
    }

    /// Its directory of settings, in a project and in the home directory.
    pub(super) fn directory(self) -> String {
        format!(".{}", self.name())
    }

    /// The variable that moves the one in the home directory.
    pub(super) fn directory_variable(self) -> Option<&'static str> {
        match self {
            Self::Claude => Some("CLAUDE_CONFIG_DIR"),
            Self::Codex => Some("CODEX_HOME"),
            Self::Gemini | Self::Cursor => None,
        }
    }

    /// The file in that directory that has the hooks.
    pub(super) fn file(self) -> &'static str {
        match self {
            Self::Claude | Self::Gemini => "settings.json",
            Self::Codex | Self::Cursor => "hooks.json",
        }
    }

    /// The file beside it in a project that is not meant to be committed.
    pub(super) fn local_file(self) -> Option<&'static str> {
        (self == Self::Claude).then_some("settings.local.json")
    }

    /// Three seconds in the agent's unit, which is one more than a hook can take. Cursor's unit is uncertain.
    pub(super) fn timeout(self) -> Option<u32> {
        match self {
            Self::Claude | Self::Codex => Some(3),
            Self::Gemini => Some(3000),
            Self::Cursor => None,
        }
    }

    /// Whether one process serves several conversations at once.
    pub(super) fn shares_process(self) -> bool {
        matches!(self, Self::Codex | Self::Cursor)
    }
}
