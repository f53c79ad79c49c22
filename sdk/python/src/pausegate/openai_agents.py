"""Approvals for tools declared with `needs_approval` in the OpenAI Agents SDK.

That SDK stores nothing, and runs a tool again each time its saved state is loaded. So the state
travels as the checkpoint of each waiting call's pause, and is run under one claim only.
"""

import json
import threading
import uuid
from collections.abc import Callable, Mapping
from typing import Any, Unpack

try:
    from agents import Agent, Runner, RunResult, RunState, ToolApprovalItem
except ImportError as error:
    raise ImportError(
        'this needs the Agents SDK: pip install "pausegate[openai-agents]"'
    ) from error

from ._questions import WAITS, Cards, Question, Request, key_of, report
from .blocking import AnyClient, connect
from .client import LEASE, AsyncClient, run_ended
from .errors import CannotResume
from .lease import Lease, describe
from .models import CardOptions, Claim, Pause
from .worker import serve

_ADAPTER = "openai-agents"

Saved = Mapping[str, Any] | None


class GatedAgent:
    """Runs an agent, and asks for a decision on each tool call that needs approval.

    A refused call is not run; the model is told why, and carries on. `context` and `run_options`
    (such as `run_config` or `hooks`) go to `Runner.run` on every resume.
    """

    def __init__(
        self,
        agent: Agent[Any],
        workflow: str,
        *,
        context: Any = None,
        run_options: Mapping[str, Any] | None = None,
        client: AnyClient | None = None,
        lease: float = LEASE,
        **card: Unpack[CardOptions],
    ) -> None:
        if not workflow:
            raise ValueError("name a workflow, so that workers can find this agent's decisions")
        self._agent, self._context, self._run_options = agent, context, run_options or {}
        self._workflow, self._client, self._lease, self._card = workflow, client, lease, card

    async def run(self, input: Any, run_id: str, context: Saved = None) -> RunResult:
        """Runs the agent to its final output, waiting for each decision. `None` carries on."""
        if input is not None:
            result = await self.start(input, run_id, context)
            if not result.interruptions:
                return result
        async with connect(self._client, blocking=False) as client:
            cards, final = self._cards(client, run_id), None
            while claim := await cards.next_claim():
                final = await self._handle(cards, claim) or final
            if final:
                return final
            if state := await cards.ended():
                raise run_ended(run_id, state)
            raise CannotResume(f"run {run_id!r} waits on nothing, or went on in another process")

    async def start(self, input: Any, run_id: str, context: Saved = None) -> RunResult:
        """Runs the agent until it ends or has asked; the result then has `interruptions`.

        `context` is this run's own. It must be JSON, and travels in the checkpoint.
        """
        if context is None:
            context = self._context
        elif self._context is not None or not isinstance(context, Mapping):
            raise TypeError("a run's context is a dict, and cannot be combined with GatedAgent's")
        async with connect(self._client, blocking=False) as client:
            result = await Runner.run(self._agent, input, context=context, **self._run_options)
            await self._ask(self._cards(client, run_id), result)
            return result

    async def work(
        self,
        on_finish: Callable[[str, RunResult], Any] | None = None,
        stop: threading.Event | None = None,
    ) -> None:
        """Resumes this workflow's runs, and gives `on_finish` each run's id and final result."""
        async with connect(self._client, blocking=False) as client:

            async def handle(claim: Claim) -> None:
                run_id = claim.pause.run_id
                final = await self._handle(self._cards(client, run_id), claim)
                if final and on_finish:
                    await client.http.runtime.call(on_finish, run_id, final)

            await serve(client, self._workflow, handle, self._lease, stop)

    def _cards(self, client: AsyncClient, run_id: str) -> Cards:
        return Cards(client, run_id, self._workflow, self._card, self._lease)

    async def _ask(self, cards: Cards, result: RunResult) -> None:
        if result.interruptions:
            saved = result.to_state()
            question = Question(uuid.uuid4().hex, list(map(_request, saved.get_interruptions())))
            state = saved.to_json(context_serializer=lambda _: {})
            if self._context is not None:
                # It may hold credentials, and each resume supplies it again.
                state["context"]["context"] = {}
            await cards.post(question, {"adapter": _ADAPTER, "state": state})

    async def _handle(self, cards: Cards, claim: Claim) -> RunResult | None:
        """Acts on a hand-back and settles it. Gives the final result, if that was reached."""
        pause, lease = claim.pause, Lease(cards.client, claim)
        with lease.kept():
            try:
                state = await self._decided_state(cards, lease)
            except Exception as error:
                await lease.release(error)
                raise
            if state is None:
                return None
            try:
                result = await Runner.run(self._agent, state, **self._run_options)
                await self._ask(cards, result)
            except Exception as error:
                failure = f"The run failed, perhaps after the call: {describe(error)}"
                await lease.ack(*report(pause, failure))
                await cards.close_siblings(pause)
                raise
            await lease.ack(*report(pause))
        await cards.close_siblings(pause)
        return None if result.interruptions else result

    async def _decided_state(self, cards: Cards, lease: Lease) -> RunState[Any, Agent[Any]] | None:
        """The state with every decision in it, or None after acking a claim that runs nothing."""
        pause, checkpoint = lease.claim.pause, lease.claim.checkpoint
        if pause.is_hold:
            await lease.ack("skipped")
            return None
        key = key_of(pause)
        if not key or not isinstance(checkpoint, dict) or checkpoint.get("adapter") != _ADAPTER:
            raise CannotResume("an agent's worker got this pause; give it a workflow of its own")
        if echo := await cards.echo(pause):
            await lease.ack(*echo)
            return None
        if ended := await cards.ended():
            await lease.ack("skipped", f"The run was {ended}.")
            return None
        try:
            state = await RunState.from_json(
                self._agent, checkpoint["state"], context_override=self._context
            )
        except Exception as error:
            raise CannotResume(f"the saved run no longer fits the agent: {error}") from error
        calls = state.get_interruptions()
        question = Question(key, list(map(_request, calls)))
        pauses = await cards.post(question, checkpoint)
        if not question.decided(pauses):
            await lease.ack(None, WAITS)
            return None
        for call, decided in zip(calls, pauses, strict=True):
            _decide(state, call, decided)
        return state


def _request(call: ToolApprovalItem) -> Request:
    tool = call.qualified_name or call.name or "tool"
    args: Any = call.arguments
    # Text that is not plain JSON is shown as text, so that nothing the tool reads is hidden.
    try:
        args = json.loads(args, object_pairs_hook=_without_repeats, parse_constant=_refuse)
    except (TypeError, ValueError):
        args = args if args is not None else _raw(call)
    return Request(f"Call {tool}", {"step": tool, "action": {"tool": tool, "args": args}})


def _raw(call: ToolApprovalItem) -> Any:
    item = call.raw_item
    return item if isinstance(item, dict) else item.model_dump(mode="json")


def _without_repeats(members: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(unique := dict(members)) != len(members):
        raise ValueError("a key is repeated")
    return unique


def _refuse(constant: str) -> None:
    raise ValueError(f"{constant} is not JSON")


def _decide(state: RunState[Any, Agent[Any]], call: ToolApprovalItem, pause: Pause) -> None:
    if pause.raw.get("action") != _request(call).options["action"]:
        raise CannotResume("the saved run waits on other calls than those that were shown")
    if pause.approved:
        state.approve(call)
    else:
        state.reject(call, rejection_message=f"Not run. The request was {pause.verdict}")
