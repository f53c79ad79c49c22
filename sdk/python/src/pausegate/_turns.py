"""A run's turn as a whole: beginning one, dropping one that waits, and keeping one for a retry."""

import asyncio
import threading
import time
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager
from typing import Any

from ._http import log
from ._questions import Cards, Question, Request, key_of, was_dropped
from ._reports import ABANDONED, REPLACED, awaits_outcome
from .errors import ApiError, CannotResume, PausegateError, Retry, RunBusy
from .lease import Lease
from .models import Claim, Pause

_RETRY = Request(
    "The model failed after this run's tools had run. The run goes on from their results.",
    {"reason": "await_input", "step": "model"},
)
_NEEDS_NO_ANSWER = "This needs no answer. It only keeps the run until the model is tried again."
_MOST_TRIES = 10
_LONGEST_DELAY = 5.0
_BRIEF_CLAIM = 2.0
"""A claim that lasts longer than these seconds is taken to be running its turn."""

_beginning: set[tuple[str, str, str]] = set()
_lock = threading.Lock()


@contextmanager
def sole_beginner(cards: Cards, busy: type[RunBusy]) -> Iterator[None]:
    """Turns a double submit to this process away before it calls a model."""
    settings = cards.client.http.settings
    key = settings.url, settings.token, cards.run_id
    with _lock:
        if key in _beginning:
            raise already_begun(cards.run_id, busy)
        _beginning.add(key)
    try:
        yield
    finally:
        _beginning.discard(key)


def already_begun(run_id: str, busy: type[RunBusy] = RunBusy) -> RunBusy:
    return busy(f"run {run_id!r} is working on other input; pass None to carry on with that")


async def make_way(cards: Cards, busy: type[RunBusy], *, replace: bool) -> None:
    """Drops the waiting turn for new input, if that was asked for or its cards were cancelled."""
    if not (waiting := await _waiting(cards)):
        return
    is_cancelled = all(pause.status == "cancelled" for pause in waiting)
    if not ((replace or is_cancelled) and await _drop(cards, REPLACED)):
        raise busy(
            f"run {cards.run_id!r} is busy with pause {waiting[-1].id}; pass None as the input "
            "to carry on with it, or replace=True with other input to drop a turn that only waits"
        )


@asynccontextmanager
async def dropped_on_cancel(cards: Cards) -> AsyncIterator[None]:
    """Takes the turn's cards down if the task that began it is cancelled."""

    async def abandon() -> None:
        try:
            if any(p.id in cards.awaited and not is_kept(p) for p in await _waiting(cards)):
                await _drop(cards, ABANDONED)
        except PausegateError as error:
            log.error("the cards of run %r are still open: %s", cards.run_id, error)

    try:
        yield
    except asyncio.CancelledError:
        if cards.awaited:
            await cards.client.http.runtime.shield(abandon())
        raise


async def _waiting(cards: Cards) -> list[Pause]:
    return [pause for pause in await cards.outstanding() if not pause.is_hold]


async def _drop(cards: Cards, why: str) -> bool:
    """False if a process is running the turn, or an operator holds it."""
    began, runtime = time.monotonic(), cards.client.http.runtime
    if any(pause.is_hold and pause.pending for pause in await cards.all()):
        return False
    while waiting := await _waiting(cards):
        is_claimed = any(pause.handback.state == "claimed" for pause in waiting)
        if time.monotonic() > began + _BRIEF_CLAIM + (0 if is_claimed else _LONGEST_DELAY):
            return False
        if is_claimed or not await _give_up(cards, waiting, why):
            await runtime.sleep(0.1)
        else:
            began = time.monotonic()
    early = [pause for pause in await cards.all() if awaits_outcome(pause)]
    keys = {key_of(pause) for pause in await cards.all() if was_dropped(pause)}
    await cards.report_late({p.id: ("skipped", why) for p in early if key_of(p) in keys})
    return True


async def _give_up(cards: Cards, waiting: Sequence[Pause], why: str) -> bool:
    # First the withdrawals, whose note tells any worker to run nothing of this turn.
    await cards.withdraw([pause for pause in waiting if pause.pending], why)
    for pause in waiting:
        if not (claim := await cards.client.claim(pause.id)):
            return False
        may_have_run = claim.pause.proceed and claim.attempt > 1
        await Lease(cards.client, claim).ack(None if may_have_run else "skipped", why)
    return True


async def keep(cards: Cards, key: str, checkpoint: Any) -> None:
    """Saves the run in a pause, and ends that at once so that it can be claimed."""
    try:
        await cards.withdraw(
            await cards.post(Question(key, [_RETRY]), checkpoint), _NEEDS_NO_ANSWER
        )
    except ApiError as error:
        # The ack must follow all the same, or the tools would run again.
        log.error("run %r cannot be kept for another try: %s", cards.run_id, error)


async def free_kept(cards: Cards, pauses: Sequence[Pause]) -> None:
    """Finishes a `keep` whose process died halfway."""
    await cards.withdraw([p for p in pauses if p.pending and is_kept(p)], _NEEDS_NO_ANSWER)


def is_kept(pause: Pause) -> bool:
    return pause.summary == _RETRY.summary


def may_go_on(kept: Pause) -> bool:
    """False if a person got to the card first, and refused."""
    return kept.proceed or kept.note == _NEEDS_NO_ANSWER


def next_try(claim: Claim, why: str, *, is_worker: bool) -> Exception:
    """What to release a kept run with after it has failed again."""
    if is_worker and claim.attempt % _MOST_TRIES == 0:
        return CannotResume(f"the run failed {_MOST_TRIES} times in a row: {why}")
    return Retry(why, min(0.5 * 2 ** min(claim.attempt, 8), _LONGEST_DELAY))
