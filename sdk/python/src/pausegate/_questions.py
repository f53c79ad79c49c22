"""Several cards, one continuation: what the framework adapters share.

A framework stops on a *question* that needs one or more decisions, such as a model turn with
three tool calls. Each decision is a pause of its own, labelled with the question's key. The run
goes on under the claim of whichever member is handled once all are decided. Pausegate allows one
live claim a run, so members take turns, and each finds out whether the run has gone on already.
"""

import threading
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from . import _terms
from ._defaults import includes
from ._http import log
from ._reports import ABANDONED, NOT_ASKED, REPLACED, Report, awaits_outcome
from ._values import same
from .client import LONG_POLL, AsyncClient
from .errors import ApiError, Replaced, Unavailable
from .lease import Lease
from .models import CardOptions, Claim, Pause, PauseOptions

_LABEL = "sdk.question"
_LONGEST_SUMMARY = 2000
_SUMMARY_KEYS = ("summary", "question", "message", "description")


@dataclass(frozen=True)
class Request:
    summary: str
    options: PauseOptions
    vital: bool = False
    """Whether a refusal stops the whole step, so that the other decisions no longer matter."""
    remarks: Sequence[str] = ()
    """What the SDK has to add, above the author's own `detail`."""
    fixed_args: Any = None
    """A tool call's arguments without its generated defaults, whose values the card settles."""

    def is_shown_by(self, pause: Pause) -> bool:
        shown, action = pause.action, self.options.get("action")
        if shown is None or action is None:
            return shown is None and action is None
        is_fixed = self.fixed_args is not None and includes(shown.args, self.fixed_args)
        return shown.tool == action["tool"] and (is_fixed or same(shown.args, action["args"]))


@dataclass(frozen=True)
class Question:
    key: str
    requests: Sequence[Request]
    numbers: Sequence[int] = field(default=(), kw_only=True)
    """The requests' places in their step, if only some of the step is asked."""

    @property
    def labels(self) -> list[str]:
        return [f"{self.key}/{n}" for n in self.numbers or range(len(self.requests))]

    def blocker(self, pauses: Sequence[Pause | None]) -> Pause | None:
        """The refusal that stops the whole step, if there is one."""
        for request, pause in zip(self.requests, pauses, strict=True):
            if request.vital and pause and not (pause.pending or pause.proceed):
                return pause
        return None

    def decided(self, pauses: Sequence[Pause | None]) -> bool:
        return self.blocker(pauses) is not None or all(p and not p.pending for p in pauses)


def summary_of(node: str, value: Any) -> str:
    candidates = [value.get(key) for key in _SUMMARY_KEYS] if isinstance(value, dict) else [value]
    texts = (text for text in candidates if isinstance(text, str) and text.strip())
    return next(texts, f"Continue {node}")


def shortened(summary: str) -> str:
    return summary if len(summary) <= _LONGEST_SUMMARY else summary[: _LONGEST_SUMMARY - 1] + "…"


def label_of(pause: Pause) -> str | None:
    return pause.labels.get(_LABEL)


def key_of(pause: Pause) -> str | None:
    label = label_of(pause)
    return label.partition("/")[0] if label else None


def was_dropped(pause: Pause) -> str | None:
    """Why the pause's whole turn was given up, if it was."""
    note = pause.note if pause.status == "cancelled" else None
    return next(
        (why for why in (REPLACED, ABANDONED) if why in (note, pause.handback.message)), None
    )


def was_withdrawn(pause: Pause) -> bool:
    """Whether an adapter took the card down itself, which is nobody's refusal."""
    return bool(was_dropped(pause)) or (pause.status == "cancelled" and pause.note == NOT_ASKED)


def _is_outstanding(pause: Pause) -> bool:
    return not pause.handled and not (pause.pending and pause.is_unreached_hold)


class Cards:
    """The pauses of one run that an adapter made, and the run's holds."""

    def __init__(
        self, client: AsyncClient, run_id: str, workflow: str, card: CardOptions, lease: float
    ) -> None:
        self.client, self.run_id, self.workflow = client, run_id, workflow
        self.terms, self.lease = card, lease
        self.awaited: set[str] = set()
        """The pauses that this caller has posted or waited for."""
        self.watcher: Callable[[Pause], None] = lambda _: None
        """Is shown every pause that is read or made."""
        self.stop: threading.Event | None = None
        """Once it is set, nothing waits for a person any more."""

    @property
    def stopping(self) -> bool:
        return self.stop is not None and self.stop.is_set()

    def restore_terms(self, stored: CardOptions | None, last: Pause | None) -> None:
        """Takes on the terms that the run began with. An earlier release stored none."""
        if stored is not None:
            self.terms = stored
        elif last:
            self.terms = _terms.merged(self.terms, _terms.of_card(last))

    async def all(self) -> list[Pause]:
        listed = [pause async for pause in self.client.pauses(run_id=self.run_id)]
        pauses = [pause for pause in reversed(listed) if key_of(pause) or pause.is_hold]
        for pause in pauses:
            self.watcher(pause)
        return pauses

    async def outstanding(self) -> list[Pause]:
        """The pauses that the run is waiting on, or has yet to act on."""
        return [pause for pause in await self.all() if _is_outstanding(pause)]

    async def post(
        self, question: Question, checkpoint: Any, *, first_key: str | None = None
    ) -> list[Pause]:
        """The question's pauses as they stand, after creating any that are missing."""
        # Found by label and not by idempotency key alone, since wording may change between deploys.
        known = {label_of(pause): pause for pause in await self.all()}
        pauses: list[Pause] = []
        for label, request in zip(question.labels, question.requests, strict=True):
            if (pause := known.get(label)) is None:
                key = label if pauses else first_key or label
                creating = self._create(label, key, request, checkpoint)
                pause = await self.client.http.runtime.shield(creating)
            pauses.append(pause)
            self.watcher(pause)
        return pauses

    async def _create(self, label: str, key: str, request: Request, checkpoint: Any) -> Pause:
        options: PauseOptions = {**request.options}
        options["labels"] = {**(options.get("labels") or {}), _LABEL: label}
        options["workflow"], options["checkpoint"] = self.workflow, checkpoint
        options["detail"] = "\n".join(filter(None, [*request.remarks, options.get("detail")]))
        with _terms.under(self.run_id, self.terms):
            pause = await self.client.create(
                shortened(request.summary), run_id=self.run_id, idempotency_key=key, **options
            )
        self.awaited.add(pause.id)
        return pause

    async def withdraw(self, pauses: Sequence[Pause], note: str = NOT_ASKED) -> None:
        for pause in pauses:
            try:
                await self.client.cancel(pause.id, note=note)
            except ApiError as error:
                if error.code != "not_pending":
                    raise

    async def report_late(self, reports: Mapping[str, Report]) -> None:
        """Adds the outcomes of decisions that were acked before their calls were made."""
        try:
            for pause in await self.all() if reports else ():
                outcome, message = reports.get(pause.id, (None, None))
                if outcome and awaits_outcome(pause):
                    await self.client.report(pause.id, outcome, message)
        except (ApiError, Unavailable) as error:
            # The ack must follow all the same, or the calls would be made again.
            log.error("a card of run %r is left without its outcome: %s", self.run_id, error)

    async def settle(self, reports: Mapping[str, Report]) -> None:
        """Tells the approvers what came of decisions that were used under another's claim."""
        for pause in await self.outstanding() if reports else ():
            is_known = pause.id in reports and not pause.pending
            if is_known and (claim := await self.client.claim(pause.id)):
                await Lease(self.client, claim).ack(*reports[pause.id])

    async def next_claim(self) -> Claim | None:
        """Waits for a hand-back worth acting on. None once the run has nothing outstanding."""
        while not self.stopping:
            began = time.monotonic()
            try:
                # Twice, because a list is no snapshot: it can show an ack but not the pause before.
                outstanding = await self._awaiting() or await self._awaiting()
                if not outstanding:
                    return None
                if claim := await self._poll(outstanding):
                    return claim
            except Unavailable as error:
                await self.client.http.outlast(error)
            await self.client.http.runtime.sleep(max(0, began + 0.1 - time.monotonic()))
        return None

    async def _awaiting(self) -> list[Pause]:
        pauses = await self.all()
        if any(pause.id in self.awaited and was_dropped(pause) for pause in pauses):
            raise Replaced(f"the turn that run {self.run_id!r} was waiting on has been dropped")
        outstanding = list(filter(_is_outstanding, pauses))
        self.awaited.update(pause.id for pause in outstanding)
        return outstanding

    async def _poll(self, outstanding: list[Pause]) -> Claim | None:
        pending = [pause for pause in outstanding if pause.pending]
        undecided = {key_of(pause) for pause in pending} - {None}
        # A go-ahead is left until its question is decided, so that its ack can say what happened.
        ready = [
            pause
            for pause in outstanding
            if not pause.pending and not (pause.proceed and key_of(pause) in undecided)
        ]
        for pause in sorted(ready, key=lambda pause: not pause.proceed):
            if claim := await self.client.claim(pause.id, lease=self.lease):
                return claim
        await self.await_change([] if ready else pending)
        return None

    async def await_change(self, pending: Sequence[Pause]) -> None:
        """Returns when one of these pauses may have been decided, and now and then besides."""
        if not pending:
            await self.client.http.runtime.sleep(0.5)
            return
        is_all_that_matters = len(pending) == 1 and self.stop is None
        await self.client.get(pending[0].id, wait=LONG_POLL if is_all_that_matters else 1)

    async def ended(self) -> str | None:
        return await self.client.ended(self.run_id)
