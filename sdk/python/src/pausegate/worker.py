"""Resuming in a process other than the one that paused."""

import threading
from collections.abc import Callable
from typing import Any

from . import _terms
from ._approval import Approval
from ._reports import describe
from ._runtime import finish
from ._serving import Place, check_concurrency, serve
from .blocking import AnyClient, connect
from .client import LEASE, AsyncClient
from .errors import CannotResume, Retry
from .lease import Lease
from .models import Claim

Handler = Callable[[Claim], Any]


class Worker:
    """Claims a workflow's hand-backs, keeps each lease alive, calls a handler and acks.

    `resume` gets only go-aheads; `on_refusal` gets the rest. A handler that raises is reported as
    failed and not called again, unless it raises `Retry` or `CannotResume`. Up to `concurrency`
    runs are handled at once. After the ack, `on_finish` gets the run's id and the handler's result,
    again and again until it returns. A card that a handler posts has the terms of its run.
    """

    def __init__(
        self,
        workflow: str,
        resume: Handler,
        *,
        on_refusal: Handler | None = None,
        on_finish: Callable[[str, Any], Any] | None = None,
        concurrency: int = 1,
        client: AnyClient | None = None,
        lease: float = LEASE,
    ) -> None:
        if not workflow:
            raise ValueError("name a workflow, or the worker would take other programs' decisions")
        check_concurrency(concurrency)
        self._workflow, self._client, self._lease = workflow, client, lease
        self._resume, self._on_refusal, self._on_finish = resume, on_refusal, on_finish
        self._concurrency = concurrency

    def run(self, stop: threading.Event | None = None) -> None:
        """Works until `stop` is set."""
        finish(self._run(stop, blocking=True))

    async def arun(self, stop: threading.Event | None = None) -> None:
        """Works until `stop` is set or the task is cancelled. Handlers may be async."""
        await self._run(stop, blocking=False)

    async def _run(self, stop: threading.Event | None, *, blocking: bool) -> None:
        async with connect(self._client, blocking=blocking) as client:

            async def handle(claim: Claim, _: Place) -> tuple[Any] | None:
                return await self._handle(client, claim)

            # Alone, a handler stays on the caller's thread, where its connections were opened.
            limit, inline = self._concurrency, self._concurrency == 1
            workflow, on_finish = self._workflow, self._on_finish
            await serve(
                client, workflow, handle, on_finish, self._lease, stop, limit, inline=inline
            )

    async def _handle(self, client: AsyncClient, claim: Claim) -> tuple[Any] | None:
        pause, lease = claim.pause, Lease(client, claim)
        handler = self._resume if pause.proceed else self._on_refusal
        with lease.kept():
            if handler is None or pause.is_unreached_hold:
                await lease.ack("skipped")
                return None
            approval = Approval(pause)
            try:
                with _terms.under(pause.run_id, _terms.of_card(pause)), approval.running():
                    result = await client.http.runtime.call(handler, claim)
            except Retry as error:
                await lease.release(error)
                return None
            except CannotResume as error:
                await lease.release(error)
                raise
            except BaseException as error:
                await lease.ack(*approval.report if pause.proceed else ("skipped", describe(error)))
                raise
            await lease.ack("ran" if pause.proceed else "skipped")
        return (result,)
