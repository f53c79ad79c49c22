"""Resuming in a process other than the one that paused."""

import threading
import time
from collections.abc import Awaitable, Callable
from typing import Any

from ._http import log
from ._runtime import finish
from .blocking import AnyClient, connect
from .client import LEASE, LONG_POLL, AsyncClient
from .errors import CannotResume, Retry, Unavailable
from .lease import Lease, describe
from .models import Claim

Handler = Callable[[Claim], Any]


async def serve(
    client: AsyncClient,
    workflow: str,
    handle: Callable[[Claim], Awaitable[object]],
    lease: float,
    stop: threading.Event | None,
) -> None:
    """Claims the workflow's hand-backs one at a time. A run that fails does not stop the rest."""
    wait = 1 if stop else LONG_POLL
    while not (stop and stop.is_set()):
        began = time.monotonic()
        try:
            claim = await client.claim(workflow=workflow, wait=wait, lease=lease)
        except Unavailable as error:
            await client.http.outlast(error)
            continue
        if claim is None:
            await client.http.runtime.sleep(max(0, began + 0.5 - time.monotonic()))
            continue
        try:
            await handle(claim)
        except Exception:
            log.exception("could not resume run %r", claim.pause.run_id)


class Worker:
    """Claims a workflow's hand-backs, keeps each lease alive, calls a handler and acks.

    `resume` gets only go-aheads; `on_refusal` gets the rest. A handler that raises is reported as
    failed and not called again, unless it raises `Retry` or `CannotResume`.
    """

    def __init__(
        self,
        workflow: str,
        resume: Handler,
        *,
        on_refusal: Handler | None = None,
        client: AnyClient | None = None,
        lease: float = LEASE,
    ) -> None:
        if not workflow:
            raise ValueError("name a workflow, or the worker would take other programs' decisions")
        self._workflow, self._client, self._lease = workflow, client, lease
        self._resume, self._on_refusal = resume, on_refusal

    def run(self, stop: threading.Event | None = None) -> None:
        """Works until `stop` is set."""
        finish(self._run(stop, blocking=True))

    async def arun(self, stop: threading.Event | None = None) -> None:
        """Works until `stop` is set or the task is cancelled. Handlers may be async."""
        await self._run(stop, blocking=False)

    async def _run(self, stop: threading.Event | None, *, blocking: bool) -> None:
        async with connect(self._client, blocking=blocking) as client:
            await serve(
                client, self._workflow, lambda claim: self._handle(client, claim), self._lease, stop
            )

    async def _handle(self, client: AsyncClient, claim: Claim) -> None:
        pause, lease = claim.pause, Lease(client, claim)
        handler = self._resume if pause.proceed else self._on_refusal
        with lease.kept():
            if handler is None or pause.is_unreached_hold:
                await lease.ack("skipped")
                return
            try:
                await client.http.runtime.call(handler, claim)
            except Retry as error:
                await lease.release(error)
            except CannotResume as error:
                await lease.release(error)
                raise
            except Exception as error:
                await lease.ack("failed", describe(error))
                raise
            else:
                await lease.ack("ran" if pause.proceed else "skipped")
