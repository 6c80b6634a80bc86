"""mcp_client.py STEPS MODE drives `everfs mcp` for the mounted directory d, with the official client."""

import asyncio
import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

from mcp import Client, StdioServerParameters

READING = {"status", "runs", "log", "search", "show", "diff"}
OVERWRITING = {"undo", "redo", "restore"}


def sh(script: str) -> str:
    return subprocess.run(["bash", "-ec", script], check=True, stdout=subprocess.PIPE, text=True).stdout


async def call(client: Client, tool: str, **arguments: Any) -> Any:
    result = await client.call_tool(tool, arguments)
    assert not result.is_error, result
    assert json.loads(result.content[0].text) == result.structured_content
    assert len(result.content[0].text.encode()) < 50_000
    return result.structured_content


async def refusal(client: Client, tool: str, **arguments: Any) -> str:
    result = await client.call_tool(tool, arguments)
    assert result.is_error, result
    return result.content[0].text


async def pages(client: Client, tool: str, key: str, **arguments: Any) -> list[Any]:
    answers = [await call(client, tool, **arguments)]
    while "next_offset" in answers[-1]:
        answers.append(await call(client, tool, **arguments, offset=answers[-1]["next_offset"]))
    assert len(answers) > 1
    return [answer[key] for answer in answers]


async def finds_and_restores(client: Client) -> None:
    assert (client.protocol_version >= "2026") == (sys.argv[2] == "auto"), client.protocol_version
    tools = {tool.name: tool.annotations for tool in (await client.list_tools()).tools}
    assert set(tools) == READING | OVERWRITING | {"mark"}
    assert {name for name, hints in tools.items() if hints.read_only_hint} == READING
    assert {name for name, hints in tools.items() if hints.destructive_hint} == OVERWRITING
    assert all(hints.open_world_hint is False for hints in tools.values())

    sh("cd d; mkdir src; echo 'retry three times' > src/plan; echo other > other; rm -r src")
    [found] = (await call(client, "search", pattern="retry \\w+"))["matches"]
    assert (found["path"], found["text"], found["present"]) == ("src/plan", "retry three times", False)
    [deleted] = (await call(client, "log", deleted=True))["saves"]
    assert (deleted["path"], deleted["process"], deleted["last_seq"]) == ("src/plan", "rm", found["last_seq"])
    assert await call(client, "show", path="src/plan", at=deleted["last_seq"]) == {"content": "retry three times\n"}

    preview = await call(client, "restore", paths=["src/plan"], at=deleted["last_seq"], dry_run=True)
    assert [(change["action"], change["path"]) for change in preview["changes"]] == [("create", "src"), ("create", "src/plan")]
    assert not Path("d/src").exists()
    done = await call(client, "restore", paths=["src/plan"], at=deleted["last_seq"])
    assert done["changes"] == preview["changes"]
    assert Path("d/src/plan").read_text() == "retry three times\n"


async def undoes_and_redoes(client: Client) -> None:
    sh("cd d; seq 9 > f")
    mark = await call(client, "mark", name="start")
    sh("cd d; everfs run -- sed -i s/2/two/ f; sed -i s/8/mine/ f")
    assert (await call(client, "status"))["marks"] == [mark]
    [run] = (await call(client, "runs"))["runs"]
    assert run["command"] == ["sed", "-i", "s/2/two/", "f"]
    assert [save["path"] for save in (await call(client, "log", run=1))["saves"]] == ["f"]
    assert [found["text"] for found in (await call(client, "search", pattern=".", deleted=True, path="f"))["matches"]] == ["8", "2"]
    assert await call(client, "search", pattern="two", until="start") == {"matches": []}
    of_run = (await call(client, "diff", run=1))["patch"]
    assert "+two" in of_run and "mine" not in of_run
    assert "+mine" in (await call(client, "diff", **{"from": "start"}))["patch"]

    assert (await call(client, "undo", run=1, dry_run=True))["change_count"] == 1
    # A preview under a wrong name must not turn into the real thing.
    assert "unknown field `preview`" in await refusal(client, "undo", run=1, preview=True)
    assert "a path is missing" in await refusal(client, "restore", paths=[], at="start")
    assert sh("grep '[a-z]' d/f") == "two\nmine\n"
    for _ in range(2):
        await call(client, "undo", run=1)
        assert sh("grep '[a-z]' d/f") == "mine\n"
    await call(client, "redo", run=1)
    assert sh("grep '[a-z]' d/f") == "two\nmine\n"

    sh("sed -i s/two/deux/ d/f")
    assert "ask the user" in await refusal(client, "undo", run=1)
    assert "there is no run 9\nhint: the tool runs" in await refusal(client, "undo", run=9)
    assert sh("grep '[a-z]' d/f") == "deux\nmine\n"


async def stays_inside(client: Client) -> None:
    sh("mkdir other; everfs mount other; echo hidden > other/f; echo new > other/f; ln -s ../other d/way")
    sh("cd d; everfs run -- touch mine")
    for path in ["../other/f", os.path.abspath("other/f"), "way/f", "way/../other/f", "..", "/", "mine/../../other"]:
        for tool, arguments in [
            ("show", {"path": path}),
            ("log", {"path": path}),
            ("diff", {"path": path}),
            ("search", {"pattern": "hidden", "path": path}),
            ("restore", {"paths": [path]}),
            ("undo", {"run": 1, "paths": [path]}),
            ("redo", {"run": 1, "paths": [path]}),
        ]:
            assert "is outside the recorded directory" in await refusal(client, tool, **arguments), (tool, path)
    assert await call(client, "show", path="way") == {"content": "../other"}
    assert await call(client, "show", path=os.path.abspath("d/mine")) == {"content": ""}
    await refusal(client, "show", path="a\0b")
    assert Path("other/f").read_text() == "new\n"


async def bounds_its_answers(client: Client) -> None:
    text = "".join(f"línea {n} 日本\n" for n in range(5000))
    Path("big").write_text(text)
    Path("long").write_text("hay" * 20_000 + "needle(" + "hay" * 20_000)
    sh("cd d; everfs run -- sh -c 'cp ../big ../long .; head -c 9 /dev/zero > binary; touch $(seq -f file-%g 700)' $(cat ../long)")
    assert "".join(await pages(client, "show", "content", path="big")) == text
    assert "".join(await pages(client, "diff", "patch", run=1, path="big")) == sh("cd d; everfs diff --run 1 big")
    listed = [save["seq"] for page in await pages(client, "log", "saves", limit=10**6) for save in page]
    assert listed == [json.loads(line)["seq"] for line in sh("everfs -C d log --json").splitlines()]
    assert len((await call(client, "search", pattern="línea"))["matches"]) == 50
    lines = [found["text"] for page in await pages(client, "search", "matches", pattern="4 日本", limit=500) for found in page]
    assert sorted(lines) == sorted(line for line in text.splitlines() if "4 日本" in line)
    [found] = (await call(client, "search", pattern="needle(", fixed=True))["matches"]
    assert "hayneedle(hay" in found["text"] and len(found["text"]) < 2000
    assert "unclosed" in await refusal(client, "search", pattern="needle(")
    await call(client, "runs")
    assert "binary" in await refusal(client, "show", path="binary")
    preview = await call(client, "undo", run=1, dry_run=True)
    assert len(preview["changes"]) < preview["change_count"] == 703
    assert "only the first" in preview["notes"][0]


async def follows_the_mount(client: Client) -> None:
    sh("echo one > d/f")
    assert (await call(client, "status"))["mounted"]
    sh("everfs unmount d")
    assert "is not being recorded" in (await call(client, "log"))["warning"]
    sh("rm d/f")
    await call(client, "restore", paths=["f"])
    sh("everfs mount d")
    assert await call(client, "show", path="f") == {"content": "one\n"}
    sh("everfs unmount d; everfs drop d --yes")
    assert "is not in a recorded directory" in await refusal(client, "status")


async def main() -> None:
    server = StdioServerParameters(command="everfs", args=["mcp"], cwd="d", env=dict(os.environ))
    async with Client(server, mode=sys.argv[2]) as client:
        await globals()[sys.argv[1]](client)
    print("passed")


asyncio.run(main())
