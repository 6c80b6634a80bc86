//! What an agent sends to its hook.

use std::ffi::OsString;
use std::io::{BufRead, BufReader, Read};
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use serde::Deserialize;
use serde_bytes::ByteBuf;

use super::agent::Agent;
use crate::opcode::Turn;
use crate::{Error, ErrorKind, Result, text};

const MAX_SIZE: u64 = 32 << 20;
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HookEvent {
    TurnBegins,
    TurnEnds,
    Other,
}

#[derive(Debug)]
pub struct HookMessage {
    pub agent: Agent,
    pub event: HookEvent,
    pub turn: Turn,
    /// Where the agent says that it works.
    pub directories: Vec<PathBuf>,
    /// It is the same when one event is sent twice.
    pub fingerprint: String,
    /// Whether the agent has told this event from a later one with the same prompt.
    pub has_own_id: bool,
}

/// The fields of every agent. Texts are bytes, because JavaScript can send half of a surrogate pair.
#[derive(Deserialize)]
struct Fields {
    hook_event_name: String,
    session_id: Option<ByteBuf>,
    conversation_id: Option<ByteBuf>,
    prompt: Option<ByteBuf>,
    cwd: Option<ByteBuf>,
    workspace_roots: Option<Vec<ByteBuf>>,
    prompt_id: Option<ByteBuf>,
    turn_id: Option<ByteBuf>,
    generation_id: Option<ByteBuf>,
    timestamp: Option<ByteBuf>,
}

impl HookMessage {
    /// Reads one JSON object, and does not wait for the end of `input`.
    pub fn read(installed_for: Agent, input: impl Read) -> Result<Self> {
        let mut input = BufReader::new(input.take(MAX_SIZE));
        if input.fill_buf()?.starts_with(BYTE_ORDER_MARK) {
            input.consume(BYTE_ORDER_MARK.len());
        }
        match Fields::deserialize(&mut serde_json::Deserializer::from_reader(&mut input)) {
            Ok(fields) => Ok(Self::of(installed_for, fields)),
            Err(_) if input.get_ref().limit() == 0 => {
                Err(Error::of(ErrorKind::Invalid, format!("the agent's message is over {}", text::size(MAX_SIZE))))
            }
            Err(error) => {
                // The cause can quote the message.
                let cause: String = text::escape(error.to_string().as_bytes()).chars().take(200).collect();
                Err(Error::of(ErrorKind::Invalid, format!("the agent's message is not a hook's JSON ({cause})")))
            }
        }
    }

    fn of(installed_for: Agent, fields: Fields) -> Self {
        // Cursor also runs the hooks of Claude Code, with its own messages.
        let agent = if fields.conversation_id.is_some() { Agent::Cursor } else { installed_for };
        let event = match fields.hook_event_name.as_str() {
            "UserPromptSubmit" | "BeforeAgent" | "beforeSubmitPrompt" => HookEvent::TurnBegins,
            "Stop" | "StopFailure" | "Interrupt" | "AfterAgent" | "stop" | "SessionEnd" | "sessionEnd" => {
                HookEvent::TurnEnds
            }
            _ => HookEvent::Other,
        };
        let session = fields.conversation_id.or(fields.session_id).unwrap_or_default();
        let prompt = fields.prompt.unwrap_or_default();
        let own_id = fields.prompt_id.or(fields.turn_id).or(fields.generation_id).or(fields.timestamp);
        let own_id = own_id.unwrap_or_default();
        let mut fingerprint = blake3::Hasher::new();
        for part in [&session, &own_id, &prompt] {
            fingerprint.update(part).update(&[0]);
        }
        let named = fields.workspace_roots.into_iter().flatten().chain(fields.cwd);
        let paths = named.map(|path| PathBuf::from(OsString::from_vec(path.into_vec())));
        Self {
            agent,
            event,
            turn: Turn::new(agent.name(), &String::from_utf8_lossy(&session), &String::from_utf8_lossy(&prompt)),
            directories: paths.filter(|path| path.is_absolute()).collect(),
            fingerprint: fingerprint.finalize().to_string(),
            has_own_id: !own_id.is_empty(),
        }
    }
}
