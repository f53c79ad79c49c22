"""Graphs that were not written for Pausegate: their own answers, histories and results."""

import threading
from typing import TypedDict

import pytest
from langchain_core.tools import tool
from langgraph.checkpoint.memory import InMemorySaver
from langgraph.graph import START, MessagesState, StateGraph
from langgraph.prebuilt import ToolNode
from langgraph.types import interrupt

import pausegate
from approver import editing, refusing
from graphs import CHAT, JOB, State, only, tool_results, turn
from harness import PATIENCE, background
from pausegate.langgraph import Gate, GatedGraph

pytestmark = pytest.mark.usefixtures("agent_env")
TWO_TABLES = turn("drop", {"table": "a"}, {"table": "b"})


def asking(value, replies):
    return only(lambda _: replies.append(interrupt(value)))


@pytest.mark.parametrize(
    ("verb", "reply", "outcome"), [("approve", True, "ran"), ("deny", False, "skipped")]
)
def test_reply_shapes_approvals_and_refusals(approver, name, verb, reply, outcome):
    replies = []
    gated = GatedGraph(asking("Go?", replies), name, reply=lambda _, answer: bool(answer))
    assert approver.run(gated, JOB, decide=lambda _: verb).status == "finished"
    assert (replies, approver.outcomes) == ([reply], [("Go?", outcome)])


def test_a_refusal_for_which_reply_has_no_value_stops_the_thread(approver, name):
    replies = []
    gated = GatedGraph(asking("Go?", replies), name, reply=lambda *_: None)
    assert (approver.run(gated, JOB, decide=refusing("Go")).status, replies) == ("stopped", [])


def test_an_approval_that_the_node_could_not_read_is_not_reported_as_ran(approver, name):
    graph = only(lambda _: {"ids": [1] * (interrupt("Go?").get("action") == "approve")})
    assert approver.run(GatedGraph(graph, name), JOB).values["ids"] == []
    handback = approver.cards[0]["handback"]
    assert (handback["outcome"], "reply=" in handback["message"]) == (None, True)


@pytest.mark.parametrize(
    ("allowed", "decide", "replies"),
    [
        ("accept ignore", lambda _: "approve", [[{"type": "accept"}]]),
        (
            "accept edit",
            editing(to="bob"),
            [[{"type": "edit", "args": {"action": "mail", "args": {"to": "bob"}}}]],
        ),
        ("accept ignore", refusing("mail"), [[{"type": "ignore"}]]),
        (
            "accept ignore respond",
            refusing("mail", note="too rude"),
            [[{"type": "response", "args": "The request was denied: too rude"}]],
        ),
        ("accept", refusing("mail"), []),
    ],
)
def test_agent_inbox_gets_only_the_replies_that_it_allows(approver, name, allowed, decide, replies):
    request = {
        "action_request": {"action": "mail", "args": {"to": "ann"}},
        "config": {f"allow_{kind}": True for kind in allowed.split()},
    }
    got = []
    approver.run(GatedGraph(asking([request], got), name), JOB, decide=decide)
    assert (got, approver.cards[0]["action"]["tool"]) == (replies, "mail")


@pytest.fixture
def dropped():
    return []


@pytest.fixture
def tools(dropped):
    def make(gate=lambda function: function, check=lambda table: True):
        @tool
        @gate
        def drop(table: str):
            """Drops a table."""
            if check(table):
                dropped.append(table)
            return "dropped"

        return ToolNode([drop])

    return make


def contents(result):
    return [message.content for message in tool_results(result)]


def test_a_stopped_turn_has_a_message_for_every_call(approver, name, tools, dropped):
    gated = GatedGraph(only(tools(), MessagesState, gated=True), name)
    result = approver.run(gated, TWO_TABLES, decide=refusing("'b'", note="in use"))
    assert (result.status, dropped) == ("stopped", [])
    assert contents(result) == [
        "Not run, because another call of the same turn was refused.",
        "Not run. The request was denied: in use",
    ]


def test_a_stopped_turn_keeps_the_results_of_calls_that_ran(server, name, tools):
    graph = only(tools(check=interrupt), MessagesState)
    run = background(GatedGraph(graph, name).run, TWO_TABLES, name)
    a, b = sorted(server.pending(2, run_id=name), key=lambda pause: pause["summary"])
    server.decide(a, "approve")
    server.handback(a)
    server.decide(b, "deny")
    assert contents(run.result(PATIENCE)) == ["dropped", "Not run. The request was denied"]


def test_a_review_that_cannot_be_rejected_leaves_a_whole_history(approver, graphs, name):
    gated = GatedGraph(graphs.agent(allowed=["approve"]), name)
    assert len(tool_results(approver.run(gated, CHAT, decide=refusing("drop")))) == 2


def test_skip_refused_lets_the_other_tool_calls_run(approver, name, tools, dropped):
    graph = only(tools(), MessagesState, gated=True)
    gated = GatedGraph(graph, name, gates={"step": Gate(skip_refused=True)})
    result = approver.run(gated, TWO_TABLES, decide=refusing("'a'"))
    assert (result.status, dropped) == ("finished", ["b"])
    assert contents(result) == ["Not run. The request was denied", "dropped"]
    assert [outcome for _, outcome in approver.outcomes] == ["skipped", "ran"]


def test_a_refusal_that_comes_before_the_other_decisions_is_skipped(server, name, tools, dropped):
    graph = only(tools(), MessagesState, gated=True)
    gated = GatedGraph(graph, name, gates={"step": Gate(skip_refused=True)})
    run = background(gated.run, TWO_TABLES, name)
    a, b = server.pending(2, run_id=name)
    server.decide(a, "deny")
    assert server.handback(a)["outcome"] == "skipped"
    server.decide(b, "approve")
    assert (run.result(PATIENCE).status, dropped) == ("finished", ["b"])
    assert server.handback(b)["outcome"] == "ran"


def test_skip_refused_lets_the_other_sends_run(approver, graphs, name):
    gated = GatedGraph(graphs.fan_out(), name, gates={"drop": Gate(skip_refused=True)})
    assert approver.run(gated, JOB, decide=refusing("'a'")).status == "finished"
    assert graphs.trail == ["drop b"]


def test_what_follows_only_a_skipped_node_does_not_run(approver, graphs, name):
    gated = GatedGraph(graphs.line(), name, gates={"danger": Gate(skip_refused=True)})
    approver.run(gated, JOB, decide=refusing("danger"))
    assert graphs.trail == ["first"]


def test_a_refusal_from_a_gated_function_reaches_the_model(approver, name, tools, dropped):
    graph = only(tools(pausegate.gate("Drop {table}", workflow=name)), MessagesState, saved=False)
    state = approver.during(graph.invoke, TWO_TABLES, decide=refusing("Drop a", note="in use"))
    assert "Not run. The request was denied: in use" in state["messages"][1].content
    assert dropped == ["b"]


def test_the_result_keeps_to_the_output_schema(approver, name):
    class Output(TypedDict):
        ids: list

    builder = StateGraph(State, output_schema=Output).add_node("step", lambda _: {"ids": [1]})
    graph = builder.add_edge(START, "step").compile(InMemorySaver(), interrupt_before=["step"])
    assert approver.run(GatedGraph(graph, name), JOB).values == {"ids": [1]}


def test_a_run_that_ends_shows_as_finished_and_takes_another_turn(server, approver, graphs, name):
    gated = GatedGraph(graphs.line(), name)
    for verb in ("approve", "deny", "approve"):
        approver.run(gated, JOB, decide=lambda _, verb=verb: verb)
        assert server.client.run_state(name) == "finished"
    assert graphs.trail.count("danger") == 2


def test_a_worker_runs_threads_side_by_side_and_reports_each_end(server, name):
    together, stop, ended = threading.Barrier(2), threading.Event(), {}

    def on_finish(thread_id, result):
        ended[thread_id] = result.status
        if len(ended) == 3:
            stop.set()

    gated = GatedGraph(only(lambda _: {"ids": [together.wait(PATIENCE)]}, gated=True), name)
    verbs = {f"{name}-a": "approve", f"{name}-b": "approve", f"{name}-c": "deny"}
    for thread_id, verb in verbs.items():
        server.decide(gated.start(JOB, thread_id).pauses[0].raw, verb)
    background(gated.work, stop, concurrency=2, on_finish=on_finish).result(PATIENCE)
    assert [ended[thread_id] for thread_id in verbs] == ["finished", "finished", "stopped"]


def once_after(monkeypatch, method, between):
    """Runs `between` when the client's first call of `method` has been answered."""
    real = getattr(pausegate.AsyncClient, method)

    async def meddle(*args, **options):
        monkeypatch.setattr(pausegate.AsyncClient, method, real)
        answer = await real(*args, **options)
        between(answer)
        return answer

    monkeypatch.setattr(pausegate.AsyncClient, method, meddle)


def first_reply(gated):
    replies, stop = [], threading.Event()
    timer = threading.Timer(PATIENCE, stop.set)
    timer.start()
    gated.work(stop, on_finish=lambda _, result: (replies.append(result), stop.set()))
    timer.cancel()
    return replies[0]


def dropping():
    builder = StateGraph(State).add_node("drop", lambda _: {}).add_edge(START, "drop")
    return builder.compile(InMemorySaver(), interrupt_before=["drop"])


@pytest.mark.parametrize(("verb", "status"), [("approve", "finished"), ("deny", "stopped")])
def test_a_reply_is_not_lost_if_the_user_writes_again_at_once(
    server, name, monkeypatch, verb, status
):
    gated, later = GatedGraph(dropping(), name), []
    [pause] = gated.start({"table": "first"}, name).pauses
    server.decide(pause.raw, verb)
    once_after(monkeypatch, "ack", lambda _: later.append(gated.start({"table": "second"}, name)))
    reply = first_reply(gated)
    assert (reply.status, reply.values["table"]) == (status, "first")
    assert [result.status for result in later] == ["waiting"]


def test_start_does_not_give_the_reply_that_a_quick_worker_has_given(server, name, monkeypatch):
    gated, replies = GatedGraph(dropping(), name), []

    def finish(pause):
        server.decide(pause.raw, "approve")
        replies.append(first_reply(gated))

    once_after(monkeypatch, "create", finish)
    assert gated.start(JOB, name).status == "waiting"
    assert [reply.status for reply in replies] == ["finished"]
