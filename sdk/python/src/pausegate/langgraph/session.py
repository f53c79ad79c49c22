"""One caller's dealings with a thread: new input, claims and acks, and the result.

A hand-back is acked only after the thread has ended or its next pause exists, so a crash always
leaves something to be offered again.
"""

from collections.abc import Awaitable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from langgraph.types import StateSnapshot

from .. import _turns
from .._identity import ForRun
from .._questions import Cards, key_of, was_dropped, was_withdrawn
from .._reports import MOVED_ON, NOT_ASKED, Report, describe, is_waiting, report, waits
from .._serving import Place
from .._values import digest
from ..client import run_ended
from ..errors import CannotResume
from ..lease import Lease
from ..models import Claim, Pause
from . import turn_lock
from .driver import TICKET, Driver, GraphFailed
from .question import Layout
from .thread import Output, Thread, checkpoint_of, was_stopped
from .turn_lock import ThreadBusy

Status = Literal["finished", "stopped", "cancelled", "waiting", "held"]


@dataclass(frozen=True)
class Result:
    status: Status
    """`stopped` means that a refusal ended the thread early. Only `start` leaves it `waiting` on
    a decision or `held` by an operator."""
    values: Any
    """The thread's state, as far as the graph's output schema has it."""
    pauses: Sequence[Pause]
    """The pauses that this call met, oldest first."""


class Session:
    def __init__(
        self, thread: Thread, cards: Cards, layout: Layout, output: Output, for_run: ForRun | None
    ) -> None:
        self._thread, self._cards = thread, cards
        self._driver = Driver(thread, cards, layout, output, for_run)

    async def run(self, graph_input: Any, *, wait: bool, replace: bool) -> Result:
        earlier = {pause.id for pause in await self._cards.all() if pause.handled}
        journal = await self._thread.read_journal() if graph_input is None else None
        if graph_input is None:
            await self._go(self._reattach(), wait=wait)
        else:
            async with _turns.dropped_on_cancel(self._cards):
                await self._go(self._begin(graph_input, replace=replace), wait=wait)
        if wait and journal and journal.failed and not self._driver.has_moved:
            # The process that met the failure died before its acks, which had to come first.
            await self._go(self._reattach(), wait=wait)
        result = await self._result(earlier, waited=wait)
        if wait and result.status in ("waiting", "held") and not self._cards.stopping:
            messages = (pause.handback.message for pause in reversed(result.pauses))
            why = next(filter(None, messages), None)
            raise CannotResume(f"thread {self._thread.id!r} failed in another process: {why}")
        return result

    async def _go(self, first: Awaitable[None], *, wait: bool) -> None:
        try:
            await first
        except GraphFailed as failure:
            raise failure.error from failure.error.__cause__
        while wait and (claim := await self._cards.next_claim()):
            await self.handle(claim)

    async def work(self, claim: Claim, place: Place) -> Result | None:
        """Handles a worker's claim. Gives the result if that brought the thread to its end."""
        self._driver.place, self._cards.stop = place, place.stopping
        earlier = {pause.id for pause in await self._cards.all() if pause.handled}
        await self.handle(claim)
        result = await self._result(earlier, waited=False) if self._driver.has_moved else None
        return result if result and result.status not in ("waiting", "held") else None

    async def _result(self, earlier: set[str], *, waited: bool) -> Result:
        pauses = [pause for pause in await self._cards.all() if pause.id not in earlier]
        state = self._driver.left
        if state is None or (waited and state.tasks):
            state = await self._thread.look()
        return Result(await self._status(state, pauses), self._thread.output(state), pauses)

    async def _status(self, state: StateSnapshot, pauses: Sequence[Pause]) -> Status:
        if not state.tasks and not was_stopped(state):
            return "finished"
        ended = await self._cards.ended()
        # A run that was open when this call left it may since have been finished by a worker.
        if ended == "cancelled" or (ended and state.tasks and state is not self._driver.left):
            return "cancelled"
        if not state.tasks:
            return "stopped"
        return "held" if any(pause.is_hold and pause.pending for pause in pauses) else "waiting"

    async def _begin(self, graph_input: Any, *, replace: bool) -> None:
        thread, cards, mark = self._thread, self._cards, digest(self._thread.id, graph_input)
        with _turns.sole_beginner(cards, ThreadBusy):
            async with turn_lock.held(thread, cards.client.http.runtime, cards.lease):
                await self._make_way(mark, replace=replace)
                boundary = await cards.client.boundary(
                    thread.id, workflow=cards.workflow, checkpoint=TICKET
                )
                if not (boundary.proceed or boundary.hold):
                    raise run_ended(thread.id, boundary.state)
                await self._driver.begin(graph_input, mark, is_held=boundary.hold is not None)

    async def _make_way(self, mark: str, *, replace: bool) -> None:
        """Ends the last turn, or raises if new input may not."""
        thread, cards = self._thread, self._cards
        if not (await thread.look()).tasks:
            await self._settle_last_turn()
        journal = await thread.read_journal()
        is_repeat = journal is not None and journal.input == mark
        await _turns.make_way(cards, ThreadBusy, replace=replace and not is_repeat)
        state, holds = await thread.look(), await cards.outstanding()
        if any(state.tasks or hold.handback.state == "claimed" for hold in holds):
            raise ThreadBusy(f"thread {thread.id!r} is held; pass None to carry on with it")
        if state.tasks:
            terms = cards.terms
            await self._driver.load()
            await self._driver.stop(None)
            cards.terms = terms

    async def _settle_last_turn(self) -> None:
        """Acks what is left of it, so that no worker takes that as a reason to run the new one."""
        if left := [pause for pause in await self._cards.outstanding() if not pause.is_hold]:
            journal = await self._thread.read_journal()
            reports = journal.reports if journal else {}
            await self._cards.withdraw([pause for pause in left if pause.pending])
            await self._cards.settle({p.id: reports.get(p.id, (None, NOT_ASKED)) for p in left})

    async def _reattach(self) -> None:
        """Carries a thread on, unless a decision or a holder will."""
        if not await self._is_unattended():
            return
        state = await self._driver.load()
        journal, outstanding = self._driver.journal, await self._cards.outstanding()
        if not await self._is_unattended():
            return
        is_current = journal.checkpoint == checkpoint_of(state)
        if not is_current or not any(pause.pending for pause in outstanding):
            await self._driver.resume(has_go_ahead=False)
        elif not journal.failed and not any(pause.is_hold for pause in outstanding):
            for question in journal.asked:
                await self._cards.post(question, TICKET)

    async def _is_unattended(self) -> bool:
        return all(p.pending or p.is_unreached_hold for p in await self._cards.outstanding())

    async def handle(self, claim: Claim) -> None:
        """Acts on a hand-back and settles it. Raises what the graph raised."""
        driver, runtime = self._driver, self._cards.client.http.runtime
        error: BaseException | None = None
        driver.lease = lease = Lease(self._cards.client, claim)
        try:
            with lease.kept():
                try:
                    outcome = await self._act(claim)
                except GraphFailed as failure:
                    error = failure.error
                    await runtime.shield(self._settle_failure(lease, error))
                except BaseException as trouble:
                    await lease.release(trouble)
                    raise
                else:
                    await lease.ack(*outcome)
        finally:
            driver.lease = None
        await self._cards.settle(driver.journal.reports)
        if error:
            raise error

    async def _settle_failure(self, lease: Lease, error: BaseException) -> None:
        claim, journal = lease.claim, self._driver.journal
        is_kept = _turns.is_kept(claim.pause)
        was_used = claim.pause.id in journal.reports
        if isinstance(error, CannotResume) and not was_used:
            await lease.release(error)
        elif is_kept and journal.may_retry:
            is_worker = self._driver.place is not None
            await lease.release(_turns.next_try(claim, describe(error), is_worker=is_worker))
        else:
            await self._keep_for_retry()
            is_own = is_kept or claim.pause.is_hold
            await lease.ack(*("failed", describe(error)) if is_own else self._report(claim))

    async def _keep_for_retry(self) -> None:
        """A worker has no caller who would get the error and try again."""
        journal = self._driver.journal
        if self._driver.place and journal.failed and journal.may_retry:
            key = digest("retry", journal.checkpoint, sorted(journal.reports))
            await _turns.keep(self._cards, key, TICKET)

    async def _act(self, claim: Claim) -> Report:
        pause, driver = claim.pause, self._driver
        if pause.is_unreached_hold:
            return "skipped", "The hold ended before it stopped the run."
        if claim.checkpoint != TICKET:
            raise CannotResume("a graph's worker got this pause; give it a workflow of its own")
        members = [other for other in await self._cards.all() if key_of(other) == key_of(pause)]
        why = next(filter(None, map(was_dropped, members)), None)
        if why or was_withdrawn(pause):
            return "skipped", why or NOT_ASKED
        state = await driver.load()
        if ended := await self._cards.ended():
            if state.tasks:
                await driver.stop(pause)
            unused = [pause, *filter(is_waiting, members)]
            reports = {p.id: driver.journal.report_for(p, f"The run was {ended}.") for p in unused}
            await self._cards.report_late(reports)
            return reports[pause.id]
        if _turns.is_kept(pause):
            if not (driver.journal.failed and _turns.may_go_on(pause)):
                return "skipped", NOT_ASKED
            await driver.resume(has_go_ahead=False)
            return None, "The run went on."
        if pause.is_hold:
            await (driver.resume(has_go_ahead=False) if pause.proceed else driver.stop(pause))
            return report(pause)
        await self._move(claim, state)
        if claim.attempt > 1:
            await self._keep_for_retry()
        return self._report(claim)

    def _report(self, claim: Claim) -> Report:
        pause, journal = claim.pause, self._driver.journal
        if pause.id not in journal.reports:
            if any(question.key == key_of(pause) for question in journal.asked):
                return waits(pause)
            if claim.attempt > 1:
                return None, MOVED_ON
        return journal.report_for(pause, NOT_ASKED)

    async def _move(self, claim: Claim, state: StateSnapshot) -> None:
        """Runs the graph if this decision lets it, or if an earlier holder died part of the way."""
        pause, driver, journal = claim.pause, self._driver, self._driver.journal
        is_repeat = claim.attempt > 1
        question = next((asked for asked in journal.asked if asked.key == key_of(pause)), None)
        refusal = None
        if journal.stopping:
            refusal = await self._cards.client.get(journal.stopping)
        elif pause.id in journal.reports:
            if not is_repeat or journal.failed:
                return
        elif question:
            pauses = await self._cards.post(question, TICKET)
            if not question.decided(pauses):
                return
            refusal = question.blocker(pauses)
        elif is_repeat and was_stopped(state) and not pause.proceed:
            refusal = pause
        elif journal.checkpoint == checkpoint_of(state) and not (is_repeat or journal.is_running):
            return
        if refusal:
            await driver.refuse(refusal)
        await driver.resume(has_go_ahead=refusal is None and pause.id not in journal.reports)
