"""The loop of every worker: claim a workflow's hand-backs, and handle a few at a time."""

import math
import threading
import time
from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple

from ._http import log
from ._runtime import Job, Runtime
from .client import LONG_POLL, AsyncClient
from .errors import Unavailable
from .models import Claim

_LONGEST_DELAY = 60.0


class Place:
    """One handler's share of its worker."""

    def __init__(self, stopping: threading.Event) -> None:
        self.stopping = stopping
        self.idle = False
        """Set by a handler while it only waits for a person, so that other runs are not held up."""


class _Reply(NamedTuple):
    due: float
    tries: int
    run_id: str
    result: Any


class _Replies:
    """Gives each result to `on_finish` until that returns. The run is over, and is not repeated."""

    def __init__(self, runtime: Runtime, on_finish: Callable[[str, Any], Any] | None) -> None:
        self._runtime, self._on_finish = runtime, on_finish
        self.owed: list[_Reply] = []

    async def give(self, run_id: str, result: Any, tries: int = 0) -> None:
        try:
            if self._on_finish:
                await self._runtime.call(self._on_finish, run_id, result)
        except Exception:
            log.exception("on_finish failed for run %r", run_id)
            delay = min(2.0 ** min(tries, 6), _LONGEST_DELAY)
            self.owed.append(_Reply(time.monotonic() + delay, tries + 1, run_id, result))

    async def give_again(self, *, due_by: float) -> None:
        # By position, since handlers append meanwhile and results need not be comparable.
        for place in reversed(range(len(self.owed))):
            if self.owed[place].due <= due_by:
                reply = self.owed.pop(place)
                await self.give(reply.run_id, reply.result, reply.tries)


def check_concurrency(concurrency: int) -> None:
    if not isinstance(concurrency, int) or concurrency < 1:
        raise ValueError(f"concurrency is a whole number from 1, not {concurrency!r}")


async def serve(
    client: AsyncClient,
    workflow: str,
    handle: Callable[[Claim, Place], Awaitable[tuple[Any] | None]],
    on_finish: Callable[[str, Any], Any] | None,
    lease: float,
    stop: threading.Event | None,
    concurrency: int,
    *,
    inline: bool = False,
) -> None:
    """Works until `stop` is set, then lets handlers end. One run's failure stops no other.

    `handle` gives a tuple of the run's result, if the run has reached one.
    """
    check_concurrency(concurrency)
    runtime, stopping = client.http.runtime, threading.Event()
    jobs: dict[Job, Place] = {}
    replies = _Replies(runtime, on_finish)

    async def attempt(claim: Claim, place: Place) -> None:
        try:
            if ending := await handle(claim, place):
                await replies.give(claim.pause.run_id, *ending)
        except Exception:
            log.exception("could not resume run %r", claim.pause.run_id)

    try:
        while not (stop and stop.is_set()):
            jobs = {job: place for job, place in jobs.items() if not job.done()}
            await replies.give_again(due_by=time.monotonic())
            wait = 1 if stop or jobs or replies.owed else LONG_POLL
            if sum(not place.idle for place in jobs.values()) >= concurrency:
                await runtime.sleep(0.01)
            elif claim := await _claim(client, workflow, lease, wait):
                place = Place(stopping)
                if inline:
                    await attempt(claim, place)
                else:
                    jobs[runtime.spawn(attempt(claim, place))] = place
    except BaseException:
        for job in jobs:
            job.cancel()
        raise
    finally:
        stopping.set()
        while not all(job.done() for job in jobs):
            await runtime.sleep(0.01)
        await replies.give_again(due_by=math.inf)
        for reply in replies.owed:
            log.error("the worker has stopped without delivering the result of %r", reply.run_id)


async def _claim(client: AsyncClient, workflow: str, lease: float, wait: float) -> Claim | None:
    began = time.monotonic()
    try:
        if claim := await client.claim(workflow=workflow, wait=wait, lease=lease):
            return claim
    except Unavailable as error:
        await client.http.outlast(error)
    await client.http.runtime.sleep(max(0, began + 0.5 - time.monotonic()))
    return None
