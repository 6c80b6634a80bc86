//! A coding agent's turn, as the journal keeps it: a run with a command line of a special form.
//!
//! So every version of everfs can list, undo and prune a turn, and `forget` finds its prompt.

use serde::{Deserialize, Serialize};

/// The first word of a turn's command line.
const FIRST_WORD: &str = "(turn)";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Turn {
    pub agent: String,
    /// The agent's own name for the conversation.
    pub session: String,
    /// Its start, and then [`Self::CUT`] if there was more.
    pub prompt: String,
}

impl Turn {
    pub(crate) const CUT: char = '…';
    /// How many characters of a prompt or a session's name are kept.
    const LONGEST: usize = 200;
    /// The status of a turn whose agent said that it had ended.
    pub(crate) const ENDED: i32 = 0;
    /// The status of one whose agent died, or began the next turn without a word.
    pub(crate) const CUT_SHORT: i32 = 1;

    pub(crate) fn new(agent: &str, session: &str, prompt: &str) -> Self {
        Self { agent: agent.into(), session: start_of(session), prompt: start_of(prompt.trim()) }
    }

    pub(crate) fn of_command(command: &[String]) -> Option<Self> {
        let [first, agent, session, prompt] = command else { return None };
        (first == FIRST_WORD).then(|| Self { agent: agent.clone(), session: session.clone(), prompt: prompt.clone() })
    }

    pub(crate) fn to_command(&self) -> Vec<String> {
        vec![FIRST_WORD.into(), self.agent.clone(), self.session.clone(), self.prompt.clone()]
    }
}

fn start_of(text: &str) -> String {
    let mut chars = text.chars();
    let mut start: String = chars.by_ref().take(Turn::LONGEST).collect();
    if chars.next().is_some() {
        start.push(Turn::CUT);
    }
    start
}
