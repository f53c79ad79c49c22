"""What a graph's cards show is what runs, with the settings that the thread was started with."""

import dataclasses
import datetime
import json
import threading
import uuid
from decimal import Decimal
from typing import TypedDict

import pytest
from langchain_core.messages import AIMessage, HumanMessage
from langchain_core.tools import tool
from langgraph.graph import START, MessagesState, StateGraph
from langgraph.managed import RemainingSteps
from langgraph.prebuilt import ToolNode
from langgraph.runtime import get_runtime
from langgraph.types import Command
from pydantic import BaseModel, Field

from approver import editing
from graphs import JOB, State, only, turn
from harness import PATIENCE, background
from pausegate import CannotResume
from pausegate.langgraph import Gate, GatedGraph
from pausegate.langgraph.journal import pack, unpack

pytestmark = pytest.mark.usefixtures("agent_env")


class Purge(BaseModel):
    table: str
    where: str = "1=1"
    limit: int = Field(10, le=100)
    batch: str = Field(default_factory=lambda: uuid.uuid4().hex)


def test_a_card_has_the_defaults_that_the_node_gets(approver, name):
    seen = []
    graph = only(lambda state: seen.append(state.model_dump()), Purge, gated=True)
    approver.run(GatedGraph(graph, name), JOB)
    assert [card["action"]["args"] for card in approver.cards] == seen
    assert seen[0]["where"] == "1=1"


def test_langgraphs_step_counter_is_not_on_the_card(approver, name):
    class Counted(TypedDict):
        table: str
        remaining_steps: RemainingSteps

    approver.run(GatedGraph(only(lambda _: None, Counted, gated=True), name), JOB)
    assert [card["action"]["args"] for card in approver.cards] == [JOB]


class Bill(TypedDict):
    price: Decimal
    due: datetime.date
    count: int


BILL = {"price": Decimal("10.10"), "due": datetime.date(2030, 1, 1), "count": 1}


def billing(name, seen):
    gates = {"step": Gate("Charge {price:.1f}", list(BILL), editable=True)}
    return GatedGraph(only(seen.append, Bill, gated=True), name, gates=gates)


def test_an_edit_keeps_each_values_type(approver, name):
    seen, edit = [], editing(price="5", due="2031-02-03")
    result = approver.run(billing(name, seen), BILL, decide=edit)
    edited = {"price": Decimal(5), "due": datetime.date(2031, 2, 3), "count": 1}
    assert (seen, result.values) == ([edited], edited)
    assert approver.outcomes == [("Charge 10.1", "ran")]


@pytest.mark.parametrize("edit", [{"price": "a lot"}, {"count": "2"}, {"count": True}])
def test_an_edit_of_another_type_runs_nothing(approver, name, edit):
    seen = []
    with pytest.raises(CannotResume, match="does not fit"):
        approver.run(billing(name, seen), BILL, decide=editing(**edit))
    assert (seen, approver.cards[0]["handback"]["state"]) == ([], "failed")


def test_an_edit_that_the_states_model_refuses_runs_nothing(approver, name):
    gates = {"step": Gate(args=["limit"], editable=True)}
    gated = GatedGraph(only(lambda _: pytest.fail("ran"), Purge, gated=True), name, gates=gates)
    with pytest.raises(CannotResume, match="model refuses"):
        approver.run(gated, JOB, decide=editing(limit=5000))


def test_a_conversations_card_has_its_newest_message(name):
    chat = [HumanMessage("Write to Ann."), AIMessage("Dear Ann")]
    gated = GatedGraph(only(lambda _: None, MessagesState, gated=True), name)
    [pause] = gated.start({"messages": chat}, name).pauses
    assert pause.action.args == {"messages": [{"type": "ai", "content": "Dear Ann"}]}
    assert pause.raw["detail"] == "Of 2 messages, only the newest is shown."


def test_each_waiting_tool_call_has_a_card_with_the_tools_name_and_defaults(name):
    @tool
    def wipe(disk: str, passes: int = 3):
        """Wipes a disk."""

    gated = GatedGraph(only(ToolNode([wipe]), MessagesState, gated=True), name)
    pauses = gated.start(turn("wipe", {"disk": "a"}, {"disk": "b", "passes": 1}), name).pauses
    assert [pause.raw["action"] for pause in pauses] == [
        {"tool": "wipe", "args": {"disk": "a", "passes": 3}},
        {"tool": "wipe", "args": {"disk": "b", "passes": 1}},
    ]


@dataclasses.dataclass
class Context:
    region: str
    api_key: str = ""


def for_tenants(seen):
    def purge(_, config):
        seen.append((config["configurable"].get("tenant"), get_runtime().context))

    builder = StateGraph(State, context_schema=Context).add_node(purge).add_edge(START, "purge")
    return builder.compile(only(purge).checkpointer, interrupt_before=["purge"])


def test_a_worker_resumes_with_the_settings_that_the_thread_was_started_with(server, name):
    seen, stop = [], threading.Event()
    graph = for_tenants(seen)
    own = {"config": {"configurable": {"tenant": "acme"}}, "context": Context("eu", "hunter2")}
    [pause] = GatedGraph(graph, name, **own).start(JOB, name).pauses
    server.decide(pause.raw, "approve")
    other = {"config": {"configurable": {"tenant": "zeta"}}, "context": Context("us", "hunter2")}
    GatedGraph(graph, name, **other).work(stop, on_finish=lambda *_: stop.set())
    assert seen == [("acme", Context("eu", "hunter2"))]


@pytest.mark.parametrize("context", [None, Context("eu", "another")])
def test_a_secret_is_not_stored_so_a_worker_without_it_refuses(approver, name, context):
    seen = []
    graph = for_tenants(seen)
    starter = GatedGraph(graph, name, context=Context("eu", "hunter2"))
    starter.start(JOB, name)
    with pytest.raises(CannotResume, match="another 'api_key'"):
        approver.run(GatedGraph(graph, name, context=context), None)
    assert seen == []
    approver.run(starter, None)
    assert seen == [(None, Context("eu", "hunter2"))]


@pytest.mark.parametrize("kind", ["line", "single"])
def test_a_thread_that_version_0_1_left_waiting_gets_a_new_card(server, graphs, name, kind):
    graph = getattr(graphs, kind)()
    graph.invoke(JOB, {"configurable": {"thread_id": name}})
    old = server.client.create(
        "Go?",
        run_id=name,
        workflow=name,
        requester="U07DANA",
        action={"tool": "danger", "args": "Go?"},
        labels={"sdk.question": "old/0"},
        checkpoint={"adapter": "langgraph"},
    )
    server.decide(old.raw, "approve")
    run = background(GatedGraph(graph, name).run, None, name)
    [new] = server.pending(run_id=name)
    assert (server.handback(old.raw)["outcome"], graphs.trail) == ("skipped", ["first"])
    assert new["requester"] == "U07DANA"
    server.decide(new, "approve")
    assert (run.result(PATIENCE).status, graphs.trail) == ("finished", ["first", "danger", "last"])


def test_the_journal_stays_out_of_the_threads_history_and_goes_with_it(approver, graphs, name):
    graph, config = graphs.line(), {"configurable": {"thread_id": name}}
    approver.run(GatedGraph(graph, name), JOB)
    steps = [state.next for state in graph.get_state_history(config)]
    assert steps == [(), ("last",), ("danger",), ("first",), (START,)]
    graphs.saver.delete_thread(name)
    assert list(graphs.saver.list(config)) == []


def test_conditional_edges_see_an_edit(approver, graphs, name):
    builder = StateGraph(State).add_node(*graphs.node("danger")).add_edge(START, "danger")
    builder.add_node("x", lambda _: Command(update={"ids": [1]}))
    builder.add_conditional_edges("danger", lambda state: state["table"])
    graph = builder.compile(graphs.saver, interrupt_before=["danger"])
    gated = GatedGraph(graph, name, gates={"danger": Gate(args=["table"], editable=True)})
    assert approver.run(gated, JOB, decide=editing(table="x")).values["ids"] == [1]


def test_the_journal_keeps_types_that_the_checkpointers_serialiser_loses():
    class AsText:
        def dumps_typed(self, value):
            return "json", json.dumps(value, default=str).encode()

        def loads_typed(self, data):
            return json.loads(data[1])

    for value in ("text", {"price": Decimal("1.5"), "tenant": uuid.UUID(int=1)}):
        assert unpack(AsText(), pack(AsText(), value)) == value


@pytest.mark.parametrize("refused", [0, 1])
@pytest.mark.parametrize("shape", ["approved", "undecided", "own node"])
def test_only_the_refused_call_of_a_turn_is_told_so(server, graphs, name, shape, refused):
    @tool
    def drop(table: str) -> None:
        """Drops a table."""
        graphs.mark(table)

    is_own = shape == "own node"
    node = (lambda _: graphs.mark("node")) if is_own else ToolNode([drop])
    gates = {"step": Gate(skip_refused=is_own)}
    gated = GatedGraph(only(node, MessagesState, gated=True), name, gates=gates)
    gated.start(turn("drop", {"table": "0"}, {"table": "1"}), name)
    cards = {int(p["action"]["args"]["table"]): p for p in server.pending(2, run_id=name)}
    if shape != "undecided":
        server.decide(cards[1 - refused], "approve")
    server.decide(cards[refused], "deny", note="in use")
    told = [message.content for message in gated.run(None, name).values["messages"][1:]]
    assert told.pop(refused) == "Not run. The request was denied: in use"
    assert told == ["Not run, because another call of the same turn was refused."]
    assert graphs.trail == []
