"""Working under a claim: the lease stays alive, and the hand-back is settled afterwards."""

import dataclasses
import threading
import time
from collections.abc import Coroutine, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from ._http import Http, log
from ._reports import describe
from ._runtime import finish
from .client import AsyncClient
from .errors import ApiError, CannotResume, ClaimLost, PausegateError, Retry, Unavailable
from .models import Claim, Outcome

_claimed: ContextVar[str | None] = ContextVar("pausegate_claimed_run", default=None)


def is_claimed_by_caller(run_id: str) -> bool:
    """A run has one claim at a time, so code under that claim would wait for itself."""
    return _claimed.get() == run_id


class Lease:
    def __init__(self, client: AsyncClient, claim: Claim) -> None:
        self.claim = claim
        self._client = client
        self._good_until = time.monotonic() + claim.lease

    @property
    def lost(self) -> bool:
        """Whether another holder may have the hand-back by now."""
        return time.monotonic() > self._good_until

    @contextmanager
    def kept(self) -> Iterator[None]:
        # A thread for async callers too: a tool that blocks the event loop must not cost the lease.
        done = threading.Event()
        name = "pausegate-lease"
        threading.Thread(target=self._renew, args=(done,), name=name, daemon=True).start()
        outer = _claimed.set(self.claim.pause.run_id)
        try:
            yield
        finally:
            _claimed.reset(outer)
            done.set()

    def _renew(self, done: threading.Event) -> None:
        interval = self.claim.lease / 4
        if done.wait(interval):
            return
        settings = dataclasses.replace(self._client.http.settings, retry_for=interval)
        client = AsyncClient.over(Http(settings, blocking=True))
        try:
            while True:
                began = time.monotonic()
                try:
                    finish(client.extend(self.claim))
                    self._good_until = began + self.claim.lease
                except ClaimLost:
                    self._good_until = 0
                    return
                except PausegateError as error:
                    log.warning("could not extend the lease on %s: %s", self.claim.pause.id, error)
                if done.wait(max(0, began + interval - time.monotonic())):
                    return
        finally:
            finish(client.close())

    async def ack(self, outcome: Outcome | None, message: str | None = None) -> None:
        await self._settle(self._client.ack(self.claim, outcome, message))

    async def release(self, error: BaseException) -> None:
        """Gives the hand-back up: for good after `CannotResume`, else for another try."""
        if not isinstance(error, Exception):
            await self._settle(self._client.release(self.claim))
            return
        retry = not isinstance(error, CannotResume)
        delay = error.delay if isinstance(error, Retry) else 5 * retry
        text = str(error) if isinstance(error, PausegateError) else describe(error)
        await self._settle(self._client.release(self.claim, error=text, retry=retry, delay=delay))

    async def _settle(self, request: Coroutine[Any, Any, None]) -> None:
        # Raising here would make an action that ran look like one that did not.
        try:
            await self._client.http.runtime.shield(request)
        except (ApiError, Unavailable) as error:
            log.error("pause %s may be handed back again: %s", self.claim.pause.id, error)
