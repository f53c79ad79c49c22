"""Dead processes, repeated hand-backs, lost checkpoints, failing nodes and operators' holds."""

import asyncio
import threading

import pytest
from langgraph.graph import END
from langgraph.types import Command
from langgraph_checkpoint_plainredis import AsyncRedisSaver

from graphs import CHAT, JOB, Graphs
from harness import PATIENCE, background, ok, python, until
from pausegate import CannotResume, RunEnded, current_pause
from pausegate.langgraph import GatedGraph

pytestmark = pytest.mark.usefixtures("agent_env")


@pytest.fixture
def program(spawn, name, redis_url):
    return lambda kind, *args: spawn(python("tests/python/graphs.py", kind, name, redis_url, *args))


@pytest.fixture
def work():
    """Runs a graph's worker until the test ends."""
    stop, workers = threading.Event(), []
    yield lambda gated: workers.append(background(gated.work, stop))
    stop.set()
    for worker in workers:
        worker.result(PATIENCE)


@pytest.mark.parametrize(
    ("kind", "cards", "trail"),
    [
        ("line", 1, ["first", "danger", "last"]),
        ("nested", 1, ["first", "inner", "one", "two", "last"]),
        ("agent", 2, ["drop a", "drop b"]),
    ],
)
def test_another_process_finishes_what_a_killed_one_asked(
    server, graphs, name, program, approver, kind, cards, trail
):
    asker = program(kind, "start")
    asked = server.pending(cards, run_id=name)
    asker.kill()
    result = approver.run(GatedGraph(getattr(graphs, kind)(), name), None)
    assert (result.status, sorted(graphs.trail)) == ("finished", sorted(trail))
    assert [pause.id for pause in result.pauses[:cards]] == [pause["id"] for pause in asked]


@pytest.mark.parametrize(
    ("kind", "dies_in", "trail"),
    [
        ("line", "last", ["first", "danger", "last", "last"]),
        ("line", "danger", ["first", "danger", "danger", "last"]),
    ],
)
def test_a_holder_that_dies_costs_only_the_node_it_was_in(
    server, graphs, name, program, kind, dies_in, trail
):
    holder = program(kind, "start", dies_in)
    [pause] = server.pending(run_id=name)
    server.decide(pause, "approve")
    holder.until(lambda: dies_in in graphs.trail)
    holder.kill()
    assert GatedGraph(getattr(graphs, kind)(), name).run(None, name).status == "finished"
    assert (graphs.trail, server.handback(pause)["attempts"]) == (trail, 2)


@pytest.mark.parametrize(
    ("kind", "by_hand", "trail"),
    [
        ("twice", Command(resume="yes"), ["first"]),
        ("two_gates", None, ["first", "danger"]),
    ],
)
def test_a_repeated_hand_back_does_not_answer_the_next_question(
    server, graphs, name, work, kind, by_hand, trail
):
    graph = graphs.twice() if kind == "twice" else graphs.line(gated=["danger", "last"])
    gated = GatedGraph(graph, name)
    gated.start(JOB, name)
    [first] = server.pending(run_id=name)
    server.decide(first, "approve")
    # A holder that resumed the thread and never acked.
    assert server.client.claim(first["id"], lease=1)
    graph.invoke(by_hand, {"configurable": {"thread_id": name}})

    work(gated)
    assert server.pending(run_id=name)[0]["id"] != first["id"]
    assert server.pause(first["id"])["handback"]["attempts"] == 2
    assert graphs.trail == trail


def test_an_escalation_survives_a_holder_that_died_after_stopping_the_thread(server, graphs, name):
    graph = graphs.line()
    gated = GatedGraph(graph, name, supervisor="supervisor")
    [pause] = gated.start(JOB, name).pauses
    server.decide(pause.raw, "escalate")
    assert server.client.claim(pause.id, lease=1)
    graph.update_state({"configurable": {"thread_id": name}}, None, as_node=END)
    gated.run(None, name)
    assert graphs.trail == ["first", "supervisor"]


def test_an_approval_of_state_that_has_since_changed_runs_nothing(server, graphs, name, work):
    graph = graphs.line()
    gated = GatedGraph(graph, name)
    gated.start(JOB, name)
    graph.update_state({"configurable": {"thread_id": name}}, {"table": "customers"})
    [pause] = server.pending(run_id=name)
    server.decide(pause, "approve")
    work(gated)
    assert server.handback(pause)["outcome"] == "skipped"
    assert server.pending(run_id=name)[0]["action"]["args"]["table"] == "customers"
    assert graphs.trail == ["first"]


def test_racing_resumers_run_each_tool_once(server, graphs, name, work):
    gated = GatedGraph(graphs.agent(), name)
    gated.start(CHAT, name)
    work(gated)
    work(gated)
    runs = [background(gated.run, None, name) for _ in range(2)]
    for pause in server.pending(2, run_id=name):
        server.decide(pause, "approve")
    assert [run.result(PATIENCE).status for run in runs] == ["finished"] * 2
    assert sorted(graphs.trail) == ["drop a", "drop b"]


@pytest.mark.parametrize("kind", ["line", "single"])
def test_a_missing_checkpoint_fails_loudly(dev, graphs, name, kind):
    gated = GatedGraph(getattr(graphs, kind)(), name, client=dev.client)
    gated.start(JOB, name)
    graphs.saver.delete_thread(name)
    [pause] = dev.pending(run_id=name)
    dev.click(pause, "approve")
    with pytest.raises(CannotResume, match="is missing"):
        gated.run(None, name)
    assert (graphs.trail, dev.handback(pause)["state"]) == (["first"], "failed")
    assert "is missing" in dev.audit("handback.failed", pause_id=pause["id"])[0]["note"]
    until(lambda: "is missing" in dev.slack_text(), "a reply in the card's thread")


@pytest.mark.parametrize("kind", ["line", "single"])
@pytest.mark.parametrize(("verb", "after"), [("deny", []), ("approve", ["danger", "last"])])
def test_a_node_that_failed_needs_a_new_approval(server, graphs, name, approver, kind, verb, after):
    graphs.hooks["danger"] = lambda _: 1 / 0
    gated = GatedGraph(getattr(graphs, kind)(), name)
    with pytest.raises(ZeroDivisionError):
        approver.run(gated, JOB)
    handback = server.handback(server.pauses(run_id=name)[0])
    assert handback["outcome"] == "failed"
    assert handback["message"] == "ZeroDivisionError: division by zero"

    graphs.hooks.clear()
    run = background(gated.run, None, name)
    server.decide(server.pending(run_id=name)[0], verb)
    run.result(PATIENCE)
    assert graphs.trail == ["first", "danger", *after]


def test_a_failed_node_is_not_run_again_by_its_neighbours_answer(server, graphs, name, work):
    graphs.hooks["left"] = lambda _: 1 / 0
    gated = GatedGraph(graphs.parallel(), name)
    gated.start(JOB, name)
    work(gated)
    left, right = server.pending(2, run_id=name)
    server.decide(left, "approve")
    assert server.handback(left)["outcome"] == "failed"
    server.decide(right, "approve")
    assert server.handback(right)["outcome"] == "ran"
    [again] = server.pending(run_id=name)
    assert (again["summary"], graphs.trail) == ("Left?", ["first", "left", "right"])
    assert "It may have run" in again["detail"]


def test_a_failed_gate_is_asked_again_though_its_neighbour_interrupted(
    server, graphs, name, approver
):
    graph = graphs.build(
        [graphs.node("danger"), graphs.asking("beside", "Go?")], interrupt_before=["danger"]
    )
    config = {"configurable": {"thread_id": name}}
    graphs.hooks["danger"] = lambda _: until(lambda: graph.get_state(config).interrupts) and 1 / 0
    gated = GatedGraph(graph, name)
    with pytest.raises(ZeroDivisionError):
        approver.run(gated, JOB)
    assert server.handback(server.pauses(run_id=name)[0])["outcome"] == "failed"
    assert [pause.summary for pause in gated.start(None, name).pauses] == ["Run danger"]
    assert graphs.trail == ["danger"]


def test_a_later_failure_is_not_blamed_on_the_approved_node(server, graphs, name, approver):
    graphs.hooks["last"] = lambda _: 1 / 0
    gated = GatedGraph(graphs.line(), name)
    with pytest.raises(ZeroDivisionError):
        approver.run(gated, JOB)
    handback = server.handback(server.pauses(run_id=name)[0])
    assert handback["outcome"] == "ran"
    assert handback["message"].startswith("A later step failed")
    graphs.hooks.clear()
    assert gated.run(None, name).status == "finished"
    assert graphs.trail == ["first", "danger", "last", "last"]


def hold_during(server, graphs, name, node):
    def hold(_):
        server.steer(name, "pause")

    graphs.hooks[node] = hold


def parked(server, name):
    until(lambda: server.client.run_state(name) == "paused", "the run to park")


def test_a_hold_stops_the_graph_between_nodes(server, graphs, name):
    hold_during(server, graphs, name, "first")
    seen = []
    graphs.hooks["danger"] = lambda _: seen.append(current_pause().payload)
    gated = GatedGraph(graphs.line(gated=[]), name)
    assert gated.start(JOB, name).status == "held"
    assert (graphs.trail, server.client.run_state(name)) == (["first"], "paused")
    server.steer(name, "resume", payload={"pace": "slow"})
    assert gated.run(None, name).status == "finished"
    assert (graphs.trail, seen) == (["first", "danger", "last"], [{"pace": "slow"}])


def test_resuming_a_hold_does_not_open_the_gate_behind_it(server, graphs, name):
    hold_during(server, graphs, name, "first")
    gated = GatedGraph(graphs.line(), name)
    assert gated.start(JOB, name).status == "held"
    server.steer(name, "resume")
    run = background(gated.run, None, name)
    [gate] = server.pending(run_id=name)
    assert (gate["step"], graphs.trail) == ("danger", ["first"])
    server.decide(gate, "deny")
    assert run.result(PATIENCE).status == "stopped"


@pytest.mark.parametrize("kind", ["line", "parallel"])
def test_a_hold_after_an_approval_lets_the_step_finish(server, graphs, name, work, kind):
    hold_during(server, graphs, name, "danger" if kind == "line" else "right")
    gated = GatedGraph(getattr(graphs, kind)(), name)
    pauses = gated.start(JOB, name).pauses
    work(gated)
    for pause in pauses:
        server.decide(pause.raw, "approve")
        assert server.handback(pause.raw)["outcome"] == "ran"
    parked(server, name)
    assert "last" not in graphs.trail
    server.steer(name, "resume")
    until(lambda: "last" in graphs.trail)
    assert len(graphs.trail) == len(set(graphs.trail))


def test_a_hold_stops_an_async_graph_between_nodes(server, redis_url, name):
    async def scenario():
        graphs = Graphs(redis_url, name, AsyncRedisSaver(url=redis_url))
        hold_during(server, graphs, name, "first")
        gated, stop = GatedGraph(graphs.line(gated=[]), name), threading.Event()
        assert ((await gated.astart(JOB, name)).status, graphs.trail) == ("held", ["first"])
        graphs.hooks["last"] = lambda _: stop.set()
        server.steer(name, "resume")
        await gated.awork(stop)
        await graphs.saver.aclose()
        return graphs.trail

    assert asyncio.run(scenario()) == ["first", "danger", "last"]


def test_a_held_workflow_keeps_the_input_and_runs_nothing(server, graphs, name):
    ok(server.operator.post(f"/v1/workflows/{name}/pause", json={}))
    gated = GatedGraph(graphs.line(gated=[]), name)
    assert (gated.start(JOB, name).status, graphs.trail) == ("held", [])
    ok(server.operator.post(f"/v1/workflows/{name}/resume", json={}))
    assert gated.run(None, name).values["table"] == "invoices"
    assert graphs.trail == ["first", "danger", "last"]


def test_cancelling_a_held_run_ends_the_thread(server, graphs, name):
    hold_during(server, graphs, name, "first")
    gated = GatedGraph(graphs.line(gated=[]), name)
    run = background(gated.run, JOB, name)
    until(lambda: graphs.trail)
    parked(server, name)
    server.steer(name, "cancel")
    assert (run.result(PATIENCE).status, graphs.trail) == ("cancelled", ["first"])
    with pytest.raises(RunEnded):
        gated.run(JOB, name)


@pytest.mark.parametrize("approvals", [1, 2])
def test_cancelling_a_run_voids_the_approvals_it_had(server, graphs, name, approvals):
    gated = GatedGraph(graphs.agent(), name)
    for pause in gated.start(CHAT, name).pauses[:approvals]:
        server.decide(pause.raw, "approve")
    server.steer(name, "cancel")
    assert (gated.run(None, name).status, graphs.trail) == ("cancelled", [])
