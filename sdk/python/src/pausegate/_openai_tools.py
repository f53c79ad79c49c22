"""The one use of the OpenAI Agents SDK's internals: the check around an approved tool's body.

Its hooks cannot serve. They run in other tasks than the tool, and get a tool's error, a timeout
and a result alike as text. The wrappers do nothing outside a run that a `GatedAgent` resumes.
"""

import copy
import functools
import json
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, cast

from agents import ToolApprovalItem, function_tool
from agents.run_internal import tool_execution

from ._approval import Approval, NotRun, acting_on
from ._defaults import with_defaults, with_shown
from ._values import same
from .errors import PausegateError

_INVOKE = "_invoke_function_tool_with_metadata"
_BODY = "_invoke_tool_impl"

_Body = Callable[[Any, str], Awaitable[Any]]


class Approved(NamedTuple):
    call: ToolApprovalItem
    approval: Approval


_watched: ContextVar[Sequence[Approved] | None] = ContextVar("pausegate_watched", default=None)
_call: ContextVar[tuple[Approval, Any] | None] = ContextVar("pausegate_call", default=None)


@contextmanager
def watching(calls: Sequence[Approved]) -> Iterator[None]:
    outer = _watched.set(calls)
    try:
        yield
    finally:
        _watched.reset(outer)


@functools.cache
def install() -> None:
    sample = function_tool(lambda: None, name_override="sample").on_invoke_tool
    if not (hasattr(tool_execution, _INVOKE) and hasattr(sample, _BODY)):
        raise PausegateError("this version of the Agents SDK cannot be gated; upgrade pausegate")
    invoke, handler = getattr(tool_execution, _INVOKE), cast(Any, type(sample))
    setattr(tool_execution, _INVOKE, functools.partial(_invoke, invoke))
    handler.__call__ = _with_check(handler.__call__)


async def _invoke(original: Any, *, function_tool: Any, context: Any, arguments: str) -> Any:
    """A whole call, outside its timeout and any wrapper that the author has put around it."""
    if (watched := _watched.get()) is None:
        return await original(function_tool=function_tool, context=context, arguments=arguments)
    tool = function_tool
    approval = _approval_of(watched, context.tool_call_id, tool.name, arguments)
    from_outside = None
    if approval and not hasattr(tool.on_invoke_tool, _BODY):
        # A hand-written `on_invoke_tool` is the body, unless it turns out to wrap a function tool.
        tool, from_outside = copy.copy(tool), Approval(approval.pause)
        tool.on_invoke_tool = _checked(tool.on_invoke_tool, tool, from_outside)
    outer = _call.set((approval, tool) if approval else None)
    try:
        # An approved tool may be an agent, whose own calls that approval does not cover.
        with acting_on(None):
            return await original(function_tool=tool, context=context, arguments=arguments)
    finally:
        _call.reset(outer)
        if approval and from_outside and not approval.was_reached:
            approval.report, approval.was_reached = from_outside.report, True


def _with_check(original: Callable[..., Awaitable[Any]]) -> Callable[..., Awaitable[Any]]:
    """A function tool's error handler, with the check between it and the function."""

    @functools.wraps(original)
    async def call(handler: Any, ctx: Any, input: str) -> Any:
        if (found := _call.get()) and found[1].name == handler._function_tool.name:
            handler = copy.copy(handler)
            setattr(handler, _BODY, _checked(getattr(handler, _BODY), found[1], found[0]))
        return await original(handler, ctx, input)

    return call


def _approval_of(watched: Sequence[Approved], id: str, tool: str, args: str) -> Approval | None:
    # Agents that run side by side may give their calls the same id.
    found = [one for one in watched if (one.call.call_id, one.call.name) == (id, tool)]
    found.sort(key=lambda one: (one.call.arguments != args, one.approval.was_reached))
    return found[0].approval if found else None


def _checked(body: _Body, tool: Any, approval: Approval) -> _Body:
    schema = tool.params_json_schema

    @functools.wraps(body)
    async def checked(context: Any, arguments: str) -> Any:
        given = parsed(arguments)
        args = with_shown(given, schema, approval.args)
        if not same(args, given):
            arguments, context._function_tool_arguments = json.dumps(args), None
        try:
            with approval.calling(
                with_defaults(args, schema), with_defaults(approval.args, schema)
            ):
                return await body(context, arguments)
        except NotRun as refusal:
            return str(refusal)

    return checked


def parsed(arguments: str) -> Any:
    """Text that is not plain JSON stays text, so that nothing the tool reads is hidden."""
    try:
        return json.loads(arguments, object_pairs_hook=_without_repeats, parse_constant=_refuse)
    except (TypeError, ValueError):
        return arguments


def _without_repeats(members: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(unique := dict(members)) != len(members):
        raise ValueError("a key is repeated")
    return unique


def _refuse(constant: str) -> None:
    raise ValueError(f"{constant} is not JSON")
