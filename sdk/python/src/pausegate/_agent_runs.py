"""Approvals for frameworks that store nothing: a run is a saved state and the calls it waits on.

Such a framework runs a tool again each time the state is loaded. So the state travels as the
checkpoint of each waiting call's pause, and is run under the last of their claims only.
"""

import threading
import uuid
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, TypeVar

from . import _identity, _terms, _turns
from ._approval import Approval, acting_on
from ._identity import Digests, ForRun
from ._questions import Cards, Question, Request, key_of, was_dropped
from ._reports import (
    MOVED_ON,
    Report,
    awaits_outcome,
    describe,
    is_waiting,
    later_failure,
    report,
    waits,
)
from ._serving import Place, serve
from ._values import digest
from .blocking import AnyClient, connect
from .client import AsyncClient, run_ended, show_finished
from .errors import ApiError, CannotResume, RunBusy
from .lease import Lease
from .models import CardOptions, Claim, Pause, in_words

R = TypeVar("R")

Supplies = Mapping[str, Any]
"""A run's deps, context or session, by name."""


@dataclass(frozen=True)
class Turn(Generic[R]):
    """Where the agent stopped: at its end, or at calls that need approval."""

    result: R
    requests: Sequence[Request] = ()
    state: Any = None


@dataclass
class Progress:
    """How far a resumed run got. The adapter fills it in as the run goes."""

    after_calls: Any = None
    """The state before the latest model call, which the decided calls came before."""
    is_in_model: bool = False
    has_model_answered: bool = False


Verdict = Approval | str
"""A call's approval, or what the model is told in place of its result."""


@dataclass(frozen=True)
class Saved(Generic[R]):
    requests: Sequence[Request]
    resume: Callable[[Sequence[Verdict], Progress], Awaitable[Turn[R]]]


Begin = Callable[[Supplies, bool], Awaitable[Turn[R]]]
"""Runs new input. Its second argument says whether a waiting turn was dropped before it."""


@dataclass
class _Caller:
    """One caller's dealings with a run."""

    cards: Cards
    is_worker: bool = False
    has_begun: bool = False
    supplies: Supplies = field(default_factory=dict)
    digests: Digests | None = None


class AgentRuns(ABC, Generic[R]):
    _adapter: ClassVar[str]

    def __init__(
        self,
        workflow: str,
        supplies: Supplies,
        for_run: ForRun | None,
        client: AnyClient | None,
        lease: float,
        card: CardOptions,
    ) -> None:
        if not workflow:
            raise ValueError("name a workflow, so that workers can find this agent's decisions")
        self._workflow, self._client, self._lease, self._card = workflow, client, lease, card
        self._supplies, self._for_run = supplies, for_run

    @abstractmethod
    async def _load(self, state: Any, supplies: Supplies) -> Saved[R]: ...

    def _compared(self, supplies: Supplies) -> Supplies:
        """The supplies as they must be on every resume."""
        return supplies

    async def work(
        self,
        on_finish: Callable[[str, R], Any] | None = None,
        stop: threading.Event | None = None,
        *,
        concurrency: int = 1,
    ) -> None:
        """Resumes this workflow's runs, and gives `on_finish` each run's id and final result."""
        async with connect(self._client, blocking=False) as client:

            async def handle(claim: Claim, _: Place) -> tuple[R] | None:
                caller = _Caller(self._cards(client, claim.pause.run_id), is_worker=True)
                final = await self._handle(caller, claim)
                return None if final is None else (final,)

            await serve(client, self._workflow, handle, on_finish, self._lease, stop, concurrency)

    def _cards(self, client: AsyncClient, run_id: str) -> Cards:
        return Cards(client, run_id, self._workflow, self._card, self._lease)

    async def _run(
        self,
        run_id: str,
        prompt: Any,
        begin: Begin[R],
        terms: CardOptions,
        *,
        replace: bool,
        wait: bool,
    ) -> R:
        terms = _terms.for_new_run(self._card, terms)
        async with connect(self._client, blocking=False) as client:
            caller = _Caller(self._cards(client, run_id))
            if prompt is None and wait:
                return await self._carry_on(caller)
            caller.cards.terms = terms
            async with _turns.dropped_on_cancel(caller.cards):
                with _turns.sole_beginner(caller.cards, RunBusy):
                    turn = await self._begin(caller, digest(run_id, prompt)[:16], begin, replace)
                return await self._carry_on(caller) if wait and turn.requests else turn.result

    async def _begin(self, caller: _Caller, mark: str, begin: Begin[R], replace: bool) -> Turn[R]:
        """Each question's key starts with `mark`, which tells a double submit from new input."""
        cards = caller.cards
        is_repeat = any(str(key_of(p)).startswith(mark) for p in await cards.outstanding())
        await _turns.make_way(cards, RunBusy, replace=replace and not is_repeat)
        last = await _last_card(cards)
        await self._supply(caller)
        caller.digests = _identity.note(cards.run_id, self._compared(caller.supplies))
        caller.has_begun = True
        with _terms.under(cards.run_id, cards.terms), acting_on(None):
            turn = await begin(caller.supplies, bool(last and was_dropped(last)))
        if not turn.requests:
            return turn
        # Of two processes that begin at once, only one can post the card that follows `last`.
        follows = digest(cards.run_id, last and last.id)
        question = Question(f"{mark}-{uuid.uuid4().hex[:16]}", turn.requests)
        try:
            await cards.post(question, self._checkpoint(caller, turn.state), first_key=follows)
        except ApiError as error:
            if error.code == "idempotency_conflict":
                raise _turns.already_begun(cards.run_id) from None
            raise
        return turn

    async def _supply(self, caller: _Caller) -> None:
        cards, runtime = caller.cards, caller.cards.client.http.runtime
        names = list(self._supplies)
        own = await _identity.supplied(runtime, self._for_run, cards.run_id, cards.terms, names)
        caller.supplies = {**self._supplies, **own}

    def _checkpoint(self, caller: _Caller, state: Any) -> dict[str, Any]:
        run_id, compared = caller.cards.run_id, self._compared(caller.supplies)
        return {
            "adapter": self._adapter,
            "state": state,
            "terms": caller.cards.terms,
            "digests": _identity.note(run_id, compared, caller.digests),
        }

    async def _carry_on(self, caller: _Caller) -> R:
        cards = caller.cards
        while claim := await cards.next_claim():
            if (final := await self._handle(caller, claim)) is not None:
                return final
        if await cards.ended() == "cancelled":
            raise run_ended(cards.run_id, "cancelled")
        raise CannotResume(f"run {cards.run_id!r} waits on nothing, or went on in another process")

    async def _handle(self, caller: _Caller, claim: Claim) -> R | None:
        """Acts on a hand-back and settles it. Gives the final result, if that was reached."""
        cards = caller.cards
        lease = Lease(cards.client, claim)
        with lease.kept():
            try:
                if (outcome := await self._outcome_without_running(cards, claim)) is not None:
                    await lease.ack(*outcome)
                    return None
                saved = await self._saved(caller, claim)
                question = Question(str(key_of(claim.pause)), saved.requests)
                pauses = await cards.post(question, claim.checkpoint)
                if _waits_for_others(claim.pause, pauses):
                    await lease.ack(*waits(claim.pause))
                    return None
                verdicts = list(map(_verdict, saved.requests, pauses))
            except BaseException as trouble:
                await lease.release(trouble)
                raise
            progress = Progress()
            ending: Turn[R] | BaseException
            try:
                with _terms.under(cards.run_id, cards.terms), acting_on(None):
                    ending = await saved.resume(verdicts, progress)
            except BaseException as error:
                ending = error
            decided = list(zip(pauses, verdicts, strict=True))
            await cards.client.http.runtime.shield(
                self._settle(caller, lease, decided, progress, ending)
            )
        if isinstance(ending, BaseException):
            raise ending
        return None if ending.requests else ending.result

    async def _settle(
        self,
        caller: _Caller,
        lease: Lease,
        decided: Sequence[tuple[Pause, Verdict]],
        progress: Progress,
        ending: Turn[R] | BaseException,
    ) -> None:
        """Parks, keeps or finishes the run, and only then acks, so that a crash loses nothing."""
        cards, claim = caller.cards, lease.claim
        key = _next_key(str(key_of(claim.pause)))
        error = ending if isinstance(ending, BaseException) else None
        if error and progress.is_in_model and not (decided or progress.has_model_answered):
            await lease.release(_turns.next_try(claim, describe(error), is_worker=caller.is_worker))
            return
        has_begun = any(isinstance(one, Approval) and one.was_reached for _, one in decided)
        if error and not (isinstance(error, Exception) or has_begun or progress.after_calls):
            await lease.release(error)
            return
        try:
            if isinstance(ending, BaseException):
                if progress.is_in_model:
                    await _turns.keep(cards, key, self._checkpoint(caller, progress.after_calls))
            elif ending.requests:
                checkpoint = self._checkpoint(caller, ending.state)
                await cards.post(Question(key, ending.requests), checkpoint)
            else:
                await show_finished(cards.client, cards.run_id)
        finally:
            reports = {pause.id: _report(pause, verdict, error) for pause, verdict in decided}
            retried: Report = ("failed", describe(error)) if error else (None, "The run went on.")
            await cards.report_late(reports)
            await lease.ack(*reports.get(claim.pause.id, retried))

    async def _outcome_without_running(self, cards: Cards, claim: Claim) -> Report | None:
        pause, checkpoint = claim.pause, claim.checkpoint
        if pause.is_hold:
            return "skipped", None
        key = key_of(pause)
        if not (
            key and isinstance(checkpoint, dict) and checkpoint.get("adapter") == self._adapter
        ):
            raise CannotResume("an agent's worker got this pause; give it a workflow of its own")
        pauses = await cards.all()
        members = [other for other in pauses if key_of(other) == key]
        if why := next(filter(None, map(was_dropped, members)), None):
            return "skipped", why
        later = [other for other in pauses if key_of(other) == _next_key(key)]
        if later or any(p.handback.state == "done" and not is_waiting(p) for p in members):
            # A holder moved the run on, and died before its ack.
            await _turns.free_kept(cards, later)
            return (None, MOVED_ON) if pause.proceed else report(pause)
        if ended := await cards.ended():
            if ended == "finished" and claim.attempt > 1:
                return None, MOVED_ON
            unused: Report = "skipped", f"The run was {ended}."
            await cards.report_late({p.id: unused for p in members if awaits_outcome(p)})
            return unused
        if _turns.is_kept(pause) and not _turns.may_go_on(pause):
            return "skipped", None
        return waits(pause) if _waits_for_others(pause, members) else None

    async def _saved(self, caller: _Caller, claim: Claim) -> Saved[R]:
        cards, checkpoint = caller.cards, claim.checkpoint
        cards.restore_terms(checkpoint.get("terms"), claim.pause)
        caller.digests = checkpoint.get("digests")
        if self._for_run or not caller.has_begun:
            await self._supply(caller)
            _identity.check(cards.run_id, self._compared(caller.supplies), caller.digests)
        try:
            return await self._load(checkpoint["state"], caller.supplies)
        except Exception as error:
            raise CannotResume(f"the saved run no longer fits the agent: {error}") from error


async def _last_card(cards: Cards) -> Pause | None:
    pauses = [pause for pause in await cards.all() if not pause.is_hold]
    if any(not pause.handled for pause in pauses):
        raise _turns.already_begun(cards.run_id)
    return pauses[-1] if pauses else None


def _next_key(key: str) -> str:
    mark, dash, _ = key.rpartition("-")
    return mark + dash + digest("after", key)


def _waits_for_others(pause: Pause, members: Sequence[Pause]) -> bool:
    return any(other.id != pause.id and not other.handled for other in members)


def _verdict(request: Request, pause: Pause) -> Verdict:
    if not request.is_shown_by(pause):
        raise CannotResume("the saved run waits on other calls than those that were shown")
    if not pause.approved:
        return in_words(pause)
    if pause.handback.state == "failed":
        return f"Not run. Its approval was given up: {pause.handback.message}"
    return Approval(pause)


def _report(pause: Pause, verdict: Verdict, error: BaseException | None) -> Report:
    if isinstance(verdict, str):
        return ("skipped", verdict) if pause.approved else report(pause)
    outcome, message = verdict.report
    return outcome, message or (later_failure(error) if error else None)
