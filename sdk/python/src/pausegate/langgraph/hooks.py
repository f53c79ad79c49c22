"""Every use of LangGraph's internals. Its public API has no way to do what the guard needs.

The wrappers are put in once, and do nothing in a run whose config does not carry a guard.

- `PregelLoop.tick` shows each step before it runs, also in a subgraph that a node calls.
- `run_with_retry` and `PregelRunner.commit` show each task's start and end.
- A task's scratchpad is where `interrupt()` looks for its answer.
- Those in `tool_hooks` show each tool call.
"""

import asyncio
import dataclasses
import functools
import inspect
import sys
import time
from collections.abc import AsyncIterator, Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from langchain_core.tools import BaseTool
from langgraph.channels import BinaryOperatorAggregate
from langgraph.errors import ParentCommand
from langgraph.prebuilt import ToolNode
from langgraph.pregel import _loop, _runner
from langgraph.pregel._io import map_output_values
from langgraph.types import interrupt

from .._approval import acting_on, current_pause
from .._values import digest, plain, same
from ..errors import CannotResume, PausegateError
from ..models import Pause
from . import tool_hooks
from .breakpoints import with_changes
from .gating import Task
from .guard import Guard
from .messages import is_stock_tool_node, waiting_calls
from .running import KEY, innermost, inside, scope_of
from .scope import Scope
from .unwinding import as_interrupt, is_unwinding, unwind

_POLL = 0.005
_INTERRUPT = inspect.unwrap(interrupt).__code__
_PARAMETERS = tuple(inspect.signature(interrupt).parameters)


def _wrap(original: Callable[..., Any], wrapper: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(original)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        return wrapper(original, *args, **kwargs)

    @functools.wraps(original)
    async def awrapped(*args: Any, **kwargs: Any) -> Any:
        return await wrapper(original, *args, **kwargs)

    chosen = awrapped if inspect.iscoroutinefunction(original) else wrapped
    setattr(chosen, KEY, True)
    return chosen


class _Step:
    """The current step of one of LangGraph's loops. From now on, its breakpoints are ours."""

    def __init__(self, loop: Any) -> None:
        self._loop, self.graph = loop, _graph_of(loop)
        self.gated, loop.interrupt_before = loop.interrupt_before, ()
        self.has_breakpoints_after = bool(loop.interrupt_after)
        self.is_saved = loop.checkpointer is not None
        if not self.is_saved:
            # With "sync" durability, LangGraph waits for a save even where it makes none.
            loop._put_checkpoint_fut = _NoSave()

    @property
    def tasks(self) -> list[Task]:
        tasks = sorted(self._loop.tasks.values(), key=lambda task: _order(task.path))
        return [
            Task(task.id, task.name, task.input, task.path[0] == "__pregel_push", bool(task.writes))
            for task in tasks
        ]

    def set_state(self, changes: Mapping[str, Any], *, exactly: bool) -> None:
        """As `Command(update=...)` would, which reaches no subgraph and cannot bypass a reducer."""
        channels, versions = self._loop.channels, self._loop.checkpoint["channel_versions"]
        for key, value in changes.items():
            if isinstance(channels.get(key), BinaryOperatorAggregate):
                channels[key] = channels[key].from_checkpoint(value)
            elif key in channels:
                channels[key].update([value])
            if exactly and not (key in channels and same(plain(channels[key].get()), plain(value))):
                raise CannotResume(f"the state cannot take an edit of {key!r}")
            if key in channels:
                latest = max(versions.values())
                versions[key] = self._loop.checkpointer_get_next_version(latest, None)
        if exactly and changes:
            # `invoke` returns the last values that were streamed, and the node may write none.
            self._loop._emit("values", map_output_values, self._loop.output_keys, True, channels)

    def set_input(self, task_id: str, changes: Mapping[str, Any]) -> None:
        task = self._loop.tasks[task_id]
        reads = self._loop.nodes[task.name].channels
        if isinstance(reads, list) and (own := {k: v for k, v in changes.items() if k in reads}):
            changed = with_changes(task.input, own)
            self._loop.tasks[task_id] = dataclasses.replace(task, input=changed, cache_key=None)


class _NoSave:
    def result(self) -> None:
        pass

    def __await__(self) -> Iterator[None]:
        return iter(())


def _order(path: tuple[Any, ...]) -> tuple[str, str]:
    return str(path[0]), f"{path[1]:09}" if isinstance(path[1], int) else str(path[1])


def _graph_of(loop: Any) -> Any:
    """A loop does not know its graph, but the `stream` method that drives it does."""
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        if frame.f_code.co_name in ("stream", "astream"):
            graph = frame.f_locals.get("self")
            if getattr(graph, "nodes", None) is loop.nodes:
                return graph
    raise PausegateError("no graph is seen to drive this loop")


def _tick(original: Callable[..., bool], loop: Any) -> bool:
    if not (found := scope_of(loop.config)):
        return original(loop)
    if not hasattr(loop, KEY):
        setattr(loop, KEY, _Step(loop))
    if has_tasks := original(loop):
        found[0].begin_step(found[1], getattr(loop, KEY))
    return has_tasks


class _Node:
    """A task's code, each attempt at which gets its answers from the guard."""

    def __init__(self, guard: Guard, scope: Scope, task: Any) -> None:
        self._guard, self._scope, self._task = guard, scope, task
        self._counters: dict[str, Callable[[], int]] = {}

    def invoke(self, node_input: Any, config: Any) -> Any:
        with self._attempt():
            return self._task.proc.invoke(node_input, config) if self._begin(config) else None

    async def ainvoke(self, node_input: Any, config: Any) -> Any:
        with self._attempt():
            may_run = self._begin(config)
            return await self._task.proc.ainvoke(node_input, config) if may_run else None

    async def astream(self, node_input: Any, config: Any) -> AsyncIterator[Any]:
        with self._attempt():
            if self._begin(config):
                async for chunk in self._task.proc.astream(node_input, config):
                    yield chunk

    @contextmanager
    def _attempt(self) -> Iterator[None]:
        try:
            with as_interrupt():
                yield
        except ParentCommand:
            self._guard.check_not_swallowed(self._scope)
            raise
        self._guard.check_not_swallowed(self._scope)
        self._guard.check_writes(self._scope, self._task.writes)

    def _begin(self, config: Any) -> bool:
        if (writes := self._guard.skip(self._scope)) is not None:
            self._task.writes.extend(writes)
            return False
        self._guard.park_if_waiting(self._scope)
        self._scope.seen.clear()
        self._scope.calls_made.clear()
        scratchpad = config["configurable"]["__pregel_scratchpad"]
        hooks = {"resume": _NoAnswers(), "interrupt_counter": int, "get_null_resume": self._answer}
        for name in ("subgraph_counter", "call_counter"):
            self._counters.setdefault(name, getattr(scratchpad, name))
            hooks[name] = functools.partial(self._count, name)
        for name, hook in hooks.items():
            object.__setattr__(scratchpad, name, hook)
        return True

    def _answer(self, _: bool = False) -> Any:
        # `interrupt()` asks for "the next answer" and does not say to what, so look at its frame.
        caller = sys._getframe(1)
        if caller.f_code is not _INTERRUPT or is_unwinding.get():
            return None
        names = caller.f_locals
        adapter = names.get("adapter")
        schema = adapter.json_schema() if adapter else names.get("response_schema")
        answer = self._guard.answer(innermost(self._scope), names["value"], schema)
        if answer is None:
            unwind({name: names[name] for name in _PARAMETERS})
        return answer

    def _count(self, name: str) -> int:
        """Numbers a subgraph or a task. LangGraph numbers them as they start, so tool calls that
        run side by side could resume each other's."""
        scope, task = innermost(self._scope), self._task
        node = self._scope.graph.nodes.get(task.name)
        if not scope.is_call or (node and _is_single_call(node.bound, task.input)):
            return self._counters[name]()
        scope.counters[name] += 1
        return int(digest(scope.id, scope.counters[name])[:12], 16)


def _is_single_call(runnable: Any, node_input: Any) -> bool:
    return is_stock_tool_node(runnable) and len(waiting_calls(runnable, node_input)) == 1


class _NoAnswers(list[Any]):
    """LangGraph would give saved answers out again by their order, whatever is asked."""

    def append(self, _: Any) -> None:
        pass


def _begin_task(guard: Guard, caller: Scope, task: Any) -> tuple[Scope, Any]:
    scope = guard.begin_task(caller, task.id, task.name, task.input)
    task.config["configurable"][KEY] = (guard, scope)
    return scope, dataclasses.replace(task, proc=_Node(guard, scope, task))


@contextmanager
def _running(guard: Guard, scope: Scope) -> Iterator[None]:
    calls = {given.call["id"]: given.pause for given in scope.given if given.call}
    own = {} if scope.is_tool_node else calls
    with inside(scope), acting_on(_pause_of(guard, scope) if len(calls) < 2 else None, own):
        yield


def _pause_of(guard: Guard, scope: Scope) -> Pause | None:
    if scope.given:
        return scope.given[0].pause
    if scope.parent is not guard.root:
        return current_pause()
    # Each node after a hold may read its payload, and none may share another's idempotency key.
    return guard.hold and dataclasses.replace(guard.hold, id=f"{guard.hold.id}-{scope.id}")


def _run_task(original: Callable[..., Any], task: Any, *args: Any, **kwargs: Any) -> Any:
    if not (found := scope_of(task.config)):
        return original(task, *args, **kwargs)
    guard = found[0]
    guard.check_for_hold(task.id)
    scope, task = _begin_task(*found, task)
    try:
        with _running(guard, scope):
            result = original(task, *args, **kwargs)
    except Exception as error:
        guard.end(scope, error)
        while guard.is_busy_around(scope):
            time.sleep(_POLL)
        raise
    guard.end(scope, None)
    return result


async def _arun_task(original: Callable[..., Any], task: Any, *args: Any, **kwargs: Any) -> Any:
    if not (found := scope_of(task.config)):
        return await original(task, *args, **kwargs)
    guard = found[0]
    await guard.acheck_for_hold(task.id)
    scope, task = _begin_task(*found, task)
    try:
        with _running(guard, scope):
            result = await original(task, *args, **kwargs)
    except asyncio.CancelledError as error:
        guard.end(scope, error)
        raise
    except Exception as error:
        guard.end(scope, error)
        while guard.is_busy_around(scope):  # noqa: ASYNC110 (other threads end the wait)
            await asyncio.sleep(_POLL)
        raise
    guard.end(scope, None)
    return result


def _commit(original: Callable[..., None], runner: Any, task: Any, *args: Any) -> None:
    try:
        original(runner, task, *args)
    finally:
        _, scope = (task.config or {}).get("configurable", {}).get(KEY, (None, None))
        if scope and scope.id == task.id:
            scope.is_committed = True


PLACES: list[tuple[Any, str, Callable[..., Any]]] = [
    (_loop.PregelLoop, "tick", _tick),
    (_runner, "run_with_retry", _run_task),
    (_runner, "arun_with_retry", _arun_task),
    (_runner.PregelRunner, "commit", _commit),
    (ToolNode, "_run_one", tool_hooks.run_call),
    (ToolNode, "_arun_one", tool_hooks.arun_call),
    (ToolNode, "_combine_tool_outputs", tool_hooks.combine),
    (BaseTool, "run", tool_hooks.run_tool),
    (BaseTool, "arun", tool_hooks.arun_tool),
]


def install() -> None:
    """Puts the wrappers in. `self_check` then shows that they hold."""
    for owner, name, wrapper in PLACES:
        if not hasattr(getattr(owner, name), KEY):
            setattr(owner, name, _wrap(getattr(owner, name), wrapper))
