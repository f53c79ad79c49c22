"""`@gate` inside an agent framework: how its model hears a refusal, and whether it still waits.

A refusal stays an exception, so that a tool's own code never goes on as if the action had run. The
frameworks are looked up among the loaded modules, since none can be calling unless it was imported.
"""

import asyncio
import functools
import inspect
import itertools
import sys
from collections.abc import Callable, Iterator, Sequence
from types import FrameType
from typing import Any

from .models import NotApproved, Pause, in_words, refusal

ADK, CREWAI = "google.adk.", "crewai."


def direct_caller(function: Callable[..., Any], args: Sequence[Any]) -> str | None:
    """The framework that calls a gated function as the whole tool, if it takes errors badly.

    An error ends a run in ADK, and CrewAI calls the tool again. No code of the author's stands
    between such a caller and the gate, so the refusal can be the tool's result.
    """
    crew_tool = _loaded("crewai.tools", "BaseTool")
    is_method = getattr(function, "__name__", None) in ("_run", "_arun")
    if crew_tool and is_method and args and isinstance(args[0], crew_tool):
        return CREWAI
    frames = itertools.dropwhile(lambda frame: _module(frame).startswith("pausegate."), _stack())
    caller = next(frames, None)
    if caller and _module(caller).startswith("asyncio."):
        # The gate is a whole task. That task has a caller only if it is the one of `asyncio.run`.
        task = asyncio.current_task() if is_on_a_loop() else None
        runs = (frame for frame in frames if frame.f_code is asyncio.run.__code__)
        run = next(runs, None)
        caller = run.f_back if run and task and run.f_locals["main"] is task.get_coro() else None
    return next((name for name in (ADK, CREWAI) if _module(caller).startswith(name)), None)


def is_on_a_loop() -> bool:
    try:
        return asyncio.get_running_loop() is not None
    except RuntimeError:
        return False


def watch_awaiter() -> Callable[[], bool] | None:
    """In a thread that async code awaits, a test of whether that code has been cancelled.

    Frameworks run sync tools that way, and nothing tells the thread that its run was aborted. The
    only trace is the awaited future, which the thread's first frames hold.
    """
    for frame in _stack():
        held: list[Any] = []
        if frame.f_code.co_name != "run":
            continue
        if _module(frame) == "concurrent.futures.thread":
            callbacks = getattr(frame.f_locals["self"].future, "_done_callbacks", ())
            functions = filter(inspect.isfunction, callbacks)
            held = [cell.cell_contents for one in functions for cell in one.__closure__ or ()]
        elif _module(frame).startswith("anyio."):
            held = [frame.f_locals.get("future")]
        if future := next(filter(asyncio.isfuture, held), None):
            return future.cancelled
    return None


def _stack() -> Iterator[FrameType]:
    frame = inspect.currentframe()
    frame = frame and frame.f_back
    while frame:
        yield frame
        frame = frame.f_back


def _module(frame: FrameType | None) -> str:
    return str(frame.f_globals.get("__name__")) if frame else ""


def refusal_for_tools(pause: Pause) -> NotApproved:
    _teach_openai_agents()
    error = refusal(pause)
    if not (bases := _errors_that_reach_the_model()):
        return error
    kind: type = type(error)
    return _combined(kind, *bases)(pause)


def _loaded(module: str, name: str) -> Any:
    return getattr(sys.modules.get(module), name, None)


def _errors_that_reach_the_model() -> list[type]:
    kinds = []
    config = _loaded("langchain_core.runnables.config", "var_child_runnable_config")
    if config and config.get():
        # The one error that a ToolNode passes on by default.
        kinds.append(_loaded("langgraph.prebuilt.tool_node", "ToolInvocationError"))
    run = _loaded("pydantic_ai._run_context", "get_current_run_context")
    if run and run():
        kinds.append(_loaded("pydantic_ai.exceptions", "ToolFailed"))
    return list(filter(None, kinds))


@functools.cache
def _combined(kind: type[NotApproved], *bases: type) -> type[NotApproved]:
    def __init__(self: Any, pause: Pause) -> None:
        self.pause, self.message = pause, in_words(pause)
        self.args = (self.message,)

    members = {
        "__init__": __init__,
        "__module__": kind.__module__,
        "__reduce__": lambda self: (kind, (self.pause,)),
    }
    return type(kind.__name__, (kind, *bases), members)


def _teach_openai_agents() -> None:
    """Its default handler hides the text of every error from the model, and has no exception."""
    default = _loaded("agents.tool", "default_tool_error_function")
    if default is None or hasattr(default, "__wrapped__"):
        return

    @functools.wraps(default)
    def handler(context: Any, error: Exception) -> Any:
        return in_words(error.pause) if isinstance(error, NotApproved) else default(context, error)

    vars(sys.modules["agents.tool"])["default_tool_error_function"] = handler
