"""Moving one thread along.

Nothing is remembered between steps. The thread's checkpoint says what it waits for, Pausegate says
what was decided, and any process can carry on from the two. A hand-back is acked only after the
thread has ended or its next pause exists, so a crash always leaves something to be offered again.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from langgraph.types import StateSnapshot

from .._questions import WAITS, Cards, key_of, report
from ..client import run_ended
from ..errors import CannotResume, ClaimLost, PausegateError
from ..lease import Lease, describe
from ..models import Claim, Outcome, Pause
from .breakpoints import Gate, breakpoint_key, breakpoint_question, record, unfinished_gates
from .interrupts import interrupt_question
from .question import GraphQuestion
from .thread import Thread, exists, open_interrupts, was_stopped

Status = Literal["finished", "stopped", "cancelled", "waiting", "held"]
Report = tuple[Outcome | None, str | None]

_TICKET = {"adapter": "langgraph"}


class ThreadBusy(PausegateError):
    """New input would abandon a question that the thread is waiting on."""


@dataclass(frozen=True)
class Result:
    status: Status
    """`stopped` means that a refusal ended the thread early. Only `start` leaves it `waiting` on
    a decision or `held` by an operator."""
    values: Any
    """The thread's state."""
    pauses: Sequence[Pause]
    """The pauses that this call met, oldest first."""


@dataclass(frozen=True)
class Layout:
    """What the author told us about the graph."""

    gates: Mapping[str, Gate]
    supervisor: str | None
    state_key: str


class _GraphFailed(Exception):
    """Wraps an error from the user's graph, to tell it from one of ours."""

    def __init__(self, error: Exception) -> None:
        self.error = error
        self.report: Report = ("failed", describe(error))


def _failed(pause: Pause) -> bool:
    return "failed" in (pause.handback.state, pause.handback.outcome)


class Session:
    def __init__(self, thread: Thread, cards: Cards, layout: Layout) -> None:
        self._thread, self._cards, self._layout = thread, cards, layout
        self._client = cards.client
        self._lease: Lease | None = None

    async def run(self, graph_input: Any, *, wait: bool) -> Result:
        earlier = {pause.id for pause in await self._cards.all() if pause.handled}
        try:
            await (self._reattach() if graph_input is None else self._begin(graph_input))
        except _GraphFailed as failure:
            raise failure.error from failure.error.__cause__
        while wait and (claim := await self._cards.next_claim()):
            await self.handle(claim)
        pauses = [pause for pause in await self._cards.all() if pause.id not in earlier]
        state = await self._thread.look()
        status = await self._status(state, pauses)
        if wait and status in ("waiting", "held"):
            why = next((p.handback.message for p in reversed(pauses) if p.handback.message), None)
            raise CannotResume(f"thread {self._thread.id!r} failed in another process: {why}")
        return Result(status, state.values, pauses)

    async def _status(self, state: StateSnapshot, pauses: Sequence[Pause]) -> Status:
        if not state.next and not was_stopped(state):
            return "finished"
        if await self._cards.ended():
            return "cancelled"
        if not state.next:
            return "stopped"
        return "held" if any(pause.is_hold and pause.pending for pause in pauses) else "waiting"

    async def _begin(self, graph_input: Any) -> None:
        state = await self._thread.look()
        outstanding = await self._cards.outstanding()
        if any(state.next or pause.handback.state == "claimed" for pause in outstanding):
            raise ThreadBusy(
                f"thread {self._thread.id!r} is waiting on pause {outstanding[-1].id}; "
                "pass None as the input to carry on with it, or cancel that pause"
            )
        boundary = await self._client.boundary(
            self._thread.id, workflow=self._cards.workflow, checkpoint=_TICKET
        )
        if boundary.hold:
            await self._thread.store(graph_input)
        elif not boundary.proceed:
            raise run_ended(self._thread.id, boundary.state)
        else:
            await self._advance(await self._step(graph_input, state))

    async def _reattach(self) -> None:
        outstanding = await self._cards.outstanding()
        if any(not (pause.pending or pause.is_unreached_hold) for pause in outstanding):
            return  # Whoever claims that hand-back moves the thread.
        state = await self._existing()
        if await self._spent(state) and not await self._cards.ended():
            if any(task.result is not None or task.state for task in state.tasks):
                raise CannotResume(
                    f"a step of thread {self._thread.id!r} failed after its decision, and asking "
                    "again would repeat nodes that finished; start the thread with new input"
                )
            await self._thread.forget_answers()
        await self._advance()

    async def _existing(self) -> StateSnapshot:
        state = await self._thread.look()
        if not exists(state):
            # LangGraph would take a resume as the start of a new run.
            raise CannotResume(
                f"the checkpoint of thread {self._thread.id!r} is missing, so nothing ran; "
                "check its id, and that the checkpointer keeps threads past the approval deadline"
            )
        return state

    async def _questions(self, state: StateSnapshot) -> list[GraphQuestion]:
        layout = self._layout
        if gated := await breakpoint_question(self._thread, state, layout.gates, layout.state_key):
            return [gated]
        return [interrupt_question(self._thread.id, *raised) for raised in open_interrupts(state)]

    async def _unfinished(self, state: StateSnapshot) -> set[str]:
        """The keys of the questions whose nodes have yet to finish."""
        keys = {question.key for question in await self._questions(state)}
        if unfinished_gates(self._thread, state):
            keys.add(breakpoint_key(self._thread, state))
        return keys

    async def _spent(self, state: StateSnapshot) -> bool:
        """Whether a decision was used on a step that then failed, and is still its answer."""
        asked = {question.key for question in await self._questions(state)}
        unfinished = await self._unfinished(state)
        return any(
            (key_of(pause) in asked and pause.handback.outcome)
            or (key_of(pause) in unfinished and _failed(pause))
            for pause in await self._cards.all()
        )

    async def _step(self, graph_input: Any, state: StateSnapshot) -> bool:
        """Runs the graph. True if it stopped by itself, and not because we asked."""
        try:
            return not await self._thread.run(graph_input, state, self._should_stop)
        except Exception as error:
            raise _GraphFailed(error) from None

    async def _should_stop(self) -> bool:
        # Only a look: a boundary call would park the run before this step is in its checkpoint.
        try:
            return self._lease_lost() or await self._client.run_state(self._thread.id) != "running"
        except PausegateError:
            return True

    def _lease_lost(self) -> bool:
        return self._lease is not None and self._lease.lost

    async def _advance(self, stopped_itself: bool = False) -> None:
        """Runs ungated steps until the thread ends, or is parked on a question or a hold."""
        while True:
            if self._lease_lost():
                raise ClaimLost(409, "claim_lost", "the lease lapsed, so another holder carries on")
            # Listed before the look, so that a pause made meanwhile is not taken for a leftover.
            pending = [p for p in await self._cards.outstanding() if p.pending and not p.is_hold]
            state = await self._thread.look()
            questions = await self._questions(state)
            keys = {question.key for question in questions}
            await self._cards.withdraw([p for p in pending if key_of(p) not in keys])
            if not state.next:
                return
            if stopped_itself and not questions:
                await self._thread.stop()  # Or the next resume would walk through the breakpoint.
                raise CannotResume(
                    f"thread {self._thread.id!r} stopped at a breakpoint inside {state.next[0]!r}; "
                    "in a subgraph, use pausegate.langgraph.ask() or interrupt()"
                )
            boundary = await self._client.boundary(
                self._thread.id,
                workflow=self._cards.workflow,
                step=state.next[0],
                checkpoint=_TICKET,
            )
            if not boundary.proceed:
                if boundary.hold is None:
                    await self._thread.stop()
                return
            for question in questions:
                await self._cards.post(question, _TICKET)
            if questions:
                return
            stopped_itself = await self._step(None, state)

    async def handle(self, claim: Claim) -> None:
        """Acts on a hand-back and settles it. Raises what the graph raised."""
        self._lease = lease = Lease(self._client, claim)
        error = None
        with lease.kept():
            try:
                outcome = await self._act(claim)
            except _GraphFailed as failure:
                outcome, error = failure.report, failure.error
            except Exception as trouble:
                await lease.release(trouble)
                raise
            await lease.ack(*outcome)
        self._lease = None
        if outcome[0] and not claim.pause.is_hold:
            await self._cards.close_siblings(claim.pause)
        if error:
            raise error

    async def _act(self, claim: Claim) -> Report:
        pause = claim.pause
        if pause.is_unreached_hold:
            return "skipped", "The hold ended before it stopped the run."
        if claim.checkpoint != _TICKET:
            raise CannotResume("a graph's worker got this pause; give it a workflow of its own")
        state = await self._existing()
        if ended := await self._cards.ended():
            if state.next:
                await self._thread.stop(self._recorded(pause))
            return "skipped", f"The run was {ended}."
        if pause.is_hold:
            await (self._advance() if pause.proceed else self._thread.stop())
            return report(pause)
        for question in await self._questions(state):
            if question.key == key_of(pause):
                return await self._answer(pause, question, state)
        return await self._repeated(claim, state)

    async def _answer(self, pause: Pause, question: GraphQuestion, state: StateSnapshot) -> Report:
        pauses = await self._cards.post(question, _TICKET)
        if not question.decided(pauses):
            return None, WAITS
        if blocker := question.blocker(pauses):
            return await self._refuse(blocker)
        if await self._spent(state):
            if echo := await self._cards.echo(pause):
                return echo
            raise CannotResume("a node of this step failed, and resuming would run it again")
        try:
            await self._advance(await self._step(question.next_input(pauses), state))
        except _GraphFailed as failure:
            after = await self._thread.look()
            acted = question.key not in await self._unfinished(after)
            if acted and question.acts_in not in after.next:
                outcome, message = report(pause)
                later = f"A later step failed: {describe(failure.error)}"
                failure.report = outcome, message or later
            raise
        return report(pause)

    async def _refuse(self, refusal: Pause) -> Report:
        supervisor = self._layout.supervisor if refusal.status == "escalated" else None
        await self._thread.stop(self._recorded(refusal), supervisor)
        sequel = f"{supervisor} took over" if supervisor else "the run stopped"
        message = f"Not run: {refusal.raw.get('step')} was {refusal.status}, and {sequel}."
        try:
            await self._advance()
        except _GraphFailed as failure:
            failure.report = "skipped", f"{message} Then it failed: {describe(failure.error)}"
            raise
        return "skipped", message

    def _recorded(self, pause: Pause) -> dict[str, Any]:
        return {} if pause.is_hold else {self._layout.state_key: record(pause)}

    async def _repeated(self, claim: Claim, state: StateSnapshot) -> Report:
        """A hand-back whose question the thread no longer asks. It answers nothing."""
        if echo := await self._cards.echo(claim.pause):
            return echo
        if claim.attempt == 1:
            # The state may have been changed by hand, which leaves a question with no card.
            for question in await self._questions(state):
                await self._cards.post(question, _TICKET)
            return "skipped", "The run no longer asks this."
        # An earlier holder died part of the way, and nobody else will finish its work.
        if was_stopped(state) and not claim.pause.proceed:
            return await self._refuse(claim.pause)
        await self._advance()
        return None, "An earlier attempt had already moved the run past this."
