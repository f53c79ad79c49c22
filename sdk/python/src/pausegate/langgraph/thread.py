"""One thread of a graph: the only code that calls LangGraph's sync or async methods."""

from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any

from langchain_core.runnables import RunnableConfig
from langgraph.channels import BinaryOperatorAggregate
from langgraph.constants import END
from langgraph.errors import GraphDrained
from langgraph.pregel import Pregel
from langgraph.runtime import RunControl
from langgraph.types import Command, Interrupt, Overwrite, StateSnapshot

from .._runtime import as_async
from ..errors import CannotResume

Graph = Pregel[Any, Any, Any, Any]

_SENDS = "__pregel_tasks"
_DEEPEST_DEFERRAL = 10


class Thread:
    def __init__(
        self, graph: Graph, thread_id: str, config: RunnableConfig, context: Any, *, blocking: bool
    ) -> None:
        self.graph, self.id = graph, thread_id
        self._context, self._blocking = context, blocking
        configurable = {**config.get("configurable", {}), "thread_id": thread_id}
        self._config: RunnableConfig = {**config, "configurable": configurable}

    async def _call(self, owner: Any, method: str, *args: Any, **kwargs: Any) -> Any:
        if self._blocking:
            return getattr(owner, method)(*args, **kwargs)
        return await getattr(owner, f"a{method}")(*args, **kwargs)

    async def look(self) -> StateSnapshot:
        state: StateSnapshot = await self._call(
            self.graph, "get_state", self._config, subgraphs=True
        )
        return state

    async def sends(self, state: StateSnapshot) -> list[Any]:
        """The `Send`s behind this step's tasks, whose input is not the graph's state."""
        saved = await self._call(self.graph.checkpointer, "get_tuple", state.config)
        return list(saved.checkpoint["channel_values"].get(_SENDS, ()))

    async def run(
        self, graph_input: Any, before: StateSnapshot, should_stop: Callable[[], Awaitable[bool]]
    ) -> bool:
        """Runs until the graph stops, or `should_stop` between two steps. True for the latter."""
        control = RunControl()
        finished = {task.id for task in before.tasks if task.result is not None}
        running: set[str] = set()
        # With "custom", LangGraph yields a step's last event before it begins the next step.
        # "sync" durability means that a crash repeats one step at most.
        stream = (self.graph.stream if self._blocking else self.graph.astream)(
            graph_input,
            self._config,
            context=self._context,
            stream_mode=["tasks", "custom"],
            durability="sync",
            control=control,
        )
        events: AsyncIterator[Any] = as_async(stream) if isinstance(stream, Iterator) else stream
        try:
            async for mode, task in events:
                if mode != "tasks":
                    continue
                if "input" in task:
                    running |= {task["id"]} - finished
                    continue
                running.discard(task["id"])
                if not running and await should_stop():
                    control.request_drain()
        except GraphDrained:
            return True
        return False

    async def store(self, graph_input: Any) -> None:
        """Saves an input or a command without running any node."""
        control = RunControl()
        control.request_drain()
        with suppress(GraphDrained):
            await self._call(self.graph, "invoke", graph_input, self._config, control=control)

    async def stop(self, update: Mapping[str, Any] | None = None, goto: str | None = None) -> None:
        """Drops every waiting node unrun, then applies `update` and schedules `goto`."""
        for _ in range(_DEEPEST_DEFERRAL):
            # Ending a step wakes deferred nodes, which must not run either.
            await self._end_step()
            state = await self.look()
            if not state.next:
                break
        else:
            raise CannotResume(f"thread {self.id!r} still has nodes to run after being stopped")
        changes = self.changes(state, update or {})
        if changes or goto:
            await self.store(Command(update=changes or None, goto=goto or ()))
            # Until they are part of a checkpoint, `get_state` does not show the scheduled node.
            await self._end_step()

    async def _end_step(self) -> None:
        await self._call(self.graph, "update_state", self._config, None, as_node=END)

    async def forget_answers(self) -> None:
        """Begins the current step afresh. LangGraph would otherwise reuse its first answers."""
        await self._call(self.graph, "update_state", self._config, None, as_node="__copy__")

    def changes(self, state: StateSnapshot, wanted: Mapping[str, Any]) -> dict[str, Any]:
        """An update that sets those of `wanted` that the graph has a place for."""
        # Only what differs: an attempt that crashed may have written it, and twice is an error.
        values = state.values if isinstance(state.values, Mapping) else {}
        return {
            key: Overwrite(value) if isinstance(channel, BinaryOperatorAggregate) else value
            for key, value in wanted.items()
            if (channel := self.graph.channels.get(key)) is not None and values.get(key) != value
        }


def exists(state: StateSnapshot) -> bool:
    return state.created_at is not None


def was_stopped(state: StateSnapshot) -> bool:
    """Whether the thread was ended from outside, and not by reaching its end."""
    return not state.next and (state.metadata or {}).get("source") == "update"


def open_interrupts(state: StateSnapshot) -> Iterator[tuple[str, Interrupt]]:
    """Each unanswered interrupt with its node's name."""
    for task in state.tasks:
        if task.result is not None:
            continue
        if isinstance(task.state, StateSnapshot) and task.state.next:
            # The parent goes on listing an interrupt after its subgraph has moved past it.
            yield from open_interrupts(task.state)
        else:
            yield from ((task.name, interrupt) for interrupt in task.interrupts)
