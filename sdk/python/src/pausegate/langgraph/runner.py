"""`GatedGraph`: the entry points, and the checks that can be made before anything runs."""

import threading
from collections.abc import Mapping
from typing import Any, Unpack

from langchain_core.runnables import RunnableConfig
from langgraph.checkpoint.base import BaseCheckpointSaver
from langgraph.types import Command

from .._questions import Cards
from .._runtime import finish
from ..blocking import AnyClient, connect
from ..client import LEASE, AsyncClient
from ..models import CardOptions, Claim
from ..worker import serve
from .breakpoints import Gate, is_gated
from .session import Layout, Result, Session
from .thread import Graph, Thread


class GatedGraph:
    """Runs a compiled graph, and turns each of its stops into a request for a person.

    A thread's id is its run's id. `workflow` names this graph to routes and to workers. `gates`
    words the cards of nodes in `interrupt_before`. An escalation goes to the `supervisor` node.
    The decision is written to `state_key` if the state has it. `config` and `context` go to the
    graph on every resume, and `card` options to every request.
    """

    def __init__(
        self,
        graph: Graph,
        workflow: str,
        *,
        gates: Mapping[str, Gate] | None = None,
        supervisor: str | None = None,
        state_key: str = "approval",
        config: RunnableConfig | None = None,
        context: Any = None,
        client: AnyClient | None = None,
        lease: float = LEASE,
        **card: Unpack[CardOptions],
    ) -> None:
        self._layout = Layout(gates or {}, supervisor, state_key)
        self._graph, self._config, self._context = graph, config or {}, context
        self._workflow, self._client, self._lease, self._card = workflow, client, lease, card
        if not workflow:
            raise ValueError("name a workflow, so that workers can find this graph's decisions")
        _check(graph, self._layout, self._config)

    def run(self, input: Any, thread_id: str) -> Result:
        """Runs a thread to its end, waiting for each decision. `None` carries on a thread."""
        return finish(self._run(input, thread_id, wait=True, blocking=True))

    async def arun(self, input: Any, thread_id: str) -> Result:
        return await self._run(input, thread_id, wait=True, blocking=False)

    def start(self, input: Any, thread_id: str) -> Result:
        """Runs a thread until it ends or has asked. `work` or `run(None, ...)` does the rest."""
        return finish(self._run(input, thread_id, wait=False, blocking=True))

    async def astart(self, input: Any, thread_id: str) -> Result:
        return await self._run(input, thread_id, wait=False, blocking=False)

    def work(self, stop: threading.Event | None = None) -> None:
        """Resumes any thread of this workflow as its decisions arrive, until `stop` is set."""
        finish(self._work(stop, blocking=True))

    async def awork(self, stop: threading.Event | None = None) -> None:
        await self._work(stop, blocking=False)

    async def _run(self, input: Any, thread_id: str, *, wait: bool, blocking: bool) -> Result:
        if isinstance(input, Command):
            raise TypeError("a Command would skip the gates; pass the graph's input, or None")
        if not isinstance(thread_id, str) or not thread_id:
            raise TypeError('thread_id is a string, such as "42"; pass a config to GatedGraph')
        async with connect(self._client, blocking=blocking) as client:
            return await self._session(client, thread_id).run(input, wait=wait)

    async def _work(self, stop: threading.Event | None, *, blocking: bool) -> None:
        async with connect(self._client, blocking=blocking) as client:

            async def handle(claim: Claim) -> None:
                await self._session(client, claim.pause.run_id).handle(claim)

            await serve(client, self._workflow, handle, self._lease, stop)

    def _session(self, client: AsyncClient, thread_id: str) -> Session:
        blocking = client.http.blocking
        thread = Thread(self._graph, thread_id, self._config, self._context, blocking=blocking)
        cards = Cards(client, thread_id, self._workflow, self._card, self._lease)
        return Session(thread, cards, self._layout)


def _check(graph: Graph, layout: Layout, config: RunnableConfig) -> None:
    if not isinstance(getattr(graph, "checkpointer", None), BaseCheckpointSaver):
        raise ValueError("compile the graph with a checkpointer: builder.compile(checkpointer=...)")
    if {"checkpoint_id", "thread_id"} & set(config.get("configurable", {})):
        # A resume pinned to a checkpoint forks the thread, and the approved node runs again.
        raise ValueError("leave thread_id and checkpoint_id out of config")
    if graph.interrupt_after_nodes:
        raise ValueError("interrupt_after gates nothing; name the next node in interrupt_before")
    for name, inner in graph.get_subgraphs(recurse=True):
        if any(getattr(inner, f"interrupt_{side}_nodes", ()) for side in ("before", "after")):
            raise ValueError(
                f"the subgraph {name!r} has breakpoints; inside a subgraph, use "
                "pausegate.langgraph.ask() or interrupt()"
            )
    for node, gate in layout.gates.items():
        if node not in graph.nodes or not is_gated(graph, node):
            raise ValueError(f"gates names {node!r}; add that node to interrupt_before")
        if gate.editable and (unknown := set(gate.args or ()) - set(graph.channels)):
            raise ValueError(f"the Gate of {node!r} edits {sorted(unknown)}, not in the state")
    if layout.supervisor is not None and layout.supervisor not in graph.nodes:
        raise ValueError(f"the graph has no node {layout.supervisor!r} to be its supervisor")
