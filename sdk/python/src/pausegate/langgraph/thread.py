"""One thread of a graph: the only code that calls LangGraph's sync or async methods."""

import uuid
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, cast

from langchain_core.runnables import RunnableConfig
from langgraph.channels import BinaryOperatorAggregate
from langgraph.checkpoint.base import BaseCheckpointSaver, empty_checkpoint
from langgraph.constants import END
from langgraph.pregel import Pregel
from langgraph.types import Command, Overwrite, StateSnapshot

from .. import _identity
from .._identity import IDENTITY, Digests
from ..errors import CannotResume
from .guard import Guard
from .journal import Journal, pack, unpack
from .running import KEY, inside
from .settings import Settings

Graph = Pregel[Any, Any, Any, Any]

_JOURNAL = "__pausegate__"
_DEEPEST_DEFERRAL = 10


@dataclass(frozen=True)
class Output:
    """The options of `graph.stream`, and where its chunks go."""

    options: Mapping[str, Any]
    send: Callable[[Any], None]


SILENT = Output({"stream_mode": "updates"}, lambda _: None)


class Thread:
    def __init__(
        self, graph: Graph, thread_id: str, config: RunnableConfig, context: Any, *, blocking: bool
    ) -> None:
        self.graph, self.id = graph, thread_id
        self._base, self._blocking = config, blocking
        self._settings = Settings(thread_id, config.get("configurable", {}), context)
        self._identity: dict[str, Any] = {}
        assert isinstance(graph.checkpointer, BaseCheckpointSaver)
        self._saver: BaseCheckpointSaver[Any] = graph.checkpointer

    def _config(self, **more: Any) -> RunnableConfig:
        configurable = {**self._settings.configurable, "thread_id": self.id, **more}
        return {**self._base, "configurable": configurable}

    async def _call(self, owner: Any, method: str, *args: Any, **kwargs: Any) -> Any:
        if self._blocking:
            return getattr(owner, method)(*args, **kwargs)
        return await getattr(owner, f"a{method}")(*args, **kwargs)

    async def look(self) -> StateSnapshot:
        state: StateSnapshot = await self._call(self.graph, "get_state", self._config())
        return state

    def pack(self, value: Any) -> str:
        return pack(self._saver.serde, value)

    def unpack(self, text: str) -> Any:
        return unpack(self._saver.serde, text)

    def _note_config(self, note: str) -> RunnableConfig:
        # A namespace of its own, as a subgraph has: it is deleted and expires with the thread.
        return {"configurable": {"thread_id": self.id, "checkpoint_ns": note}}

    async def read_journal(self) -> Journal | None:
        text = await self.read_note(_JOURNAL)
        return Journal.load(text) if text else None

    async def write_journal(self, journal: Journal) -> None:
        await self.write_note(_JOURNAL, journal.dump())

    async def read_note(self, note: str) -> str | None:
        saved = await self._call(self._saver, "get_tuple", self._note_config(note))
        packed = saved and saved.checkpoint["channel_values"].get("journal")
        return str(self.unpack(packed)) if packed else None

    async def write_note(self, note: str, text: str) -> None:
        config, entry = self._note_config(note), empty_checkpoint()
        last = await self._call(self._saver, "get_tuple", config)
        if last and last.checkpoint["id"] >= entry["id"]:
            # Ids follow the clock, and the last writer's may be ahead of this one.
            entry["id"] = str(uuid.UUID(int=uuid.UUID(last.checkpoint["id"]).int + 1))
        previous = last.checkpoint["channel_versions"].get("journal") if last else None
        versions = {"journal": self._saver.get_next_version(previous, None)}
        entry["channel_values"] = {"journal": self.pack(text)}
        entry["channel_versions"] = versions
        metadata = {"source": "update", "step": 0, "parents": {}}
        await self._call(self._saver, "put", config, entry, metadata, versions)

    def settings(self) -> str:
        return self.pack(self._settings.dump())

    def supply(self, own: Mapping[str, Any]) -> None:
        """Takes on what `for_run` gave for this thread."""
        config = own.get("config") or {}
        check_config(config)
        configurable = {**self._base.get("configurable", {}), **config.get("configurable", {})}
        self._base = cast(RunnableConfig, {**self._base, **config, "configurable": configurable})
        self._settings = Settings(self.id, configurable, own.get("context", self._settings.context))
        self._identity = {IDENTITY: own[IDENTITY]} if IDENTITY in own else {}

    def digests(self, earlier: Digests | None = None) -> Digests:
        return _identity.note(self.id, self._settings.by_name | self._identity, earlier)

    def check(self, digests: Digests | None) -> None:
        _identity.check(self.id, self._settings.by_name | self._identity, digests)

    def restore(self, settings: str) -> None:
        """Takes on the config and context that the thread was started with, or refuses."""
        self._settings = self._settings.as_started(self.unpack(settings), self.graph.context_schema)

    async def run(self, graph_input: Any, guard: Guard, output: Output = SILENT) -> None:
        """Runs until the graph ends, or the guard stops it."""
        stream: Any = (self.graph.stream if self._blocking else self.graph.astream)(
            graph_input,
            self._config(**{KEY: (guard, guard.root)}),
            context=self._settings.context,
            durability="sync",  # So that a crash repeats one step at most.
            **output.options,
        )
        with inside(None):
            if self._blocking:
                for chunk in stream:
                    output.send(chunk)
            else:
                async for chunk in stream:
                    output.send(chunk)

    async def drop_tasks(self) -> StateSnapshot:
        """Ends the thread without running the nodes that wait."""
        for _ in range(_DEEPEST_DEFERRAL):
            # Ending a step wakes deferred nodes, which must not run either.
            await self._end_step()
            state = await self.look()
            if not state.tasks:
                return state
        raise CannotResume(f"thread {self.id!r} still has nodes to run after being stopped")

    async def update(self, changes: Mapping[str, Any], goto: str | None, idle: Guard) -> None:
        """Writes to a thread that has ended, and schedules `goto`. `idle` lets no node run."""
        if changes or goto:
            update = list(changes.items()) or None
            await self.run(Command(update=update, goto=goto or ()), idle)
            # Until they are part of a checkpoint, `get_state` does not show the scheduled node.
            await self._end_step()

    async def _end_step(self) -> None:
        await self._call(self.graph, "update_state", self._config(), None, as_node=END)

    def setting(self, state: StateSnapshot, key: str, value: Any) -> dict[str, Any]:
        """An update that sets `key`, if the graph has a place for it."""
        channel = self.graph.channels.get(key)
        # Only if it differs: an attempt that crashed may have written it, and twice is an error.
        if channel is None or self.values(state).get(key) == value:
            return {}
        has_reducer = isinstance(channel, BinaryOperatorAggregate)
        return {key: Overwrite(value) if has_reducer else value}

    def values(self, state: StateSnapshot) -> Mapping[str, Any]:
        """The state by channel, also where the whole state is one value."""
        names = self.graph.stream_channels_asis
        return {names: state.values} if isinstance(names, str) else dict(state.values)

    def output(self, state: StateSnapshot) -> Any:
        """The part of the state that `invoke` would return."""
        names = self.graph.output_channels
        if isinstance(names, str):
            return self.values(state).get(names, state.values)
        return {key: value for key, value in self.values(state).items() if key in names}


def check_config(config: Mapping[str, Any]) -> None:
    if {"checkpoint_id", "thread_id"} & set(config.get("configurable", {})):
        # A resume pinned to a checkpoint forks the thread, and the approved node runs again.
        raise ValueError("leave thread_id and checkpoint_id out of config")


def checkpoint_of(state: StateSnapshot) -> str | None:
    """None if the thread does not exist."""
    return str(state.config["configurable"]["checkpoint_id"]) if state.created_at else None


def was_stopped(state: StateSnapshot) -> bool:
    """Whether the thread was ended from outside, and not by reaching its end."""
    return not state.tasks and (state.metadata or {}).get("source") == "update"
