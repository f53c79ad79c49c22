"""Approvals for Pydantic AI's deferred tools: `requires_approval`, and `ApprovalRequired`."""

import dataclasses
import functools
import json
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from typing_extensions import Unpack

try:
    from pydantic_ai import (
        AgentRunResult,
        DeferredToolRequests,
        DeferredToolResults,
        ModelMessagesTypeAdapter,
        ModelRequest,
        ModelResponse,
        ToolApproved,
        ToolDenied,
        ToolFailed,
        ToolReturnPart,
        WrapperToolset,
    )
    from pydantic_ai.agent import AbstractAgent
    from pydantic_ai.capabilities import AbstractCapability
except ImportError as error:
    raise ImportError('this needs Pydantic AI: pip install "pausegate[pydantic-ai]"') from error

from ._agent_runs import AgentRuns, Progress, Saved, Supplies, Turn, Verdict
from ._approval import Approval, NotRun
from ._defaults import with_shown
from ._identity import ForRun
from ._questions import Request
from ._reports import REPLACED
from ._values import plain, same
from .blocking import AnyClient
from .client import LEASE
from .errors import CannotResume
from .models import CardOptions, PauseOptions

Result = AgentRunResult[Any]


class GatedAgent(AgentRuns[Result]):
    """Runs an agent, and asks for a decision on each tool call that needs approval.

    A refused call is not run; the model is told why, and carries on. With `editable`, a call runs
    with its approver's edit. `deps` and `run_options` (such as `model` or `usage_limits`) go to
    `agent.run` on every resume, and are never stored. `for_run(run)` gives each run its own
    `{"deps": ...}`. A run goes on only with the deps that it began with.
    """

    _adapter = "pydantic-ai"

    def __init__(
        self,
        agent: AbstractAgent[Any, Any],
        workflow: str,
        *,
        deps: Any = None,
        for_run: ForRun | None = None,
        editable: bool = False,
        run_options: Mapping[str, Any] | None = None,
        client: AnyClient | None = None,
        lease: float = LEASE,
        **card: Unpack[CardOptions],
    ) -> None:
        self._agent, self._editable = agent, editable
        self._options = dict(run_options or {})
        supplies = {"deps": self._options.pop("deps", deps)}
        super().__init__(workflow, supplies, for_run, client, lease, card)
        outputs = self._options.get("output_type") or agent.output_type
        outputs = list(outputs) if isinstance(outputs, list | tuple) else [outputs]
        if DeferredToolRequests not in outputs:
            self._options["output_type"] = [*outputs, DeferredToolRequests]

    async def run(
        self,
        prompt: Any,
        run_id: str,
        *,
        message_history: Sequence[Any] | None = None,
        replace: bool = False,
        **terms: Unpack[CardOptions],
    ) -> Result:
        """Runs the agent to its final output, waiting for each decision. `None` carries on.

        Every card of the run has `terms`. With `replace`, the prompt drops a turn that waits.
        """
        begin = functools.partial(self._first_turn, prompt, message_history)
        return await self._run(run_id, prompt, begin, terms, replace=replace, wait=True)

    async def start(
        self,
        prompt: Any,
        run_id: str,
        *,
        message_history: Sequence[Any] | None = None,
        replace: bool = False,
        **terms: Unpack[CardOptions],
    ) -> Result:
        """Runs the agent until it ends or has asked; the output is then `DeferredToolRequests`."""
        begin = functools.partial(self._first_turn, prompt, message_history)
        return await self._run(run_id, prompt, begin, terms, replace=replace, wait=False)

    async def _first_turn(
        self, prompt: Any, history: Sequence[Any] | None, supplies: Supplies, follows_drop: bool
    ) -> Turn[Result]:
        if history and follows_drop:
            history = _with_every_call_answered(history)
        options = {**self._options, "deps": supplies["deps"], "message_history": history}
        return self._turn(await self._agent.run(prompt, **options))

    def _compared(self, supplies: Supplies) -> Supplies:
        return {**supplies, "user_id": self._options.get("user_id")}

    def _turn(self, result: Result) -> Turn[Result]:
        if not (approvals := _approvals(result)):
            return Turn(result)
        if result.output.calls:
            raise CannotResume("a turn has both calls to approve and calls to run elsewhere")
        calls = []
        for call in approvals:
            given = call.args_as_dict()
            # As the tool will get them, with its defaults.
            shown = plain(result.output.validated_args.get(call.tool_call_id, given))
            calls.append(
                {"id": call.tool_call_id, "tool": call.tool_name, "given": given, "shown": shown}
            )
        metadata = plain(result.output.metadata)
        state = {"messages": _dump(result.all_messages()), "calls": calls, "metadata": metadata}
        return Turn(result, list(map(self._request, calls)), state)

    def _request(self, call: Mapping[str, Any]) -> Request:
        options: PauseOptions = {
            "step": call["tool"],
            "action": {"tool": call["tool"], "args": call["shown"]},
            "editable": self._editable,
        }
        return Request(f"Call {call['tool']}", options)

    async def _load(self, state: Any, supplies: Supplies) -> Saved[Result]:
        history = ModelMessagesTypeAdapter.validate_json(json.dumps(state["messages"]))
        calls = state["calls"]

        async def resume(verdicts: Sequence[Verdict], progress: Progress) -> Turn[Result]:
            results, watch = DeferredToolResults(metadata=state["metadata"]), _Watch({}, progress)
            for call, verdict in zip(calls, verdicts, strict=True):
                results.approvals[call["id"]] = _decision(call, verdict)
                if isinstance(verdict, Approval):
                    watch.approvals[call["id"]] = verdict
            options = {**self._options, "deps": supplies["deps"], "message_history": history}
            options["deferred_tool_results"] = results if calls else None
            options["capabilities"] = [*options.get("capabilities", ()), watch]
            return self._turn(await self._agent.run(**options))

        return Saved(list(map(self._request, calls)), resume)


def _approvals(result: Result) -> Sequence[Any]:
    return result.output.approvals if isinstance(result.output, DeferredToolRequests) else ()


def _dump(messages: Sequence[Any]) -> Any:
    return json.loads(ModelMessagesTypeAdapter.dump_json(list(messages)))


def _with_every_call_answered(history: Sequence[Any]) -> Sequence[Any]:
    """A history that was saved while its turn waited has open calls, which models refuse."""
    answered = set()
    for message in reversed(history):
        if isinstance(message, ModelResponse):
            calls = [call for call in message.tool_calls if call.tool_call_id not in answered]
            parts = [ToolReturnPart(call.tool_name, REPLACED, call.tool_call_id) for call in calls]
            return [*history, ModelRequest(parts)] if parts else history
        answered |= {getattr(part, "tool_call_id", None) for part in message.parts}
    return history


def _decision(call: Mapping[str, Any], verdict: Verdict) -> ToolApproved | ToolDenied:
    if isinstance(verdict, str):
        return ToolDenied(verdict)
    if not isinstance(verdict.args, dict):
        why = f"Not run. The edited arguments of {call['tool']} are not a JSON object."
        return ToolDenied(str(verdict.refuse(why)))
    return ToolApproved(override_args=None if same(verdict.args, call["shown"]) else verdict.args)


@dataclass
class _Checked(WrapperToolset[Any]):
    """Puts each approved call's check around its function, inside every hook and wrapper."""

    approvals: Mapping[str, Approval]

    async def call_tool(self, name: str, tool_args: dict[str, Any], ctx: Any, tool: Any) -> Any:
        if (approval := self.approvals.get(ctx.tool_call_id)) is None:
            return await self.wrapped.call_tool(name, tool_args, ctx, tool)

        async def checked(body: Callable[..., Awaitable[Any]], args: Any, *more: Any) -> Any:
            try:
                with approval.calling(args, *_as_parsed(approval, tool)):
                    return await body(args, *more)
            except NotRun as refusal:
                raise ToolFailed(str(refusal)) from None

        if inner := _around_function(tool, checked):
            return await self.wrapped.call_tool(name, tool_args, ctx, inner)
        return await checked(lambda args: self.wrapped.call_tool(name, args, ctx, tool), tool_args)


def _around_function(tool: Any, wrapper: Callable[..., Any]) -> Any:
    """A copy of the tool with its function wrapped. None if it has none, as on an MCP server."""
    if hasattr(tool, "call_func"):
        return dataclasses.replace(tool, call_func=functools.partial(wrapper, tool.call_func))
    inner = hasattr(tool, "source_tool") and _around_function(tool.source_tool, wrapper)
    return dataclasses.replace(tool, source_tool=inner) if inner else None


def _as_parsed(approval: Approval, tool: Any) -> list[Any]:
    """An edit as the tool reads it, in which the number 5 may have become a `Decimal`."""
    decision = approval.pause.decision
    if decision is None or decision.args is None:
        return []
    try:
        return [plain(tool.args_validator.validate_python(approval.args))]
    except ValueError:
        return []


@dataclass
class _Watch(AbstractCapability[Any]):
    """Checks each approved call as it is made, and notes how far the run gets."""

    approvals: dict[str, Approval]
    progress: Progress

    def get_wrapper_toolset(self, toolset: Any) -> Any:
        return _Checked(toolset, self.approvals)

    async def before_tool_validate(self, ctx: Any, *, call: Any, tool_def: Any, args: Any) -> Any:
        if (approval := self.approvals.get(call.tool_call_id)) is None:
            return args
        schema, shown = tool_def.parameters_json_schema, approval.args
        if len(shown) == 1 and shown.keys().isdisjoint(schema.get("properties", ())):
            [shown] = shown.values()  # A tool's only parameter is a model, whose fields it takes.
        given = json.loads(args or "{}") if isinstance(args, str) else args
        filled = with_shown(given, schema, shown)
        return args if same(filled, given) else json.dumps(filled)

    async def wrap_model_request(self, ctx: Any, *, request_context: Any, handler: Any) -> Any:
        self.approvals.clear()  # A model may give a later call the same id.
        self.progress.after_calls = {"messages": _dump(ctx.messages), "calls": [], "metadata": {}}
        self.progress.is_in_model = True
        response = await handler(request_context)
        self.progress.is_in_model, self.progress.has_model_answered = False, True
        return response
