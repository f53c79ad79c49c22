"""Several cards, one continuation: what the framework adapters share.

A framework stops on a *question* that needs one or more decisions, such as a model turn with
three tool calls. Each decision is a pause of its own, labelled with the question's key. The run
goes on under the claim of whichever member is handled once all are decided. Pausegate allows one
live claim a run, so members take turns, and each reads from the others' acks whether the run has
gone on already.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from .client import LONG_POLL, AsyncClient
from .errors import ApiError, Unavailable
from .lease import Lease
from .models import CardOptions, Claim, Outcome, Pause, PauseOptions

_LABEL = "sdk.question"
_LONGEST_SUMMARY = 2000
_WENT_ON = "The run went on without it."

WAITS = "The run goes on once the other requests of this step are decided."


@dataclass(frozen=True)
class Request:
    summary: str
    options: PauseOptions
    vital: bool = False
    """Whether a refusal stops the whole step, so that the other decisions no longer matter."""


@dataclass(frozen=True)
class Question:
    key: str
    requests: Sequence[Request]

    def blocker(self, pauses: Sequence[Pause]) -> Pause | None:
        """The refusal that stops the whole step, if there is one."""
        for request, pause in zip(self.requests, pauses, strict=True):
            if request.vital and not (pause.pending or pause.proceed):
                return pause
        return None

    def decided(self, pauses: Sequence[Pause]) -> bool:
        return self.blocker(pauses) is not None or not any(pause.pending for pause in pauses)


def key_of(pause: Pause) -> str | None:
    label = pause.labels.get(_LABEL)
    return label.partition("/")[0] if label else None


def report(pause: Pause, failure: str | None = None) -> tuple[Outcome, str | None]:
    """What to tell a member's approvers once the run has gone on."""
    if failure:
        return "failed", failure
    return ("ran", None) if pause.proceed else ("skipped", _WENT_ON)


class Cards:
    """The pauses of one run that an adapter made, and the run's holds."""

    def __init__(
        self, client: AsyncClient, run_id: str, workflow: str, card: CardOptions, lease: float
    ) -> None:
        self.client, self.run_id, self.workflow = client, run_id, workflow
        self._card, self._lease = card, lease

    async def all(self) -> list[Pause]:
        listed = [pause async for pause in self.client.pauses(run_id=self.run_id)]
        return [pause for pause in reversed(listed) if key_of(pause) or pause.is_hold]

    async def outstanding(self) -> list[Pause]:
        """The pauses that the run is waiting on, or has yet to act on."""
        return [
            pause
            for pause in await self.all()
            if not pause.handled and not (pause.pending and pause.is_unreached_hold)
        ]

    async def post(self, question: Question, checkpoint: Any) -> list[Pause]:
        """The question's pauses as they stand, after creating any that are missing."""
        # Found by label and not by idempotency key alone, since wording may change between deploys.
        known = {pause.labels.get(_LABEL): pause for pause in await self.all()}
        pauses = []
        for index, request in enumerate(question.requests):
            label = f"{question.key}/{index}"
            pauses.append(known.get(label) or await self._create(label, request, checkpoint))
        return pauses

    async def _create(self, label: str, request: Request, checkpoint: Any) -> Pause:
        options: PauseOptions = {**self._card, **request.options}
        options["labels"] = {
            **(self._card.get("labels") or {}),
            **(request.options.get("labels") or {}),
            _LABEL: label,
        }
        options["workflow"], options["checkpoint"] = self.workflow, checkpoint
        summary = request.summary
        if len(summary) > _LONGEST_SUMMARY:
            summary = summary[: _LONGEST_SUMMARY - 1] + "…"
        return await self.client.create(
            summary, run_id=self.run_id, idempotency_key=label, **options
        )

    async def withdraw(self, pauses: Sequence[Pause]) -> None:
        for pause in pauses:
            try:
                await self.client.cancel(pause.id, note="The run no longer asks this.")
            except ApiError as error:
                if error.code != "not_pending":
                    raise

    async def echo(self, pause: Pause) -> tuple[Outcome, str | None] | None:
        """What to report for `pause` if another member's holder has dealt with its question."""
        others = [other for other in await self.all() if key_of(other) == key_of(pause)]
        for handback in (other.handback for other in others if other.id != pause.id):
            if handback.outcome == "failed":
                return report(pause, handback.message or "The step failed.")
            if handback.outcome == "ran" or handback.message == _WENT_ON:
                return report(pause)
        for handback in (other.handback for other in others if other.id != pause.id):
            if handback.outcome == "skipped":
                return "skipped", handback.message
        return None

    async def close_siblings(self, pause: Pause) -> None:
        """Tells the approvers of the question's other members what came of it."""
        for other in await self.outstanding():
            if other.id == pause.id or other.pending or key_of(other) != key_of(pause):
                continue
            if (echo := await self.echo(other)) and (claim := await self.client.claim(other.id)):
                await Lease(self.client, claim).ack(*echo)

    async def next_claim(self) -> Claim | None:
        """Waits for a hand-back worth acting on. None once the run has nothing outstanding."""
        while True:
            began = time.monotonic()
            try:
                # Twice, because a list is no snapshot: it can show an ack but not the pause before.
                outstanding = await self.outstanding() or await self.outstanding()
                if not outstanding:
                    return None
                if claim := await self._poll(outstanding):
                    return claim
            except Unavailable as error:
                await self.client.http.outlast(error)
            await self.client.http.runtime.sleep(max(0, began + 0.1 - time.monotonic()))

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
            if claim := await self.client.claim(pause.id, lease=self._lease):
                return claim
        if ready:
            await self.client.http.runtime.sleep(0.5)
        else:
            await self.client.get(pending[0].id, wait=LONG_POLL if len(pending) == 1 else 1)
        return None

    async def ended(self) -> str | None:
        """`cancelled` or `finished` if the run is over, which voids the approvals it had."""
        try:
            state = await self.client.run_state(self.run_id)
        except ApiError as error:
            if error.code != "not_found":
                raise
            return None
        return state if state in ("cancelled", "finished") else None
