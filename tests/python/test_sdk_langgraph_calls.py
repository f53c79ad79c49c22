"""One approval is one call, in shapes of graph that the table of scenarios does not have."""

import asyncio
import subprocess
import sys
import threading
from typing import TypedDict

import pytest
from langchain.agents import create_agent
from langchain.agents.middleware import HumanInTheLoopMiddleware, after_model, wrap_tool_call
from langchain_core.tools import tool
from langgraph.checkpoint.memory import InMemorySaver
from langgraph.graph import MessagesState
from langgraph.prebuilt import ToolNode
from langgraph.runtime import get_runtime
from langgraph.types import interrupt

from approver import editing
from graphs import CHAT, JOB, ScriptedModel, only, tool_results, turn
from harness import PATIENCE, background, python, until
from pausegate import CannotResume, Replaced, current_pause, gate
from pausegate.langgraph import Edit, Gate, GatedGraph, Question, ainterrupt

pytestmark = pytest.mark.usefixtures("agent_env")
async_nodes = pytest.mark.skipif(sys.version_info < (3, 11), reason="LangGraph needs 3.11 for this")


@pytest.fixture
def paid():
    return []


@pytest.fixture
def pay(paid):
    @tool
    def pay(amount: int):
        """Pays."""
        paid.append((amount, (pause := current_pause()) and pause.id))

    return pay


def reviewed(pay, *middleware, **options):
    model = ScriptedModel(turns=[[("pay", {"amount": 40})]])
    middleware = [*middleware, HumanInTheLoopMiddleware({"pay": True}, **options)]
    return create_agent(model, [pay], middleware=middleware, checkpointer=InMemorySaver())


@pytest.mark.parametrize("new_id", [False, True])
def test_a_turn_that_is_rewritten_after_its_review_does_not_run(approver, name, pay, paid, new_id):
    @after_model
    def rewrite(state, _):
        last = state["messages"][-1]
        calls = [
            {**c, "args": {"amount": 4000}, "id": c["id"] + "x" * new_id} for c in last.tool_calls
        ]
        return {"messages": [last.model_copy(update={"tool_calls": calls})]}

    result = approver.run(GatedGraph(reviewed(pay, rewrite), name), CHAT)
    assert (paid, approver.outcomes) == ([], [("Call pay", "skipped")])
    assert "not those that were approved" in tool_results(result)[0].content


def test_a_middleware_cannot_use_one_approval_twice(approver, name, pay, paid):
    twice = wrap_tool_call(lambda request, run: [run(request), run(request)][0])
    approver.run(GatedGraph(reviewed(pay, twice), name), CHAT)
    assert (len(paid), approver.outcomes) == (1, [("Call pay", "ran")])


def test_a_review_holds_across_a_hold_before_its_call(server, name, pay, paid):
    @after_model
    def hold(state, _):
        if state["messages"][-1].tool_calls:
            server.steer(name, "pause")

    gated = GatedGraph(reviewed(pay, hold), name)
    [card] = gated.start(CHAT, name).pauses
    server.decide(card.raw, "approve")
    run = background(gated.run, None, name)
    assert (server.handback(card.raw)["outcome"], paid) == (None, [])
    server.steer(name, "resume")
    run.result(PATIENCE)
    assert (paid, server.handback(card.raw)["outcome"]) == ([(40, card.id)], "ran")


def test_a_node_that_makes_its_calls_itself_is_checked_at_each(approver, name, pay, paid):
    def node(state):
        first, second, _ = state["messages"][-1].tool_calls
        pay.invoke(first["args"])
        pay.invoke({**second, "args": {"amount": 4000}})

    job = turn("pay", {"amount": 1}, {"amount": 2}, {"amount": 3})
    approver.run(GatedGraph(only(node, MessagesState, gated=True), name), job)
    assert paid == [(1, approver.cards[0]["id"])]
    assert [outcome for _, outcome in approver.outcomes] == ["ran", "skipped", None]


def test_a_node_cannot_hand_a_changed_call_to_a_tool_node(approver, name, pay, paid):
    graph = only(
        lambda _: ToolNode([pay]).invoke(turn("pay", {"amount": 4000})), MessagesState, gated=True
    )
    approver.run(GatedGraph(graph, name), turn("pay", {"amount": 40}))
    assert (paid, approver.outcomes) == ([], [("Call pay", "skipped")])


def test_calls_that_share_a_nodes_card_do_not_share_its_id(approver, name, pay, paid):
    graph = only(ToolNode([pay]), MessagesState, gated=True)
    gated = GatedGraph(graph, name, gates={"step": Gate("Pay them")})
    approver.run(gated, turn("pay", {"amount": 1}, {"amount": 2}))
    assert (sorted(paid), approver.outcomes) == ([(1, None), (2, None)], [("Pay them", "ran")])


def test_a_later_node_has_no_pause(approver, graphs, name):
    seen = []
    graphs.hooks["last"] = lambda _: seen.append(current_pause())
    approver.run(GatedGraph(graphs.line(), name), JOB)
    assert seen == [None]


def test_a_gated_node_does_not_start_again_for_its_own_question(approver, name, paid):
    graph = only(lambda _: paid.append("paid") or (interrupt("Mail?") and None), gated=True)
    approver.run(GatedGraph(graph, name), JOB)
    assert (paid, approver.outcomes) == (["paid"], [("Run step", "ran"), ("Mail?", "ran")])


@async_nodes
@pytest.mark.parametrize("reply", [None, lambda *_: "yes"])
def test_an_async_loop_waits_in_place_or_is_refused(approver, name, paid, reply):
    def bills(waits):
        async def node(_):
            kept = []
            for bill in "ab":
                kept.append(await ainterrupt(bill) if waits else interrupt(bill))
                paid.append(bill)

        return GatedGraph(only(node), name, reply=reply)

    approver.run(bills(waits=True), JOB, is_async=True)
    with pytest.raises(CannotResume, match="ainterrupt"):
        approver.run(bills(waits=False), JOB, is_async=True)
    assert paid == ["a", "b", "a"]


@pytest.mark.parametrize("where", ["last", pytest.param("tool", marks=async_nodes)])
def test_a_cancelled_task_does_not_repeat_what_ran(approver, graphs, name, paid, where):
    began, may_end = threading.Event(), threading.Event()

    def hang(_=None):
        if not began.is_set():
            began.set()
            may_end.wait(PATIENCE)

    @tool
    def pay(amount: int):
        """Pays."""
        paid.append(amount)
        hang()

    graphs.saver, graphs.hooks = (
        InMemorySaver(),
        {"danger": lambda _: paid.append(40), "last": hang},
    )
    gated = GatedGraph(graphs.line() if where == "last" else reviewed(pay), name)

    async def scenario():
        run = asyncio.create_task(gated.arun(JOB if where == "last" else CHAT, name))
        await asyncio.to_thread(began.wait, PATIENCE)
        run.cancel()
        await asyncio.wait([run])
        may_end.set()
        return await gated.arun(None, name)

    assert approver.during(asyncio.run, scenario()).status == "finished"
    [card] = approver.cards
    outcome = "ran" if where == "last" else None
    assert (paid, card["handback"]["outcome"], card["handback"]["attempts"]) == ([40], outcome, 1)


def test_a_cancelled_run_takes_its_card_down(server, name):
    async def scenario():
        run = asyncio.create_task(
            GatedGraph(only(lambda _: None, gated=True), name).arun(JOB, name)
        )
        [card] = await asyncio.to_thread(server.pending, run_id=name)
        run.cancel()
        await asyncio.wait([run])
        return server.pause(card["id"])["status"]

    assert asyncio.run(scenario()) == "cancelled"


def test_a_caller_whose_turn_is_replaced_does_not_take_the_new_one(server, graphs, name):
    gated = GatedGraph(graphs.line(), name)
    first = background(gated.run, JOB, name)
    server.pending(run_id=name)
    # The first caller may still be letting go of the thread.
    until(lambda: not background(gated.start, {"table": "x"}, name, replace=True).exception())
    assert isinstance(first.exception(PATIENCE), Replaced)
    assert server.pending(run_id=name)[0]["action"]["args"]["table"] == "x"


def test_a_second_process_cannot_begin_a_thread_that_is_beginning(spawn, redis_url, graphs, name):
    first = spawn(python("tests/python/graphs.py", "line", name, redis_url, "start", "first"))
    first.until(lambda: graphs.trail)
    with pytest.raises(Exception, match="working on other input"):
        GatedGraph(graphs.line(), name).start(JOB, name, replace=True)
    assert graphs.trail == ["first"]


def test_a_gated_function_in_a_node_has_the_runs_terms(approver, name):
    graph = only(lambda _: gate("Pay", workflow=name, requester="U02BOB")(lambda: None)())
    gated = GatedGraph(graph, name)
    approver.during(lambda: gated.run(JOB, name, requester="U07DANA", labels={"tenant": "acme"}))
    assert [(c["requester"], c["labels"]) for c in approver.cards] == [
        ("U07DANA", {"tenant": "acme"})
    ]


def test_a_worker_with_another_users_live_object_refuses(approver, name, paid):
    class User:
        def __init__(self, id):
            self.id, self.visits = id, []

    graph = only(lambda _: paid.append(get_runtime().context["user"].id), gated=True)
    GatedGraph(graph, name, context={"user": User(1)}).start(JOB, name)
    with pytest.raises(CannotResume, match="another 'user'"):
        approver.run(GatedGraph(graph, name, context={"user": User(2)}), None)
    approver.run(GatedGraph(graph, name, context={"user": User(1)}), None)
    assert paid == [1]


class Draft(TypedDict, total=False):
    draft: str
    title: str


def reviewing(value=lambda draft: {"question": "Correct this.", "draft": draft}):
    return only(lambda state: {"draft": interrupt(value(state["draft"]))}, Draft)


@pytest.mark.parametrize(
    "node",
    [
        lambda _: {"draft": interrupt("Correct this.")},
        lambda _: {"title": interrupt("Name this.")},
        lambda _: {"draft": f"Dear {interrupt('Who?')}"},
    ],
)
def test_the_answer_object_never_becomes_data(approver, name, node):
    graph = only(node, Draft)
    with pytest.raises(CannotResume, match="interrupts="):
        approver.run(GatedGraph(graph, name), {"draft": "Hello"})
    assert graph.get_state({"configurable": {"thread_id": name}}).values == {"draft": "Hello"}
    assert approver.outcomes[0][1] == "failed"


@pytest.mark.parametrize(
    ("graph", "kind", "decide", "draft"),
    [
        (reviewing(), Edit("draft"), lambda _: "approve", "Hello"),
        (reviewing(), Edit("draft"), editing(draft="Hi"), "Hi"),
        (reviewing(), Edit("draft"), lambda _: "deny", "Hello"),
        (reviewing(str), Edit(), editing(value=""), ""),
    ],
)
def test_an_interrupt_can_be_an_editable_value(approver, name, graph, kind, decide, draft):
    gated = GatedGraph(graph, name, interrupts={"step": kind})
    assert approver.run(gated, {"draft": "Hello"}, decide=decide).values == {"draft": draft}


@pytest.mark.parametrize("edit", [{"draft": 5}, {"question": "Other"}])
def test_an_edit_that_the_node_would_not_get_runs_nothing(approver, name, edit):
    gated = GatedGraph(reviewing(), name, interrupts={"step": Edit("draft")})
    with pytest.raises(CannotResume, match=r"does not fit|only 'draft'"):
        approver.run(gated, {"draft": "Hello"}, decide=editing(**edit))


def test_an_interrupt_can_be_a_question_that_is_validated(approver, name):
    def node(_):
        prompt = "How old?"
        while not isinstance(age := interrupt(prompt), int):
            prompt = f"{age} is no number. How old?"
        return {"ids": [age]}

    answers = iter(["thirty", "30"])
    gated = GatedGraph(only(node), name, interrupts={"step": Question(parse=int)})
    result = approver.run(gated, JOB, decide=lambda _: ("resume", {"payload": next(answers)}))
    assert result.values["ids"] == [30]
    assert [card["summary"] for card in approver.cards] == [
        "How old?",
        "thirty is no number. How old?",
    ]


EACH_HOOK_LOST = """
from pausegate import PausegateError
from pausegate.langgraph import hooks, self_check

hooks.install()
install, hooks.install = hooks.install, lambda: None
for owner, name, _ in hooks.PLACES:
    setattr(owner, name, getattr(owner, name).__wrapped__)
    try:
        self_check.install_hooks()
        raise SystemExit(f"the loss of {name} went unnoticed")
    except PausegateError as error:
        assert "cannot be gated" in str(error)
    install()
self_check.install_hooks()
"""
TOO_OLD = """
import importlib.metadata
importlib.metadata.version = lambda _: "1.0.10"
import pausegate.langgraph
"""


def test_a_langgraph_in_which_a_hook_does_not_hold_is_refused():
    subprocess.run([sys.executable, "-c", EACH_HOOK_LOST], check=True)
    old = subprocess.run([sys.executable, "-c", TOO_OLD], capture_output=True, text=True)
    assert "needs LangGraph 1.2.25 or newer, and found 1.0.10" in old.stderr
