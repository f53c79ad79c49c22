"""Graphs for the LangGraph tests, and a program that runs one so that a test can kill it.

    python graphs.py KIND NAME REDIS_URL start|resume|work [NODE_TO_HANG_IN]

Each node appends to a trail in Redis, which counts executions across processes.
"""

import operator
import sys
import threading
from typing import Annotated, Any, TypedDict

import redis
from langchain.agents import create_agent
from langchain.agents.middleware import HumanInTheLoopMiddleware
from langchain_core.language_models import BaseChatModel
from langchain_core.messages import AIMessage, ToolMessage
from langchain_core.outputs import ChatGeneration, ChatResult
from langchain_core.tools import tool
from langgraph.checkpoint.memory import InMemorySaver
from langgraph.graph import START, StateGraph
from langgraph.types import Send, interrupt
from langgraph_checkpoint_plainredis import RedisSaver

from pausegate.langgraph import GatedGraph, ask


class State(TypedDict, total=False):
    table: str
    ids: Annotated[list, operator.add]
    answers: Annotated[list, operator.add]
    approval: Any


class ScriptedModel(BaseChatModel):
    """Makes the given turns of tool calls, then says "done"."""

    turns: list

    @property
    def _llm_type(self):
        return "scripted"

    def bind_tools(self, tools, **_):
        return self

    def _generate(self, messages, *_, **__):
        turn = sum(isinstance(message, AIMessage) for message in messages)
        calls = [
            {"name": name, "args": args, "id": f"call-{turn}-{index}"}
            for index, (name, args) in enumerate(self.turns[turn] if turn < len(self.turns) else [])
        ]
        message = AIMessage("" if calls else "done", tool_calls=calls)
        return ChatResult(generations=[ChatGeneration(message=message)])


def tool_results(result):
    return [m for m in result.values["messages"] if isinstance(m, ToolMessage)]


def turn(tool_name, *all_args):
    """A state whose last message calls one tool several times."""
    calls = [{"name": tool_name, "args": args, "id": f"c{n}"} for n, args in enumerate(all_args)]
    return {"messages": [AIMessage("", tool_calls=calls)]}


def only(node, state=State, *, saved=True, gated=False, **options):
    """A graph of one node, named `step`, which sync and async callers can both run."""
    builder = StateGraph(state).add_node("step", node).add_edge(START, "step")
    saver = InMemorySaver() if saved else None
    return builder.compile(saver, interrupt_before=["step"] * gated, **options)


class Graphs:
    def __init__(self, redis_url, name, saver=None):
        self.saver = saver or RedisSaver(url=redis_url)
        self.hooks = {}
        self._redis, self._key = redis.from_url(redis_url, decode_responses=True), f"trail:{name}"

    @property
    def trail(self):
        return self._redis.lrange(self._key, 0, -1)

    def mark(self, name, state=None):
        self._redis.rpush(self._key, name)
        return self.hooks[name](state) if name in self.hooks else None

    def node(self, name):
        return name, lambda state: self.mark(name, state)

    def asking(self, name, *questions):
        """A node that interrupts once for each question, and then acts."""

        def node(state):
            answers = [interrupt(question) for question in questions]
            self.mark(name, state)
            return {"answers": answers}

        return name, node

    def build(self, *steps, state=State, checkpointer=True, deferred=(), **options):
        """Each step is a node, or a list of nodes that run side by side."""
        builder, previous = StateGraph(state), [START]
        for step in steps:
            nodes = step if isinstance(step, list) else [step]
            for name, action in nodes:
                builder.add_node(name, action, defer=name in deferred)
                builder.add_edge(previous if len(previous) > 1 else previous[0], name)
            previous = [name for name, _ in nodes]
        builder.add_node(*self.node("supervisor"))
        return builder.compile(self.saver if checkpointer else None, **options)

    def line(self, gated=("danger",), **options):
        nodes = map(self.node, ["first", "danger", "last"])
        return self.build(*nodes, interrupt_before=list(gated), **options)

    def fork(self):
        middle = [self.node("left"), self.node("right")]
        gated = ["left", "right"]
        return self.build(self.node("first"), middle, self.node("last"), interrupt_before=gated)

    def fan_out(self):
        builder = StateGraph(State).add_node("drop", lambda s: self.mark(f"drop {s['table']}"))
        builder.add_conditional_edges(START, lambda _: [Send("drop", {"table": t}) for t in "ab"])
        return builder.compile(self.saver, interrupt_before=["drop"])

    def single(self):
        return self.build(self.node("first"), self.asking("danger", "Go?"), self.node("last"))

    def twice(self):
        return self.build(self.node("first"), self.asking("danger", "A?", "B?"), self.node("last"))

    def parallel(self):
        middle = [self.asking("left", "Left?"), self.asking("right", "Right?")]
        return self.build(self.node("first"), middle, self.node("last"))

    def nested(self):
        steps = self.node("inner"), self.asking("one", "One?"), self.asking("two", "Two?")
        inner = self.build(*steps, checkpointer=False)
        return self.build(self.node("first"), ("sub", inner), self.node("last"))

    def helper(self):
        def danger(state):
            args = {"table": state["table"]}
            if answer := ask("Drop it", tool="db.drop", args=args, editable=True):
                self.mark(f"drop {answer['args']['table']}")
            return {"answers": [answer]}

        return self.build(self.node("first"), ("danger", danger), self.node("last"))

    def agent(self, mode="batched", allowed=True, turns=None):
        @tool
        def drop(table: str) -> str:
            """Drops a table."""
            self.mark(f"drop {table}")
            return f"dropped {table}"

        review = allowed if allowed is True else {"allowed_decisions": allowed}
        return create_agent(
            ScriptedModel(turns=turns or [[("drop", {"table": "a"}), ("drop", {"table": "b"})]]),
            [drop],
            middleware=[HumanInTheLoopMiddleware({"drop": review}, interrupt_mode=mode)],
            checkpointer=self.saver,
        )

    def per_call(self):
        return self.agent("per_call")


JOB = {"table": "invoices"}
CHAT = {"messages": [{"role": "user", "content": "Tidy up."}]}

if __name__ == "__main__":
    kind, name, redis_url, mode, *hang_in = sys.argv[1:]
    graphs = Graphs(redis_url, name)
    graphs.hooks = {node: lambda _: threading.Event().wait() for node in hang_in}
    # Short enough to wait out after a kill, and long enough to outlast a busy machine's stall.
    gated = GatedGraph(getattr(graphs, kind)(), name, lease=6)
    if mode == "work":
        gated.work()
    job = CHAT if kind in ("agent", "per_call") else JOB
    print(gated.run(job if mode == "start" else None, name).status)
