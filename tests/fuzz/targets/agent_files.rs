//! Any bytes as an agent's message and as its settings. Settings that are accepted must take the hook once, and stay readable.
#![no_main]

use everfs::internals::{Agent, AgentSettings, HookMessage};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    for (agent, command) in [(Agent::Claude, "everfs hook claude"), (Agent::Cursor, "everfs hook cursor")] {
        let _ = HookMessage::read(agent, bytes);
        let Ok(settings) = AgentSettings::parse(agent, bytes) else { continue };
        settings.install(command);
        let Ok(installed) = settings.checked_text() else { continue };
        let again = AgentSettings::parse(agent, installed.as_bytes()).unwrap();
        again.install(command);
        assert_eq!(again.text(), installed);
        again.remove(command);
        let _ = again.checked_text();
    }
});
