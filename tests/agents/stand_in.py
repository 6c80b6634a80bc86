"""Stands in for a coding agent: it reads that agent's settings, and sends its hooks that agent's messages.

Each line of the input is a JSON list: the name of a method of StandIn, and its arguments.
"""

import datetime
import json
import os
import subprocess
import sys
import uuid
from pathlib import Path
from typing import Any

SETTINGS = {
    "claude": [".claude/settings.local.json", ".claude/settings.json"],
    "codex": [".codex/hooks.json"],
    "gemini": [".gemini/settings.json"],
    "cursor": [".cursor/hooks.json"],
}
BEGINS = {"claude": "UserPromptSubmit", "codex": "UserPromptSubmit", "gemini": "BeforeAgent", "cursor": "beforeSubmitPrompt"}
ENDS = {"claude": "Stop", "codex": "Stop", "gemini": "AfterAgent", "cursor": "stop"}
ANSWER_FIELDS = {"cursor": {"continue", "user_message"}}


class StandIn:
    def __init__(self, agent: str) -> None:
        self.agent = agent
        self.session_id = ""
        self.turn_ids: dict[str, str] = {}
        self.last_prompt = ""
        self.last_sent: tuple[str, dict[str, Any]] = ("", {})

    def session(self, session_id: str) -> None:
        self.session_id = session_id

    def prompt(self, prompt: str) -> None:
        self.turn_ids[self.session_id] = str(uuid.uuid4())
        self.last_prompt = prompt
        extra = {"attachments": []} if self.agent == "cursor" else {}
        self.send(BEGINS[self.agent], {"prompt": prompt, **extra})

    def stop(self) -> None:
        fields = {
            "claude": {"stop_hook_active": False, "last_assistant_message": "Done."},
            "codex": {"stop_hook_active": False, "last_assistant_message": None},
            "gemini": {"prompt": self.last_prompt, "prompt_response": "Done.", "stop_hook_active": False},
            "cursor": {"status": "completed", "loop_count": 0},
        }
        self.send(ENDS[self.agent], fields[self.agent])

    def interrupt(self) -> None:
        self.send("Interrupt", {"reason": "user"})

    def again(self) -> None:
        self.deliver(*self.last_sent)

    def edit(self, file: str, old: str, new: str) -> None:
        text = Path(file).read_text()
        assert old in text, f"{file} lacks {old!r}"
        Path(file).write_text(text.replace(old, new))

    def shell(self, script: str) -> None:
        subprocess.run(["bash", "-ec", script], check=True, stdin=subprocess.DEVNULL, start_new_session=True)

    def common_fields(self) -> dict[str, Any]:
        turn_id = self.turn_ids.get(self.session_id, "")
        transcript = str(Path.home() / f"{self.session_id}.jsonl")
        if self.agent == "cursor":
            return {
                "conversation_id": self.session_id,
                "generation_id": turn_id,
                "model": "default",
                "cursor_version": "2.0.77",
                "workspace_roots": [os.getcwd()],
                "user_email": None,
                "transcript_path": None,
            }
        own = {
            "claude": {"permission_mode": "default"},
            "codex": {"permission_mode": "default", "model": "default", "turn_id": turn_id},
            "gemini": {"timestamp": datetime.datetime.now(datetime.timezone.utc).isoformat()},
        }
        return {"session_id": self.session_id, "transcript_path": transcript, "cwd": os.getcwd(), **own[self.agent]}

    def send(self, event: str, fields: dict[str, Any]) -> None:
        self.last_sent = (event, {**self.common_fields(), "hook_event_name": event, **fields})
        self.deliver(*self.last_sent)

    def deliver(self, event: str, message: dict[str, Any]) -> None:
        commands = hook_commands(self.agent, event)
        assert commands, f"no hook is installed for {event}"
        if self.agent == "cursor":
            commands += hook_commands("claude", "Stop" if event == "stop" else "UserPromptSubmit")
        # The agents run an event's hooks side by side.
        hooks = [subprocess.Popen(["sh", "-c", line], stdin=subprocess.PIPE, stdout=subprocess.PIPE) for line in commands]
        for hook in hooks:
            assert hook.stdin
            hook.stdin.write(json.dumps(message).encode())
            hook.stdin.flush()
        for hook in hooks:
            output, _ = hook.communicate()
            assert hook.returncode == 0, f"a hook exited with {hook.returncode}"
            self.take_answer(output)

    def take_answer(self, output: bytes) -> None:
        if not output and self.agent in ("claude", "codex"):
            return
        answer = json.loads(output)
        assert set(answer) <= ANSWER_FIELDS.get(self.agent, {"systemMessage"}), answer
        assert answer.get("continue", True)
        for line in answer.get("systemMessage", answer.get("user_message", "")).splitlines():
            print("shown", line)


def hook_commands(agent: str, event: str) -> list[str]:
    commands = []
    for file in [top / name for top in (Path.cwd(), Path.home()) for name in SETTINGS[agent]]:
        entries = json.loads(file.read_text())["hooks"].get(event, []) if file.exists() else []
        hooks = entries if agent == "cursor" else [hook for group in entries for hook in group["hooks"]]
        commands += [hook["command"] for hook in hooks]
    return commands


def main() -> None:
    stand_in = StandIn(sys.argv[1])
    for number, line in enumerate(sys.stdin, 1):
        method, *arguments = json.loads(line)
        getattr(stand_in, method)(*arguments)
        print("done", number, flush=True)


if __name__ == "__main__":
    main()
