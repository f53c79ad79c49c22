"""Moving one thread along, as far as the decisions so far allow.

Nothing is remembered between calls. The checkpoint and the journal say what the thread waits for,
Pausegate says what was decided, and any process can carry on from those.
"""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from langgraph.types import StateSnapshot

from .. import _identity, _terms
from .._approval import acting_on
from .._identity import IDENTITY, ForRun
from .._questions import Cards, Question, key_of
from .._reports import awaits_outcome, is_waiting
from .._serving import Place
from ..client import show_finished
from ..errors import CannotResume, ClaimLost, PausegateError, Unavailable
from ..lease import Lease
from ..models import Pause
from . import messages
from .guard import Guard
from .journal import Journal
from .ledger import Ledger, blocker_of
from .outcomes import conclude
from .question import Layout, record
from .thread import Output, Thread, checkpoint_of

TICKET = {"adapter": "langgraph"}


class GraphFailed(Exception):
    """Wraps an error from the user's graph, to tell it from one of ours."""

    def __init__(self, error: BaseException) -> None:
        self.error = error


class Driver:
    def __init__(
        self, thread: Thread, cards: Cards, layout: Layout, output: Output, for_run: ForRun | None
    ) -> None:
        self._thread, self._cards, self._layout, self._output = thread, cards, layout, output
        self._client, self._for_run = cards.client, for_run
        self._has_begun = False
        self.loop = None if self._client.http.blocking else asyncio.get_running_loop()
        self.lease: Lease | None = None
        self.place: Place | None = None
        self.journal = Journal()
        self.has_moved = False
        self.left: StateSnapshot | None = None
        """Read while the thread was ours. After an ack or a card, it may hold another turn."""
        self._waits = 0

    async def load(self) -> StateSnapshot:
        """Reads the thread and its journal."""
        state = await self._thread.look()
        if checkpoint_of(state) is None:
            # LangGraph would take a resume as the start of a new run.
            raise CannotResume(
                f"the checkpoint of thread {self._thread.id!r} is missing, so nothing ran; "
                "check its id, and that the checkpointer keeps threads past the approval deadline"
            )
        journal = await self._thread.read_journal() or Journal()
        self.journal = journal.at(checkpoint_of(state))
        cards = [] if journal.terms is not None else await self._cards.all()
        last = next((card for card in reversed(cards) if not card.is_hold), None)
        self._cards.restore_terms(journal.terms, last)
        return state

    async def _record(self, journal: Journal) -> None:
        self._check_lease()
        await self._thread.write_journal(journal)
        self.journal = journal

    def _check_lease(self) -> None:
        if self.lease and self.lease.lost:
            raise ClaimLost(409, "claim_lost", "the lease lapsed, so another holder carries on")

    async def begin(self, graph_input: Any, mark: str, *, is_held: bool) -> None:
        thread, self._has_begun = self._thread, True
        await self._supply()
        terms, digests = self._cards.terms, thread.digests()
        settings = None if IDENTITY in digests else thread.settings()
        await self._record(Journal(settings=settings, digests=digests, terms=terms, input=mark))
        if is_held:
            await self._thread.run(graph_input, self._idle_guard())
        else:
            await self._carry_on(await self._run(graph_input))

    async def _supply(self) -> None:
        runtime, terms, keys = self._client.http.runtime, self._cards.terms, ("config", "context")
        own = await _identity.supplied(runtime, self._for_run, self._thread.id, terms, keys)
        self._thread.supply(own)

    async def _restore(self) -> None:
        """Goes on with the config and context that the thread began with, or refuses."""
        if self._for_run:
            await self._supply()
            self._thread.check(self.journal.digests)
        if self.journal.settings:
            self._thread.restore(self.journal.settings)
        if not (self._for_run or self._has_begun):
            self._thread.check(self.journal.digests)

    async def resume(self, *, has_go_ahead: bool) -> None:
        """Runs the graph until it ends, or is parked on a question or a hold."""
        is_open = has_go_ahead and (await self._thread.look()).tasks
        await self._carry_on(await self._run(None) if is_open else None)

    async def _carry_on(self, guard: Guard | None) -> None:
        while True:
            self._check_lease()
            self.left = state = await self._thread.look()
            pauses = await self._cards.all()
            is_parked = guard is not None and not guard.was_held
            asked = self.journal.asked if state.tasks else ()
            if is_parked and (refusal := blocker_of(Ledger(self.journal, pauses), asked)):
                await self.refuse(refusal)
                guard = None
                continue
            if is_parked or not state.tasks:
                keys = {question.key for question in asked}
                pending = [pause for pause in pauses if pause.pending and not pause.is_hold]
                await self._cards.withdraw([p for p in pending if key_of(p) not in keys])
            if not state.tasks:
                if self.has_moved:
                    await show_finished(self._client, self._thread.id)
                return
            if not await self._may_go_on(state):
                return
            if is_parked:
                return await self._post(state)
            guard = await self._run(None)

    async def _may_go_on(self, state: StateSnapshot) -> bool:
        step = (state.next or [task.name for task in state.tasks])[0]
        boundary = await self._client.boundary(
            self._thread.id, workflow=self._cards.workflow, step=step, checkpoint=TICKET
        )
        if not boundary.proceed and boundary.hold is None:
            await self.stop(None)
        return boundary.proceed

    async def _post(self, state: StateSnapshot) -> None:
        if not self.journal.asked:
            raise CannotResume(
                f"thread {self._thread.id!r} stopped in {state.tasks[0].name!r} with nothing to ask"
            )
        # Last come the cards whose refusal would take all the others down.
        for question in sorted(self.journal.asked, key=lambda asked: asked.requests[0].vital):
            await self._cards.post(question, TICKET)

    def _idle_guard(self) -> Guard:
        guard = Guard(self._thread.graph, self._layout, Ledger(self.journal, ()), self, {})
        guard.runs_nothing = True
        return guard

    def _results(self) -> dict[str, Any]:
        return {call: self._thread.unpack(text) for call, text in self.journal.results.items()}

    async def _run(self, graph_input: Any) -> Guard:
        """Runs the graph once, with every decision that there is, and records what came of them."""
        thread, before = self._thread, self.journal
        if graph_input is None:
            await self._restore()
        pauses = await self._cards.all()
        ledger = Ledger(before, pauses)
        keys = {question.key for question in before.asked}
        offered = [p for p in ledger.unused() if not p.handled or key_of(p) in keys]
        retried = {p.id for p in offered if before.is_running or p.id in before.uncertain}
        if self.lease and self.lease.claim.attempt > 1:
            retried.add(self.lease.claim.pause.id)
        if offered:
            await self._record(replace(before, is_running=True))

        guard = Guard(thread.graph, self._layout, ledger, self, self._results())
        if self.lease and self.lease.claim.pause.is_hold:
            guard.hold = self.lease.claim.pause
        self.has_moved = True
        error: BaseException | None = None
        try:
            with _terms.under(thread.id, self._cards.terms), acting_on(None):
                await thread.run(graph_input, guard, self._output)
        except (Exception, asyncio.CancelledError) as raised:
            error = raised
        error = error or guard.trouble

        async def record() -> None:
            checkpoint = checkpoint_of(await thread.look())
            after = conclude(guard, checkpoint, error, offered, retried, thread.pack)
            if checkpoint != before.checkpoint:
                acked = {p.id for p in pauses if p.handled and not awaits_outcome(p)}
                acked &= before.reports.keys()
                reports = {p: r for p, r in after.reports.items() if p not in acked}
                after = replace(after, reports=reports)
            await self._record(
                replace(after, digests=after.digests and thread.digests(after.digests))
            )
            if any(map(awaits_outcome, pauses)):
                await self._cards.report_late(after.reports)

        # Unless this is recorded, a cancelled task would look like a crash, and be run again.
        await self._client.http.runtime.shield(record())
        if error:
            raise GraphFailed(error)
        return guard

    async def refuse(self, refusal: Pause) -> None:
        """Stops the thread, and schedules the supervisor after an escalation."""
        supervisor = self._layout.supervisor if refusal.status == "escalated" else None
        sequel = f"{supervisor} took over" if supervisor else "the run stopped"
        message = f"Not run: {refusal.raw.get('step')} was {refusal.status}, and {sequel}."
        pauses = [p for p in await self._cards.all() if not p.handled or is_waiting(p)]
        unused = Ledger(self.journal, pauses).unused()
        reports = {p.id: self.journal.report_for(p, message) for p in unused}
        reports |= self.journal.reports
        await self._record(replace(self.journal, reports=reports, stopping=refusal.id))
        await self._cards.report_late(reports)
        await self.stop(refusal, supervisor)

    async def stop(self, cause: Pause | None, goto: str | None = None) -> None:
        """Drops every waiting node unrun, and leaves the state fit for the next turn."""
        thread, self.has_moved, self.left = self._thread, True, None
        ran = {m.tool_call_id: m for m in messages.tool_messages(list(self._results().values()))}
        ledger = Ledger(self.journal, await self._cards.all())
        cards = [card for asked in self.journal.asked for card in ledger.pauses_of(asked) if card]
        state = await thread.drop_tasks()
        changes = {}
        for key, history in thread.values(state).items():
            if calls := messages.open_calls(history):
                unrun = messages.turn_not_run(calls, cards, cause)
                answers = [ran.get(answer.tool_call_id, answer) for answer in unrun]
                changes[key] = messages.appended(thread.graph.channels[key], history, answers)
        if cause and not cause.is_hold:
            changes |= thread.setting(state, self._layout.state_key, record(cause))
        await thread.update(changes, goto, self._idle_guard())
        await self._record(replace(self.journal.at(None), checkpoint=None, stopping=None))

    async def should_stop(self) -> bool:
        # Only a look: a boundary call would park the run before this step is in its checkpoint.
        try:
            self._check_lease()
            return await self._client.run_state(self._thread.id) != "running"
        except PausegateError:
            return True

    async def wait_for(
        self, question: Question, is_wanted: Callable[[], bool]
    ) -> Sequence[Pause] | None:
        """Posts a question of running code, and waits. None if the code must stop after all."""
        self._count_waits(1)
        try:
            # Only the claim keeps other processes from running the thread meanwhile.
            while self.lease and not (self.lease.lost or self._cards.stopping) and is_wanted():
                try:
                    if await self._cards.ended():
                        return None
                    pauses = await self._cards.post(question, TICKET)
                    if question.decided(pauses) and not await self.should_stop():
                        return pauses if is_wanted() else None
                    await self._cards.await_change([pause for pause in pauses if pause.pending])
                except Unavailable as error:
                    await self._client.http.outlast(error)
            return None
        finally:
            self._count_waits(-1)

    def _count_waits(self, change: int) -> None:
        self._waits += change
        if self.place:
            self.place.idle = self._waits > 0
