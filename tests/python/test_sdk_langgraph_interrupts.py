"""`interrupt()`, `ask()` and the human-in-the-loop middleware."""

import itertools

import pytest
from langgraph.config import get_config
from langgraph.func import entrypoint, task
from langgraph.runtime import get_runtime
from langgraph.types import interrupt

from graphs import CHAT, JOB, tool_results
from harness import PATIENCE, background
from pausegate import CannotResume, PausegateError
from pausegate.langgraph import GatedGraph, ask

pytestmark = pytest.mark.usefixtures("agent_env")
both_modes = pytest.mark.parametrize("mode", ["batched", "per_call"])
ONE_CALL = [[("drop", {"table": "a"})]]


def test_an_interrupt_gets_the_answer(server, graphs, name):
    run = background(GatedGraph(graphs.single(), name).run, JOB, name)
    [pause] = server.pending(run_id=name)
    assert pause["summary"] == "Go?"
    server.decide(pause, "approve", note="fine")
    assert run.result(PATIENCE).values["answers"] == [
        {
            "status": "approved",
            "proceed": True,
            "note": "fine",
            "args": None,
            "payload": None,
            "pause_id": pause["id"],
        }
    ]
    assert graphs.trail == ["first", "danger", "last"]


@pytest.mark.parametrize(("verb", "after"), [("deny", []), ("escalate", ["supervisor"])])
def test_a_node_that_ignores_its_answer_is_not_resumed_by_a_no(server, graphs, name, verb, after):
    run = background(GatedGraph(graphs.single(), name, supervisor="supervisor").run, JOB, name)
    server.decide(server.pending(run_id=name)[0], verb)
    run.result(PATIENCE)
    assert graphs.trail == ["first", *after]


def test_two_interrupts_in_one_node_each_get_their_own_answer(server, graphs, name):
    run = background(GatedGraph(graphs.twice(), name).run, JOB, name)
    for question in ("A?", "B?"):
        [pause] = server.pending(run_id=name)
        assert (pause["summary"], graphs.trail) == (question, ["first"])
        server.decide(pause, "approve", note=question)
    assert [answer["note"] for answer in run.result(PATIENCE).values["answers"]] == ["A?", "B?"]
    assert graphs.trail == ["first", "danger", "last"]


def test_parallel_interrupts_are_answered_as_they_are_decided(server, graphs, name):
    run = background(GatedGraph(graphs.parallel(), name).run, JOB, name)
    left, right = server.pending(2, run_id=name)
    server.decide(right, "approve")
    assert server.handback(right)["outcome"] == "ran"
    assert graphs.trail == ["first", "right"]
    server.decide(left, "approve")
    assert len(run.result(PATIENCE).pauses) == 2
    assert graphs.trail == ["first", "right", "left", "last"]


def test_interrupts_inside_a_subgraph(server, graphs, name):
    run = background(GatedGraph(graphs.nested(), name).run, JOB, name)
    for step in ("one", "two"):
        [pause] = server.pending(run_id=name)
        assert pause["step"] == step
        assert step not in graphs.trail
        server.decide(pause, "approve")
    assert run.result(PATIENCE).status == "finished"
    assert graphs.trail == ["first", "inner", "one", "two", "last"]


@pytest.mark.parametrize(("verb", "after"), [("approve", ["danger"]), ("deny", [])])
def test_the_functional_api(server, graphs, name, verb, after):
    @task
    def first():
        graphs.mark("first")

    @entrypoint(checkpointer=graphs.saver)
    def job(_):
        first().result()
        interrupt("Go?")
        graphs.mark("danger")

    run = background(GatedGraph(job, name).run, JOB, name)
    server.decide(server.pending(run_id=name)[0], verb)
    run.result(PATIENCE)
    assert graphs.trail == ["first", *after]


def test_a_graph_called_by_a_node_keeps_its_config_and_context(server, graphs, name):
    def node(_):
        interrupt("Go?")
        graphs.mark(f"{get_config()['configurable']['tenant']} {get_runtime().context['user']}")

    hidden = {"graph": graphs.build(("node", node), checkpointer=False)}
    graph = graphs.build(("outer", lambda state: hidden["graph"].invoke(state)))
    extras = {"config": {"configurable": {"tenant": "acme"}}, "context": {"user": "dana"}}
    run = background(GatedGraph(graph, name, **extras).run, JOB, name)
    server.decide(server.pending(run_id=name)[0], "approve")
    run.result(PATIENCE)
    assert graphs.trail == ["acme dana"]


def test_values_that_are_not_json_are_shown(server, graphs, name):
    value = {"question": "Go?", "tags": {"b", "a"}, "raw": b"\xff", "ratio": float("nan")}
    gated = GatedGraph(graphs.build(graphs.asking("danger", value)), name)
    [pause] = gated.start(JOB, name).pauses
    shown = {"question": "Go?", "tags": ["a", "b"], "raw": "_w==", "ratio": "nan"}
    assert (pause.summary, pause.action.args) == ("Go?", shown)


@pytest.mark.parametrize(
    ("verb", "body", "effect"),
    [
        ("approve", {}, ["drop invoices"]),
        ("approve", {"args": {"table": "drafts"}}, ["drop drafts"]),
        ("deny", {}, []),
        ("escalate", {}, []),
    ],
)
def test_ask_is_true_only_when_approved(server, graphs, name, verb, body, effect):
    run = background(GatedGraph(graphs.helper(), name).run, JOB, name)
    [pause] = server.pending(run_id=name)
    assert pause["action"] == {"tool": "db.drop", "args": JOB}
    server.decide(pause, verb, **body)
    [answer] = run.result(PATIENCE).values["answers"]
    assert set(answer) == {"status", "proceed", "note", "args", "payload", "pause_id"}
    assert graphs.trail == ["first", *effect, "last"]


def test_a_replayed_no_is_still_a_no(server, graphs, name):
    def node(_):
        allowed = ask("Drop it", tool="drop")
        region = ask("Where?", options=["eu", "us"])["payload"]
        graphs.mark(f"{bool(allowed)} {region}")

    run = background(GatedGraph(graphs.build(("node", node)), name).run, JOB, name)
    server.decide(server.pending(run_id=name)[0], "deny")
    [question] = server.pending(run_id=name)
    assert (question["reason"], question["options"]) == ("await_input", ["eu", "us"])
    server.decide(question, "resume", payload="eu")
    run.result(PATIENCE)
    assert graphs.trail == ["False eu"]


def test_an_approval_does_not_cover_arguments_that_changed(server, graphs, name):
    ids = itertools.count()

    def node(_):
        ask("Delete", tool="delete", args={"id": next(ids)})
        graphs.mark("deleted")

    run = background(GatedGraph(graphs.build(("node", node)), name).run, JOB, name)
    [pause] = server.pending(run_id=name)
    server.decide(pause, "approve")
    with pytest.raises(PausegateError, match="other arguments"):
        run.result(PATIENCE)
    assert (graphs.trail, server.handback(pause)["outcome"]) == ([], "skipped")


@both_modes
def test_the_middleware_takes_approve_edit_and_reject(server, graphs, name, mode):
    turn = [("drop", {"table": table}) for table in "abc"]
    run = background(GatedGraph(graphs.agent(mode, turns=[turn]), name).run, CHAT, name)
    a, b, c = pauses = server.pending(3, run_id=name)
    assert [(p["summary"], p["action"]["args"]["table"]) for p in pauses] == [
        ("Call drop", table) for table in "abc"
    ]
    server.decide(c, "deny", note="still in use")
    server.decide(b, "approve", args={"table": "z"})
    server.decide(a, "approve")
    result = run.result(PATIENCE)
    assert (result.status, sorted(graphs.trail)) == ("finished", ["drop a", "drop z"])
    [refused] = [message for message in tool_results(result) if message.status == "error"]
    assert refused.tool_call_id == "call-0-2"
    assert "denied: still in use" in refused.content
    assert [server.handback(pause)["outcome"] for pause in (a, b)] == ["ran", "ran"]


@both_modes
def test_an_approval_does_not_reach_the_next_turn(server, graphs, name, mode):
    run = background(GatedGraph(graphs.agent(mode, turns=ONE_CALL * 2), name).run, CHAT, name)
    for verb in ("approve", "deny"):
        server.decide(server.pending(run_id=name)[0], verb)
    assert [message.status for message in tool_results(run.result(PATIENCE))] == [
        "success",
        "error",
    ]
    assert graphs.trail == ["drop a"]


@both_modes
@pytest.mark.parametrize(
    ("allowed", "verb", "editable", "status", "trail"),
    [
        (["approve", "reject"], "approve", False, "finished", ["drop a"]),
        (["edit"], "approve", True, "finished", ["drop a"]),
        (["approve"], "deny", False, "stopped", []),
        (["approve", "respond"], "deny", False, "stopped", []),
    ],
)
def test_only_allowed_decisions_are_sent(
    server, graphs, name, mode, allowed, verb, editable, status, trail
):
    run = background(GatedGraph(graphs.agent(mode, allowed, ONE_CALL), name).run, CHAT, name)
    [pause] = server.pending(run_id=name)
    assert pause["editable"] == editable
    server.decide(pause, verb)
    assert (run.result(PATIENCE).status, graphs.trail) == (status, trail)


@both_modes
def test_a_tool_that_only_takes_a_response_is_a_question(server, graphs, name, mode):
    run = background(GatedGraph(graphs.agent(mode, ["respond"], ONE_CALL), name).run, CHAT, name)
    server.decide(server.pending(run_id=name, workflow=name)[0], "resume", payload="It is gone.")
    assert [message.content for message in tool_results(run.result(PATIENCE))] == ["It is gone."]
    assert graphs.trail == []


@both_modes
def test_an_approval_that_the_middleware_does_not_allow_fails(server, graphs, name, mode):
    run = background(GatedGraph(graphs.agent(mode, ["reject"], ONE_CALL), name).run, CHAT, name)
    server.decide(server.pending(run_id=name)[0], "approve")
    with pytest.raises(CannotResume, match="allows only"):
        run.result(PATIENCE)
    assert graphs.trail == []


@both_modes
def test_a_tool_that_raises_is_reported_as_failed(server, graphs, name, mode):
    graphs.hooks["drop a"] = lambda _: 1 / 0
    run = background(GatedGraph(graphs.agent(mode, turns=ONE_CALL), name).run, CHAT, name)
    [pause] = server.pending(run_id=name)
    server.decide(pause, "approve")
    with pytest.raises(ZeroDivisionError):
        run.result(PATIENCE)
    assert server.handback(pause)["outcome"] == "failed"
