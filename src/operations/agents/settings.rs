//! Putting the hook into the text of an agent's settings, and taking it out. All else stays as it is written.

use jsonc_parser::ParseOptions;
use jsonc_parser::cst::{CstArray, CstInputValue, CstNode, CstObject, CstRootNode};

use super::agent::Agent;
use crate::{Context, Error, ErrorKind, Result, text};

const BYTE_ORDER_MARK: &str = "\u{feff}";

/// JSON with comments and trailing commas, which is the most that any of the agents reads.
const DIALECT: ParseOptions = ParseOptions {
    allow_comments: true,
    allow_trailing_commas: true,
    allow_loose_object_property_names: false,
    allow_missing_commas: false,
    allow_single_quoted_strings: false,
    allow_hexadecimal_numbers: false,
    allow_unary_plus_numbers: false,
    allow_bare_decimal_point_numbers: false,
    allow_non_finite_numbers: false,
    allow_extended_string_escapes: false,
};

pub struct AgentSettings {
    agent: Agent,
    /// The byte order mark, or nothing.
    lead: &'static str,
    root: CstRootNode,
}

impl AgentSettings {
    pub fn parse(agent: Agent, bytes: &[u8]) -> Result<Self> {
        let Some(text) = str::from_utf8(bytes).ok().filter(|text| !text.contains('\0')) else {
            return Err(invalid("it is not UTF-8 text".into()));
        };
        let lead = if text.starts_with(BYTE_ORDER_MARK) { BYTE_ORDER_MARK } else { "" };
        let root = CstRootNode::parse(&text[lead.len()..], &DIALECT)
            .map_err(|error| invalid(format!("it is not JSON ({})", text::escape(error.to_string().as_bytes()))))?;
        let settings = Self { agent, lead, root };
        settings.check_shape()?;
        Ok(settings)
    }

    fn check_shape(&self) -> Result<()> {
        let Some(value) = self.root.value() else { return Ok(()) };
        let top = value.as_object().ok_or_else(|| invalid("it is not a JSON object".into()))?;
        let Some(hooks) = only_value(&top, "hooks")? else { return Ok(()) };
        let hooks = hooks.as_object().ok_or_else(|| invalid("its \"hooks\" is not an object".into()))?;
        for event in self.agent.events() {
            if only_value(&hooks, event)?.is_some_and(|value| value.as_array().is_none()) {
                return Err(invalid(format!("its \"{event}\" is not a list")));
            }
        }
        Ok(())
    }

    pub fn text(&self) -> String {
        format!("{}{}", self.lead, self.root)
    }

    /// The text, unless an edit has made it something that cannot be read back.
    pub fn checked_text(&self) -> Result<String> {
        let text = self.text();
        Self::parse(self.agent, text.as_bytes()).context(|| "the way that it is written would not survive the edit")?;
        Ok(text)
    }

    /// Whether it says nothing, not even in a comment.
    pub(super) fn is_empty(&self) -> bool {
        let text: String = self.root.to_string().split_whitespace().collect();
        text == "{}" || (self.agent == Agent::Cursor && text == r#"{"version":1}"#)
    }

    pub(super) fn disables_hooks(&self) -> bool {
        let switch = self.root.object_value().and_then(|top| top.get("disableAllHooks")?.value());
        switch.is_some_and(|value| value.to_string() == "true")
    }

    /// Has each event call `command`. A hook that is there already keeps its place and its other settings.
    pub fn install(&self, command: &str) {
        let top = self.root.object_value_or_set();
        if self.agent == Agent::Cursor && top.get("version").is_none() {
            top.insert(0, "version", CstInputValue::Number("1".into()));
        }
        let hooks = top.object_value_or_set("hooks");
        for event in self.agent.events() {
            let entries = hooks.array_value_or_set(event);
            let ours = self.our_hooks(&entries, command);
            if ours.is_empty() {
                entries.append(self.entry(command));
            }
            for hook in ours.iter().filter(|hook| command_of(hook).as_deref() != Some(command)) {
                if let Some(outdated) = hook.get("command") {
                    outdated.set_value(command.into());
                }
            }
        }
    }

    /// Takes out the hooks that call `command` or another everfs, and the lists that held nothing else.
    pub fn remove(&self, command: &str) {
        let Some(top) = self.root.object_value() else { return };
        let Some(hooks) = top.object_value("hooks") else { return };
        let mut has_removed = false;
        for event in hooks.properties() {
            let Some(entries) = event.array_value() else { continue };
            let ours = self.our_hooks(&entries, command);
            if ours.is_empty() {
                continue;
            }
            has_removed = true;
            for hook in ours {
                remove_with_empty_group(hook, self.agent);
            }
            if is_blank(&entries.to_string()) {
                event.remove();
            }
        }
        if let Some(property) = top.get("hooks").filter(|_| has_removed && is_blank(&hooks.to_string())) {
            property.remove();
        }
    }

    fn our_hooks(&self, entries: &CstArray, command: &str) -> Vec<CstObject> {
        let mut hooks = objects_in(entries);
        if self.agent != Agent::Cursor {
            let groups = hooks.iter().filter_map(|group| group.array_value("hooks"));
            hooks = groups.flat_map(|group| objects_in(&group)).collect();
        }
        hooks.retain(|hook| command_of(hook).is_some_and(|its| its == command || is_hook_call(&its, self.agent)));
        hooks
    }

    fn entry(&self, command: &str) -> CstInputValue {
        let mut hook = vec![("command".to_owned(), command.into())];
        if let Some(timeout) = self.agent.timeout() {
            hook.push(("timeout".into(), CstInputValue::Number(timeout.to_string())));
        }
        if self.agent == Agent::Cursor {
            return CstInputValue::Object(hook);
        }
        hook.insert(0, ("type".into(), "command".into()));
        CstInputValue::Object(vec![("hooks".into(), CstInputValue::Array(vec![CstInputValue::Object(hook)]))])
    }
}

fn invalid(cause: String) -> Error {
    Error::of(ErrorKind::Invalid, cause)
}

/// Parsers differ on which of two counts.
fn only_value(object: &CstObject, name: &str) -> Result<Option<CstNode>> {
    let mut properties = object.properties();
    properties.retain(|property| property.decoded_name().as_deref() == Some(name));
    if properties.len() > 1 {
        return Err(invalid(format!("it has \"{name}\" twice")));
    }
    Ok(properties.first().and_then(|property| property.value()))
}

fn objects_in(array: &CstArray) -> Vec<CstObject> {
    array.elements().iter().filter_map(CstNode::as_object).collect()
}

fn command_of(hook: &CstObject) -> Option<String> {
    hook.get("command")?.value()?.as_string_lit()?.decoded_value().ok()
}

/// A command that does more than call everfs is the user's own.
fn is_hook_call(command: &str, agent: Agent) -> bool {
    let Some(program) = command.strip_suffix(&format!(" hook {}", agent.name())) else { return false };
    let quoted = program.strip_prefix('\'').and_then(|rest| rest.strip_suffix('\''));
    let is_one_word = match quoted {
        Some(path) => !path.replace(r"'\''", "").contains('\''),
        None => !program.contains(|c: char| c.is_whitespace() || ";&|".contains(c)),
    };
    is_one_word && quoted.unwrap_or(program).rsplit('/').next().is_some_and(|name| name.starts_with("everfs"))
}

fn remove_with_empty_group(hook: CstObject, agent: Agent) {
    let list = hook.parent();
    hook.remove();
    let emptied = list.filter(|list| agent != Agent::Cursor && is_blank(&list.to_string()));
    // The list is the value of the property `hooks` of its group.
    if let Some(group) = emptied.and_then(|list| list.parent()?.parent()) {
        group.remove();
    }
}

/// Whether the text of a list or an object has nothing between its brackets.
fn is_blank(text: &str) -> bool {
    text.trim_matches(|c: char| c.is_whitespace() || "[]{}".contains(c)).is_empty()
        && text.matches(['[', '{']).count() == 1
}
