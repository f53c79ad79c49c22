"""The real clients, with the settings that `--print-config` gives, against the sandbox."""

import pytest
from clients import shell
from model import SUBAGENT_PROMPT
from session import only

from harness import until


def without_safety_nets(hooks):
    """Leaves the bare command, so that the hook has to fail closed by itself."""
    net = " || { echo 'Pausegate did not allow this call.' >&2; exit 2; }"
    assert net in hooks
    hooks = hooks.replace(net, "").replace('onFailure = "block"', "")
    return hooks.replace('"onFailure": "block"', '"type": "command"')


def test_it_waits_for_a_click_and_runs_on_approve(session, dev):
    session.start(allows_all=False)
    pause = session.request()
    assert pause["action"]["args"]["command"] == "rm victim"
    assert pause["labels"]["project"] == str(session.work)
    assert session.victim.exists()
    dev.click(pause, "approve")
    session.finish()
    assert not session.victim.exists()
    until(lambda: "reports that it ran" in dev.slack_text(), "the outcome")
    assert dev.agent.get(f"/v1/runs/{pause['run_id']}").json()["state"] == "finished"


def test_a_command_that_fails_is_recorded_as_failed(session, dev):
    session.run("rm victim; exit 3")
    session.start()
    pause = session.request()
    dev.click(pause, "approve")
    session.finish()
    handback = dev.pause(pause["id"])["handback"]
    assert (handback["outcome"], handback["message"]) == ("failed", "Exit code 3")


def test_the_terminal_shows_the_wait_and_both_sides_hear_of_an_edit(session, dev):
    (session.work / "other").touch()
    session.start(on_terminal=True)
    pause = session.request()
    session.wait_for_screen("waiting for approval in Slack")
    dev.decide(pause, "approve", args=pause["action"]["args"] | {"command": "rm other"})
    session.wait_for_screen("edited this call")
    told = "modified by a hook" if session.client == "gemini" else "rm other"
    until(lambda: told in session.model.heard, "the model to be told")
    assert session.victim.exists() and not (session.work / "other").exists()


@pytest.mark.parametrize("change", [str, without_safety_nets])
def test_it_does_not_run_on_deny(session, dev, change):
    session.start(change=change)
    dev.click(session.request(), "deny")
    assert "Denied by U01ALICE" in session.finish()
    assert session.victim.exists()


def test_it_does_not_run_on_expiry(session):
    session.start("--timeout", "2s", change=without_safety_nets)
    assert "expired" in session.finish()
    assert session.victim.exists()


def test_it_does_not_run_with_the_service_stopped(session, dev):
    dev.process.stop()
    session.start(change=without_safety_nets)
    assert "cannot reach" in session.finish()
    assert session.victim.exists()


def test_it_does_not_run_with_a_wrong_flag(session):
    session.start(change=lambda hooks: without_safety_nets(hooks).replace("--timeout", "--wrong"))
    told = "Denied by preToolUse hook" if session.client == "copilot" else "did not run"
    assert told in session.finish()
    assert session.victim.exists()


def test_a_read_passes_with_nobody_asked(session, dev):
    session.run("ls")
    session.start()
    assert "victim" in session.finish()
    assert dev.pauses()[0]["decision"]["by"]["kind"] == "policy"


@only("claude-code")
def test_a_rule_does_not_skip_the_clients_own_prompt(session, dev):
    before = len(dev.process.stderr)
    rule = '[[routes]]\nname = "all"\nauto = "approve"\n\n[[routes]]'
    dev.config.write_text(dev.config.read_text().replace("\n[[routes]]", f"\n{rule}", 1))
    until(lambda: "reloaded" in dev.process.stderr[before:], "the reload")
    session.start(allows_all=False)
    session.finish()
    assert dev.pauses()[0]["status"] == "approved"
    assert session.victim.exists()


def test_watching_blocks_nothing_even_with_the_service_stopped(session, dev):
    dev.process.stop()
    session.start("--watch")
    session.finish()
    assert not session.victim.exists()


@only("gemini")
def test_the_token_reaches_the_hook_in_github_actions(session):
    session.run("ls")
    session.start(env={"GITHUB_SHA": "0" * 40})
    assert "victim" in session.finish()


@only("codex")
def test_the_model_cannot_choose_the_project(session):
    session.model.calls = [("exec_command", {"cmd": "rm x", "workdir": str(session.home)})]
    session.start()
    assert session.request()["labels"]["project"] == str(session.work)


@only("copilot")
def test_cancelling_a_session_stops_its_subagent(session, dev):
    task = {"description": "Tidy", "name": "tidy", "agent_type": "general-purpose"}
    session.model.calls = [("task", task | {"prompt": SUBAGENT_PROMPT})]
    session.model.subagent_calls = [shell("copilot", "rm victim")] * 2
    session.start()
    while (pause := session.request())["action"]["tool"] == "task":
        dev.decide(pause, "approve")
    assert pause["run_id"] == dev.pauses()[0]["run_id"]
    dev.steer(pause["run_id"], "cancel")
    session.finish()
    assert session.victim.exists()
