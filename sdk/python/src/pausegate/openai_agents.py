"""Approvals for tools declared with `needs_approval` in the OpenAI Agents SDK."""

import contextlib
import functools
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from typing_extensions import Unpack

try:
    from agents import Agent, RunHooks, Runner, RunResult, RunState, ToolApprovalItem
    from agents.function_schema import function_schema
except ImportError as error:
    raise ImportError(
        'this needs the Agents SDK: pip install "pausegate[openai-agents]"'
    ) from error

from . import _openai_tools
from ._agent_runs import AgentRuns, Progress, Saved, Supplies, Turn, Verdict
from ._approval import acting_on
from ._defaults import with_defaults, with_generated
from ._identity import ForRun
from ._questions import Request
from ._reports import PASSED_ON, REPLACED
from ._values import plain
from .blocking import AnyClient
from .client import LEASE
from .models import CardOptions, Pause

_ITEMS = "model_input"

Context = Mapping[str, Any] | None
State = RunState[Any, Agent[Any]]


class GatedAgent(AgentRuns[RunResult]):
    """Runs an agent, and asks for a decision on each tool call that needs approval.

    A refused call is not run; the model is told why, and carries on. `context` and `run_options`
    (such as `run_config` or `hooks`) go to `Runner.run` on every resume. `for_run(run)` gives each
    run its own `{"context": ..., "session": ...}`. A run goes on only with its own.
    """

    _adapter = "openai-agents"

    def __init__(
        self,
        agent: Agent[Any],
        workflow: str,
        *,
        context: Any = None,
        for_run: ForRun | None = None,
        run_options: Mapping[str, Any] | None = None,
        client: AnyClient | None = None,
        lease: float = LEASE,
        **card: Unpack[CardOptions],
    ) -> None:
        self._agent, self._options = agent, dict(run_options or {})
        supplies = {"context": context, "session": self._options.pop("session", None)}
        super().__init__(workflow, supplies, for_run, client, lease, card)
        _openai_tools.install()

    async def run(
        self,
        input: Any,
        run_id: str,
        context: Context = None,
        *,
        replace: bool = False,
        **terms: Unpack[CardOptions],
    ) -> RunResult:
        """Runs the agent to its final output, waiting for each decision. `None` carries on.

        Every card of the run has `terms`. With `replace`, the input drops a turn that waits.
        """
        begin = functools.partial(self._first_turn, input, context)
        return await self._run(run_id, input, begin, terms, replace=replace, wait=True)

    async def start(
        self,
        input: Any,
        run_id: str,
        context: Context = None,
        *,
        replace: bool = False,
        **terms: Unpack[CardOptions],
    ) -> RunResult:
        """Runs the agent until it ends or has asked; the result then has `interruptions`.

        `context` is this run's own. It must be JSON, and travels in the checkpoint.
        """
        begin = functools.partial(self._first_turn, input, context)
        return await self._run(run_id, input, begin, terms, replace=replace, wait=False)

    async def _first_turn(
        self, input: Any, context: Context, supplies: Supplies, follows_drop: bool
    ) -> Turn[RunResult]:
        if context is None:
            context = supplies["context"]
        elif supplies["context"] is not None or not isinstance(context, Mapping):
            raise TypeError("a run's context is a dict, and cannot be combined with GatedAgent's")
        if (session := supplies["session"]) is not None and follows_drop:
            await _answer_open_calls(session)
        options = {**self._options, "context": context, "session": session}
        return self._turn(await Runner.run(self._agent, input, **options), supplies)

    def _compared(self, supplies: Supplies) -> Supplies:
        return {**supplies, "session": getattr(supplies["session"], "session_id", None)}

    def _turn(self, result: RunResult, supplies: Supplies) -> Turn[RunResult]:
        if not result.interruptions:
            return Turn(result)
        state = result.to_state()
        return Turn(result, self._requests(state), _dump(state, supplies))

    def _requests(self, state: State) -> list[Request]:
        requests = []
        for call in state.get_interruptions():
            name = call.qualified_name or call.name or "tool"
            tools = {getattr(tool, "name", None): tool for tool in call.agent.tools}
            tool = tools.get(call.name)
            fixed = with_defaults(_args(call), getattr(tool, "params_json_schema", None))
            action = {"tool": name, "args": with_generated(fixed, _parameters(tool))}
            remarks = [] if call.agent is self._agent else [f"Asked by {call.agent.name}."]
            options: Any = {"step": name, "action": action}
            requests.append(Request(f"Call {name}", options, remarks=remarks, fixed_args=fixed))
        return requests

    async def _load(self, saved: Any, supplies: Supplies) -> Saved[RunResult]:
        if _ITEMS in saved:
            return self._from_model_input(saved, supplies)
        own = supplies["context"]
        # The override is for the outer run, and the deserialiser for agents that are its tools.
        restore = None if own is None else lambda _: own
        state = await RunState.from_json(
            self._agent, saved, context_override=own, context_deserializer=restore
        )

        async def resume(verdicts: Sequence[Verdict], progress: Progress) -> Turn[RunResult]:
            watched: list[_openai_tools.Approved] = []
            others: dict[str, Pause] = {}
            for call, verdict in zip(state.get_interruptions(), verdicts, strict=True):
                if isinstance(verdict, str):
                    state.reject(call, rejection_message=verdict)
                    continue
                state.approve(call)
                if _raw(call).get("type") == "function_call":
                    watched.append(_openai_tools.Approved(call, verdict))
                else:
                    # A shell, a patch or a hosted tool runs where it cannot be watched.
                    others[str(call.call_id)], verdict.report = verdict.pause, (None, PASSED_ON)

            def before_model(*args: Any) -> None:
                is_first = progress.after_calls is None
                progress.after_calls = (
                    _dump(state, supplies) if is_first else self._model_input(supplies, *args)
                )
                # A model may give a later call the same id.
                watched.clear()
                others.clear()

            options = self._resume_options(supplies, before_model, progress)
            with _openai_tools.watching(watched), acting_on(None, others):
                return self._turn(await Runner.run(self._agent, state, **options), supplies)

        return Saved(self._requests(state), resume)

    def _model_input(self, supplies: Supplies, run: Any, agent: Any, _: Any, items: Any) -> Any:
        """A later model call, to be made again. The run's state lacks the turns since its load."""
        context = plain(run.context) if supplies["context"] is None else None
        return {_ITEMS: plain(items), "agent": agent.name, "context": context}

    def _from_model_input(self, saved: Any, supplies: Supplies) -> Saved[RunResult]:
        agent = _agents_of(self._agent, {})[saved["agent"]]
        context = saved["context"] if supplies["context"] is None else supplies["context"]
        # A session has been given the items already.
        items = saved[_ITEMS] if supplies["session"] is None else []

        async def resume(_: Sequence[Verdict], progress: Progress) -> Turn[RunResult]:
            def before_model(*args: Any) -> None:
                progress.after_calls = self._model_input(supplies, *args)

            options = self._resume_options(supplies, before_model, progress)
            return self._turn(await Runner.run(agent, items, context=context, **options), supplies)

        return Saved([], resume)

    def _resume_options(
        self, supplies: Supplies, before_model: Callable[..., None], progress: Progress
    ) -> dict[str, Any]:
        """The caller's own options and hooks, with ours in front of two of the hooks."""
        own, hooks = self._options.get("hooks") or RunHooks(), RunHooks()

        async def on_llm_start(*args: Any) -> None:
            before_model(*args)
            await own.on_llm_start(*args)
            progress.is_in_model = True

        async def on_llm_end(*args: Any) -> None:
            progress.is_in_model, progress.has_model_answered = False, True
            await own.on_llm_end(*args)

        ours = {hook.__name__: hook for hook in (on_llm_start, on_llm_end)}
        for name in (name for name in dir(hooks) if name.startswith("on_")):
            setattr(hooks, name, ours.get(name) or getattr(own, name))
        return {**self._options, "hooks": hooks, "session": supplies["session"]}


def _agents_of(agent: Agent[Any], found: dict[str, Agent[Any]]) -> dict[str, Agent[Any]]:
    """By name, the agents that a run can be handed to."""
    found[agent.name] = agent
    for handoff in agent.handoffs:
        target = handoff if isinstance(handoff, Agent) else getattr(handoff, "_agent_ref", None)
        other = target() if callable(target) else target
        if other and other.name not in found:
            _agents_of(other, found)
    return found


async def _answer_open_calls(session: Any) -> None:
    """A session keeps the calls of a dropped turn, and models refuse a call with no result."""
    items = await session.get_items()
    calls, results = (
        [item["call_id"] for item in items if item.get("type") == kind]
        for kind in ("function_call", "function_call_output")
    )
    unanswered = (Counter(calls) - Counter(results)).keys()
    await session.add_items(
        [{"type": "function_call_output", "call_id": id, "output": REPLACED} for id in unanswered]
    )


def _parameters(tool: Any) -> Any:
    """The Pydantic model of a function's parameters, which alone knows their default factories."""
    with contextlib.suppress(Exception):  # Only a plain function has one.
        schema = function_schema(
            tool.__wrapped__, use_docstring_info=False, strict_json_schema=False
        )
        return schema.params_pydantic_model
    return None


def _dump(state: State, supplies: Supplies) -> Any:
    saved = state.to_json(context_serializer=lambda _: {})
    # It may hold credentials, and each resume supplies it again.
    return saved if supplies["context"] is None else _without_context(saved)


def _without_context(saved: Any) -> Any:
    """A saved run without its context, nor that of any agent that it called as a tool."""
    if isinstance(saved, list):
        return [_without_context(item) for item in saved]
    if not isinstance(saved, dict):
        return saved
    if "$schemaVersion" in saved and isinstance(saved.get("context"), dict):
        saved = {**saved, "context": {**saved["context"], "context": {}}}
    return {key: _without_context(value) for key, value in saved.items()}


def _args(call: ToolApprovalItem) -> Any:
    return _raw(call) if call.arguments is None else _openai_tools.parsed(call.arguments)


def _raw(call: ToolApprovalItem) -> Any:
    item = call.raw_item
    return item if isinstance(item, dict) else item.model_dump(mode="json")
