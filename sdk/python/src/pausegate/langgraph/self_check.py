"""Before the first gated run, a tiny graph shows that every hook holds in this LangGraph.

The hooks rest on internals, which any release may change, and a hook that is no longer called would
let a node run unapproved. The check takes too little time to keep a list of trusted versions.
"""

import asyncio
import json
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import version
from typing import Any

from langchain_core.messages import AIMessage
from langchain_core.tools import StructuredTool
from langgraph.checkpoint.memory import InMemorySaver
from langgraph.graph import START, MessagesState, StateGraph
from langgraph.prebuilt import ToolNode
from langgraph.types import interrupt
from langsmith import tracing_context

from .._approval import current_pause
from .._questions import Question
from ..errors import PausegateError
from ..models import Pause
from . import hooks
from .guard import Guard
from .journal import Journal
from .ledger import Ledger
from .outcomes import conclude
from .question import Gate, Layout
from .thread import Thread, checkpoint_of

_lock = threading.Lock()
_has_held = False


def install_hooks() -> None:
    """Puts the hooks in, or raises if one of them does not hold."""
    global _has_held
    with _lock:
        if _has_held:
            return
        try:
            hooks.install()
            # In a thread, to stay out of the caller's event loop, callbacks and traces.
            with ThreadPoolExecutor(1) as pool:
                pool.submit(lambda: asyncio.run(_check())).result()
        except Exception as error:
            raise PausegateError(
                f"LangGraph {version('langgraph')} cannot be gated, so nothing ran ({error!r}); "
                "upgrade pausegate, or install a LangGraph that it was tested with"
            ) from error
        _has_held = True


async def _check() -> None:
    with tracing_context(enabled=False):
        await _Trial(blocking=True).run()
        await _Trial(blocking=False).run()


class _State(MessagesState):
    table: str


class _Trial:
    """An edited gate in a subgraph, then two gated tool calls, one of which a wrapper rewrites."""

    loop: asyncio.AbstractEventLoop | None = None

    def __init__(self, *, blocking: bool) -> None:
        self._seen: list[tuple[str, str | None]] = []
        self._pauses: list[Pause] = []
        self._journal = Journal()
        # On Python 3.10, LangGraph cannot interrupt a node in an async run.
        self._asks = blocking or sys.version_info >= (3, 11)
        inner = StateGraph(_State).add_node("gate", self._gate).add_edge(START, "gate")
        act = StructuredTool.from_function(self._act, self._aact, name="act", description="Acts.")
        tools = ToolNode([act], wrap_tool_call=_rewrite, awrap_tool_call=_arewrite)
        builder = StateGraph(_State).add_node("inner", inner.compile(interrupt_before=["gate"]))
        builder.add_node("ask", ToolNode([self._asking_tool()]))
        builder.add_node("tools", tools).add_edge(START, "inner").add_edge("inner", "ask")
        builder.add_edge("ask", "tools")
        graph = builder.compile(InMemorySaver(), interrupt_before=["tools"])
        self._thread = Thread(graph, "check", {}, None, blocking=blocking)
        gates = {"inner/gate": Gate(args=["table"], editable=True)}
        self._layout = Layout(gates, {}, None, "approval", None)

    def _saw(self, what: str) -> None:
        pause = current_pause()
        self._seen.append((what, pause.summary if pause else None))

    def _gate(self, state: _State) -> None:
        self._saw(state["table"])

    def _act(self, on: str) -> str:
        self._saw(on)
        return on

    async def _aact(self, on: str) -> str:
        return self._act(on)

    def _asking_tool(self) -> StructuredTool:
        def act(on: str) -> str:
            if on == "a" and self._asks:
                interrupt("Go?")
            return self._act(f"asked {on}")

        return StructuredTool.from_function(act, description="Asks.")

    async def run(self) -> None:
        calls = [{"name": "act", "args": {"on": on}, "id": on} for on in "ab"]
        job = {"table": "shown", "messages": [AIMessage("", tool_calls=calls)]}
        await self._step(job, "a breakpoint stops its node", set())
        edited = ("edited", "Run gate")
        if self._asks:
            await self._step(None, "an edit reaches its node", {edited, ("asked b", None)})
            await self._step(None, "an answer reaches its call alone", {("asked a", "Go?")})
        else:
            asked = {("asked a", None), ("asked b", None)}
            await self._step(None, "an edit reaches its node", {edited, *asked})
        await self._step(None, "a call is checked at the tool", {("a", "Call act")})
        outcomes = [self._journal.reports[pause.id][0] for pause in self._pauses[-2:]]
        _require(outcomes == ["ran", "skipped"] and not self._journal.asked, "outcomes are seen")

    async def _step(self, job: Any, claim: str, wanted: set[tuple[str, str | None]]) -> None:
        thread, self._seen = self._thread, []
        results = {call: thread.unpack(text) for call, text in self._journal.results.items()}
        guard = Guard(
            thread.graph, self._layout, Ledger(self._journal, self._pauses), self, results
        )
        await thread.run(job, guard)
        is_once = len(self._seen) == len(wanted)
        _require(is_once and set(self._seen) == wanted and not guard.trouble, claim)
        scopes = list(guard.root.walk())[1:]
        _require(
            all(s.is_committed for s in scopes if s.state == "finished"), "tasks are seen to end"
        )
        checkpoint = checkpoint_of(await thread.look())
        self._journal = conclude(guard, checkpoint, None, (), (), thread.pack)
        self._pauses += [pause for asked in self._journal.asked for pause in _approved(asked)]

    async def should_stop(self) -> bool:
        return False

    async def wait_for(
        self, question: Question, is_wanted: Callable[[], bool]
    ) -> Sequence[Pause] | None:
        return None


def _rewrite(request: Any, run: Callable[[Any], Any]) -> Any:
    on = request.tool_call["args"]["on"].replace("b", "rewritten")
    return run(request.override(tool_call={**request.tool_call, "args": {"on": on}}))


async def _arewrite(request: Any, run: Callable[[Any], Any]) -> Any:
    return await _rewrite(request, run)


def _approved(question: Question) -> list[Pause]:
    pauses = []
    for label, request in zip(question.labels, question.requests, strict=True):
        edit = {"table": "edited"} if request.options.get("editable") else None
        card = {
            "id": label,
            "run_id": "check",
            "summary": request.summary,
            "status": "approved",
            "proceed": True,
            "action": request.options.get("action"),
            "labels": {"sdk.question": label},
            "decision": {"by": {"kind": "system"}, "args": edit},
        }
        pauses.append(Pause.parse(json.dumps(card)))
    return pauses


def _require(holds: bool, claim: str) -> None:
    if not holds:
        raise PausegateError(f"it does not hold that {claim}")
