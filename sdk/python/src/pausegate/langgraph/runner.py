"""`GatedGraph`: the entry points, and the checks that can be made before anything runs."""

import threading
from collections.abc import AsyncGenerator, Callable, Generator, Mapping, Sequence
from typing import Any, NamedTuple

from langchain_core.runnables import RunnableConfig
from langgraph.checkpoint.base import BaseCheckpointSaver
from langgraph.types import Command
from typing_extensions import Unpack

from .. import _terms
from .._identity import ForRun
from .._questions import Cards
from .._runtime import finish
from .._serving import Place, serve
from ..blocking import AnyClient, connect
from ..client import LEASE, AsyncClient
from ..models import CardOptions, Claim
from .breakpoints import is_gated
from .question import Edit, Gate, Layout, Question, Reply
from .self_check import install_hooks
from .session import Result, Session
from .streaming import Feed, aread, read
from .thread import SILENT, Graph, Thread, check_config

OnFinish = Callable[[str, Result], Any]


class _Call(NamedTuple):
    input: Any
    thread_id: str
    wait: bool
    replace: bool
    terms: CardOptions


class GatedGraph:
    """Runs a compiled graph, and turns each of its stops into a request for a person.

    A thread's id is its run's id. `workflow` names this graph to routes and to workers. `gates`
    words the cards of nodes in `interrupt_before`. An escalation goes to the `supervisor` node.
    The decision is written to `state_key` if the state has it. `reply(value, answer)` gives the
    resume value of a plain `interrupt(value)`, for refusals too, unless `interrupts` makes that of
    a node or a tool an edit or a question. A thread keeps the `config`, `context` and `card` terms
    that it was started with. `for_run(run)` gives each its own `{"config": ..., "context": ...}`.
    """

    def __init__(
        self,
        graph: Graph,
        workflow: str,
        *,
        gates: Mapping[str, Gate] | None = None,
        interrupts: Mapping[str, Edit | Question] | None = None,
        supervisor: str | None = None,
        state_key: str = "approval",
        reply: Reply | None = None,
        config: RunnableConfig | None = None,
        context: Any = None,
        for_run: ForRun | None = None,
        client: AnyClient | None = None,
        lease: float = LEASE,
        **card: Unpack[CardOptions],
    ) -> None:
        self._layout = Layout(gates or {}, interrupts or {}, supervisor, state_key, reply)
        self._for_run = for_run
        self._graph, self._config, self._context = graph, config or {}, context
        self._workflow, self._client, self._lease, self._card = workflow, client, lease, card
        if not workflow:
            raise ValueError("name a workflow, so that workers can find this graph's decisions")
        _check(graph, self._layout, self._config)
        install_hooks()

    def run(
        self, input: Any, thread_id: str, *, replace: bool = False, **terms: Unpack[CardOptions]
    ) -> Result:
        """Runs a thread to its end, waiting for each decision. `None` carries on a thread.

        Every card of the turn has `terms`. With `replace`, the input drops a turn that waits.
        """
        return finish(self._run(self._call(input, thread_id, True, replace, terms), blocking=True))

    async def arun(
        self, input: Any, thread_id: str, *, replace: bool = False, **terms: Unpack[CardOptions]
    ) -> Result:
        return await self._run(self._call(input, thread_id, True, replace, terms), blocking=False)

    def start(
        self, input: Any, thread_id: str, *, replace: bool = False, **terms: Unpack[CardOptions]
    ) -> Result:
        """Runs a thread until it ends or has asked. `work` or `run(None, ...)` does the rest."""
        return finish(self._run(self._call(input, thread_id, False, replace, terms), blocking=True))

    async def astart(
        self, input: Any, thread_id: str, *, replace: bool = False, **terms: Unpack[CardOptions]
    ) -> Result:
        return await self._run(self._call(input, thread_id, False, replace, terms), blocking=False)

    def stream(
        self,
        input: Any,
        thread_id: str,
        *,
        stream_mode: str | Sequence[str] | None = None,
        subgraphs: bool = False,
        version: str = "v1",
        wait: bool = True,
        replace: bool = False,
        **terms: Unpack[CardOptions],
    ) -> Generator[Any, None, None]:
        """`run`, or without `wait` `start`, with `graph.stream`'s chunks and card events."""
        call = self._call(input, thread_id, wait, replace, terms)
        feed = Feed(stream_mode or self._graph.stream_mode, subgraphs, version)
        return read(feed, lambda: self._run(call, feed, blocking=True))

    def astream(
        self,
        input: Any,
        thread_id: str,
        *,
        stream_mode: str | Sequence[str] | None = None,
        subgraphs: bool = False,
        version: str = "v1",
        wait: bool = True,
        replace: bool = False,
        **terms: Unpack[CardOptions],
    ) -> AsyncGenerator[Any, None]:
        call = self._call(input, thread_id, wait, replace, terms)
        feed = Feed(stream_mode or self._graph.stream_mode, subgraphs, version)
        return aread(feed, lambda: self._run(call, feed, blocking=False))

    def work(
        self,
        stop: threading.Event | None = None,
        *,
        concurrency: int = 1,
        on_finish: OnFinish | None = None,
    ) -> None:
        """Resumes this workflow's threads as their decisions arrive, until `stop` is set.

        Up to `concurrency` threads run at once. `on_finish` gets each that ends, with its result.
        """
        finish(self._work(stop, concurrency, on_finish, blocking=True))

    async def awork(
        self,
        stop: threading.Event | None = None,
        *,
        concurrency: int = 1,
        on_finish: OnFinish | None = None,
    ) -> None:
        await self._work(stop, concurrency, on_finish, blocking=False)

    def _call(
        self, input: Any, thread_id: str, wait: bool, replace: bool, terms: CardOptions
    ) -> _Call:
        if isinstance(input, Command):
            raise TypeError("a Command would skip the gates; pass the graph's input, or None")
        if not isinstance(thread_id, str) or not thread_id:
            raise TypeError('thread_id is a string, such as "42"; pass a config to GatedGraph')
        return _Call(input, thread_id, wait, replace, _terms.for_new_run(self._card, terms))

    async def _run(self, call: _Call, feed: Feed | None = None, *, blocking: bool) -> Result:
        async with connect(self._client, blocking=blocking) as client:
            session = self._session(client, call.thread_id, call.terms, feed)
            return await session.run(call.input, wait=call.wait, replace=call.replace)

    async def _work(
        self,
        stop: threading.Event | None,
        concurrency: int,
        on_finish: OnFinish | None,
        *,
        blocking: bool,
    ) -> None:
        async with connect(self._client, blocking=blocking) as client:

            async def handle(claim: Claim, place: Place) -> tuple[Result] | None:
                session = self._session(client, claim.pause.run_id, self._card)
                result = await session.work(claim, place)
                return (result,) if result else None

            await serve(client, self._workflow, handle, on_finish, self._lease, stop, concurrency)

    def _session(
        self, client: AsyncClient, thread_id: str, terms: CardOptions, feed: Feed | None = None
    ) -> Session:
        blocking = client.http.blocking
        thread = Thread(self._graph, thread_id, self._config, self._context, blocking=blocking)
        cards = Cards(client, thread_id, self._workflow, terms, self._lease)
        if feed:
            cards.watcher, cards.stop = feed.watch, feed.stop
        return Session(thread, cards, self._layout, feed.output if feed else SILENT, self._for_run)


def _check(graph: Graph, layout: Layout, config: RunnableConfig) -> None:
    if not isinstance(getattr(graph, "checkpointer", None), BaseCheckpointSaver):
        raise ValueError("compile the graph with a checkpointer: builder.compile(checkpointer=...)")
    check_config(config)
    if not all(isinstance(kind, Edit | Question) for kind in layout.interrupts.values()):
        raise TypeError('each of interrupts is an Edit or a Question: {"review": Edit("draft")}')
    graphs: dict[str, Any] = {"": graph}
    graphs |= {name.replace("|", "/"): inner for name, inner in graph.get_subgraphs(recurse=True)}
    if any(getattr(one, "interrupt_after_nodes", ()) for one in graphs.values()):
        raise ValueError("interrupt_after gates nothing; name the next node in interrupt_before")
    for name, gate in layout.gates.items():
        path, _, node = ("", "", name) if name in graph.nodes else name.rpartition("/")
        owner = graphs.get(path)
        if owner is None and path.partition("/")[0] in graph.nodes:
            continue  # A subgraph that the node calls at run time cannot be seen from here.
        if not (owner and node in owner.nodes and is_gated(owner.interrupt_before_nodes, node)):
            raise ValueError(f"gates names {name!r}; add that node to interrupt_before")
        if gate.editable and (unknown := set(gate.args or ()) - set(owner.channels)):
            raise ValueError(f"the Gate of {name!r} edits {sorted(unknown)}, not in the state")
    if layout.supervisor is not None and layout.supervisor not in graph.nodes:
        raise ValueError(f"the graph has no node {layout.supervisor!r} to be its supervisor")
