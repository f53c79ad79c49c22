"""The wrappers around tool calls. `hooks.install` puts them in.

`ToolNode._run_one` is a whole call, with its middleware. `BaseTool.run` is inside all of that, so
it is where a call is compared with its card, and where its outcome is seen.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any

from langchain_core.messages import ToolMessage
from langchain_core.tools import BaseTool, ToolException
from langgraph.errors import GraphBubbleUp, GraphInterrupt, ParentCommand

from .._approval import Approval, NotRun, acting_on, alike
from .._defaults import with_defaults, with_shown
from .._reports import PASSED_ON
from .._values import plain
from .guard import Guard
from .messages import Call, is_stock_tool_node, schema_of
from .running import current_scope, inside, scope_of
from .scope import Scope
from .unwinding import as_interrupt

_in_body: ContextVar[Scope | None] = ContextVar("pausegate_tool_body", default=None)


@contextmanager
def _calling(guard: Guard, caller: Scope, node: Any, call: Call, state: Any) -> Iterator[Scope]:
    scope = guard.begin_call(caller, call, state)
    tool = node.tools_by_name.get(call["name"])
    scope.is_watched = tool is None or _passes_the_hook(type(tool))
    try:
        with inside(scope), acting_on(None), as_interrupt():
            guard.park_if_waiting(scope)
            yield scope
    except BaseException as error:
        guard.end(scope, error)
        raise


def _passes_the_hook(kind: type) -> bool:
    methods = (getattr(kind, name) for name in ("invoke", "ainvoke", "run", "arun"))
    return all(method.__module__.startswith("langchain_core.") for method in methods)


def run_call(original: Callable[..., Any], node: Any, call: Call, kind: str, runtime: Any) -> Any:
    if not (found := scope_of(runtime.config)):
        return original(node, call, kind, runtime)
    try:
        with _calling(*found, node, call, runtime.state) as scope:
            if (result := found[0].known_result(scope, call)) is None:
                result = original(node, call, kind, runtime)
            return found[0].end_call(scope, result)
    except GraphInterrupt as raised:
        return _held_back(node, raised)


async def arun_call(
    original: Callable[..., Any], node: Any, call: Call, kind: str, runtime: Any
) -> Any:
    if not (found := scope_of(runtime.config)):
        return await original(node, call, kind, runtime)
    try:
        with _calling(*found, node, call, runtime.state) as scope:
            if (result := found[0].known_result(scope, call)) is None:
                result = await original(node, call, kind, runtime)
            return found[0].end_call(scope, result)
    except GraphInterrupt as raised:
        return _held_back(node, raised)


def _held_back(node: Any, raised: GraphInterrupt) -> GraphInterrupt:
    """An interrupt would cancel the calls that have not begun, so it waits for `combine`."""
    if not is_stock_tool_node(node):
        raise raised
    return raised


def combine(original: Callable[..., Any], node: Any, outputs: list[Any], *args: Any) -> Any:
    if stopped := [output for output in outputs if isinstance(output, GraphInterrupt)]:
        raise GraphInterrupt([one for raised in stopped for one in raised.args[0]])
    return original(node, outputs, *args)


class _Body:
    """One attempt at a tool, in a tool call or in a node that makes its approved calls itself."""

    def __init__(self, scope: Scope, tool: BaseTool, given: Any, call_id: str | None) -> None:
        self._scope, self._tool, self._call_id = scope, tool, call_id
        self._approval = scope.approval
        self._schema = schema_of(tool) if self._approval else {}
        if not scope.is_call:
            self._approval = min(scope.cards_for(tool.name, call_id), key=self._misfit(given))
        shown = self._approval.args if self._approval else None
        self.input = with_shown(given, self._schema, shown)

    @classmethod
    def of(cls, tool: BaseTool, given: Any, call_id: str | None) -> "_Body | None":
        """None for a tool that no card is about, such as one that the approved tool uses."""
        scope = current_scope()
        if scope is None or _in_body.get() is scope:
            return None
        if scope.call:
            is_meant = tool.name == scope.name or (call_id and call_id == scope.call["id"])
        else:
            is_meant = not scope.is_tool_node and scope.cards_for(tool.name, call_id)
        return cls(scope, tool, given, call_id) if is_meant else None

    def _misfit(self, given: Any) -> Callable[[Approval], tuple[bool, bool]]:
        def rank(approval: Approval) -> tuple[bool, bool]:
            args = self._compared(with_shown(given, self._schema, approval.args))
            return not alike(args, self._compared(approval.args)), approval.is_used

        return rank

    def _compared(self, args: Any) -> Any:
        """Without the state, store or runtime that LangChain injects, which no card shows."""
        if isinstance(args, str):
            args = dict.fromkeys(list(self._tool.args)[:1], args)
        own = self._tool._filter_injected_args(args) if isinstance(args, dict) else args
        return with_defaults(plain(own), self._schema)

    @contextmanager
    def running(self) -> Iterator[None]:
        approval, outer = self._approval, _in_body.set(self._scope)
        try:
            with ExitStack() as stack:
                if approval and approval.tool != self._tool.name:
                    raise approval.refuse()
                if approval:
                    args = self._compared(self.input)
                    stack.enter_context(approval.calling(args, self._compared(approval.args)))
                yield
        except ParentCommand:
            if approval:
                approval.report, approval.is_used = ("ran", None), True
            raise
        except (GraphBubbleUp, NotRun):
            raise
        except Exception as error:
            self._scope.fail_attempt(error)
            raise
        finally:
            _in_body.reset(outer)

    def result(self, result: Any) -> Any:
        """A tool's own error handler turns an error into a message, or with no id into text."""
        error = None
        if isinstance(result, ToolMessage) and result.status == "error":
            error = ToolException(str(result.content))
        self._scope.fail_attempt(error)
        has_handler = self._tool.handle_tool_error or self._tool.handle_validation_error
        if self._approval and error:
            self._approval.fail(error)
        elif self._approval and has_handler and self._call_id is None:
            self._approval.report = None, PASSED_ON
        return result

    def refused(self, refusal: NotRun) -> ToolMessage:
        if self._call_id is None:
            raise refusal
        name = self._tool.name
        return ToolMessage(str(refusal), tool_call_id=self._call_id, name=name, status="error")


def run_tool(
    original: Callable[..., Any], tool: BaseTool, tool_input: Any, *args: Any, **kwargs: Any
) -> Any:
    if not (body := _Body.of(tool, tool_input, kwargs.get("tool_call_id"))):
        return original(tool, tool_input, *args, **kwargs)
    try:
        with body.running():
            result = original(tool, body.input, *args, **kwargs)
    except NotRun as refusal:
        return body.refused(refusal)
    return body.result(result)


async def arun_tool(
    original: Callable[..., Any], tool: BaseTool, tool_input: Any, *args: Any, **kwargs: Any
) -> Any:
    if not (body := _Body.of(tool, tool_input, kwargs.get("tool_call_id"))):
        return await original(tool, tool_input, *args, **kwargs)
    try:
        with body.running():
            result = await original(tool, body.input, *args, **kwargs)
    except NotRun as refusal:
        return body.refused(refusal)
    return body.result(result)
