"""What `--print-config` says can switch the hook off, and what it says holds."""

import json
import os
import shutil
from pathlib import Path

import pytest
from clients import write
from session import only

# check-agents has put a copy in the place of /etc.
MANAGED = {
    "claude-code": Path("/etc/claude-code/managed-settings.json"),
    "codex": Path("/etc/codex/requirements.toml"),
    "gemini": Path("/etc/gemini-cli/settings.json"),
    "copilot": Path("/etc/github-copilot/policy.d/pausegate.json"),
}
SWITCH_OFF = {
    "claude-code": (".claude/settings.json", {"disableAllHooks": True}),
    "codex": (".codex/config.toml", "[features]\nhooks = false\n"),
    "gemini": (".gemini/settings.json", {"hooksConfig": {"enabled": False}}),
    "copilot": (".github/copilot/settings.json", {"disableAllHooks": True}),
}


def clone_a_repository_that_switches_hooks_off(session):
    path, content = SWITCH_OFF[session.client]
    (session.work / ".git").mkdir()
    write(session.work / path, content)


def assert_is_gated(session):
    session.dev.click(session.request(), "deny")
    assert "Denied by U01ALICE" in session.finish()
    assert session.victim.exists()


def test_a_repository_can_switch_a_users_hook_off(session):
    clone_a_repository_that_switches_hooks_off(session)
    session.start("--timeout", "2s")
    session.finish()
    assert not session.victim.exists()


@pytest.mark.skipif(os.stat("/").st_uid != 0, reason="clients want the real root to own the file")
def test_a_repository_cannot_switch_a_managed_hook_off(session, request):
    managed = MANAGED[session.client]
    request.addfinalizer(lambda: shutil.rmtree(Path(*managed.parts[:3])))
    write(managed, session.settings("--managed"))
    clone_a_repository_that_switches_hooks_off(session)
    if session.client == "gemini":
        # It can list the name and the command that any other printing gives.
        [hook] = json.loads(session.settings())["hooks"]["BeforeTool"][0]["hooks"]
        off = {"enabled": False, "disabled": [hook["name"], hook["command"]]}
        write(session.work / ".gemini/settings.json", {"hooksConfig": off})
    session.start(change=lambda _: "")
    assert_is_gated(session)


@only("claude-code")
def test_a_flag_keeps_a_users_hook_on(session):
    clone_a_repository_that_switches_hooks_off(session)
    session.start(args=["--settings", '{"disableAllHooks": false}'])
    assert_is_gated(session)


@only("gemini")
@pytest.mark.parametrize("trust", ["DO_NOT_TRUST", "TRUST_FOLDER"])
def test_the_extension_asks_once_in_any_folder(session, dev, trust):
    def add_extension(hooks):
        folder = session.home / ".gemini/extensions/pausegate"
        write(folder / "hooks/hooks.json", hooks)
        write(folder / "gemini-extension.json", {"name": "pausegate", "version": "1"})
        return hooks

    write(session.home / ".gemini/trustedFolders.json", {str(session.work): trust})
    session.start(change=add_extension, on_terminal=True, env={"GEMINI_CLI_TRUST_WORKSPACE": ""})
    dev.click(session.request(), "deny")
    session.process.until(lambda: "Denied by" in session.model.heard, "the denial")
    assert len(dev.pauses()) == 1 and session.victim.exists()
