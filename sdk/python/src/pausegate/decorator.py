"""`@gate`: one function behind an approval."""

import asyncio
import dataclasses
import functools
import hashlib
import inspect
import uuid
from collections.abc import Callable, Collection, Coroutine
from contextlib import suppress
from typing import Any, ParamSpec, TypeVar, cast

from typing_extensions import Unpack

from . import _frameworks, _json, _terms
from ._approval import Approval
from ._call import Call
from ._http import Http
from ._reports import ABANDONED
from ._runtime import finish
from .blocking import AnyClient, connect
from .client import LEASE, AsyncClient, show_finished
from .errors import PausegateError, Unavailable
from .lease import Lease, is_claimed_by_caller
from .models import CardOptions, Claim, Pause, in_words

P = ParamSpec("P")
T = TypeVar("T")

# Seconds without a waiting caller after which the server takes a card down.
_ABANDONED_AFTER = 30


def gate(
    summary: str,
    *,
    tool: str | None = None,
    editable: bool = False,
    omit: Collection[str] = (),
    once: str | None = None,
    run_id: str | None = None,
    workflow: str | None = None,
    client: AnyClient | None = None,
    lease: float = LEASE,
    **card: Unpack[CardOptions],
) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Makes each call wait for approval, and raise a `NotApproved` without it.

    The card shows the call's arguments, except a method's own object and those in `omit`.
    `summary`, `once` and `run_id` are format strings over the arguments.

    Calls with the same `once` share one request: a restarted process finds its card again, and
    the function runs for only one of the callers. With `editable`, it runs with the approver's
    edits.
    """
    if not isinstance(summary, str):
        raise TypeError('give the gate a summary: @gate("Delete {table}")')

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        if inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
            raise TypeError("a generator would run after its claim has ended; return a list")
        signature = inspect.signature(function)
        if unknown := set(omit) - set(signature.parameters):
            raise TypeError(f"omit names no parameter of {function.__name__}: {sorted(unknown)}")
        tool_name = tool or function.__name__

        async def gated(call: Call, *, blocking: bool, gives_words: bool) -> Any:
            name = _digest(tool_name, call.render(once)) if once else uuid.uuid4().hex
            run = call.render(run_id) if run_id else f"{tool_name[:64]}-{name[:16]}"
            if is_claimed_by_caller(run):
                raise PausegateError(f"run {run!r} is claimed by the caller; use another run_id")

            async def create(api: AsyncClient) -> Pause:
                with _terms.under(run, _terms.in_force()):
                    return await api.create(
                        call.summary,
                        run_id=run,
                        idempotency_key=name,
                        workflow=workflow,
                        action={"tool": tool_name, "args": call.shown},
                        editable=editable,
                        withdraw_after=None if once else _ABANDONED_AFTER,
                        **card,
                    )

            async with connect(client, blocking=blocking) as api:
                claim = await _decision(api, create, lease, withdraw=not once)
                try:
                    return await _run(api, claim, function, call, gives_words=gives_words)
                finally:
                    # A run that the caller named may have more to do.
                    if not run_id:
                        await show_finished(api, run)

        @functools.wraps(function)
        def sync_call(*args: P.args, **kwargs: P.kwargs) -> Any:
            call = Call(function, signature.bind(*args, **kwargs), summary, omit)
            caller = _frameworks.direct_caller(function, args)
            if caller == _frameworks.ADK and _frameworks.is_on_a_loop():
                # ADK calls a sync tool on its event loop, and awaits what that returns.
                return gated(call, blocking=False, gives_words=True)
            return finish(gated(call, blocking=True, gives_words=caller is not None))

        @functools.wraps(function)
        async def async_call(*args: P.args, **kwargs: P.kwargs) -> Any:
            call = Call(function, signature.bind(*args, **kwargs), summary, omit)
            caller = _frameworks.direct_caller(function, args)
            return await gated(call, blocking=False, gives_words=caller is not None)

        is_async = inspect.iscoroutinefunction(function)
        return cast(Callable[P, T], async_call if is_async else sync_call)

    return decorate


def _digest(*parts: str) -> str:
    return hashlib.sha256(_json.encode(parts)).hexdigest()


_Create = Callable[[AsyncClient], Coroutine[Any, Any, Pause]]


async def _decision(client: AsyncClient, create: _Create, lease: float, *, withdraw: bool) -> Claim:
    pause, is_given_up = None, _frameworks.watch_awaiter() if client.http.blocking else None
    try:
        pause = await create(client)
        while is_given_up and not is_given_up() and pause.pending:
            try:
                pause = await client.get(pause.id, wait=1)
            except Unavailable as error:
                await client.http.outlast(error)
        claim = None if is_given_up and is_given_up() else await client.take(pause.id, lease=lease)
        if claim and not (is_given_up and is_given_up()):
            return claim
        if claim:
            await client.release(claim)
        raise asyncio.CancelledError
    except (PausegateError, GeneratorExit):
        raise
    except BaseException:
        # Interrupted, and nobody can come back for this pause: do not leave a dead card up.
        if withdraw:
            await client.http.runtime.shield(_withdraw(client, pause, create))
        raise


async def _withdraw(client: AsyncClient, pause: Pause | None, create: _Create) -> None:
    hasty = dataclasses.replace(client.http.settings, retry_for=0)
    async with AsyncClient.over(Http(hasty, blocking=client.http.blocking)) as last:
        with suppress(PausegateError):
            # A create that was cut off may have arrived. Its idempotency key finds the card.
            pause = pause or await create(last)
            with suppress(PausegateError):
                await last.cancel(pause.id, note="The caller stopped waiting.")
            if claim := await last.claim(pause.id):
                await last.ack(claim, "skipped", ABANDONED)


async def _run(
    client: AsyncClient,
    claim: Claim,
    function: Callable[..., Any],
    call: Call,
    *,
    gives_words: bool,
) -> Any:
    lease, pause = Lease(client, claim), claim.pause
    with lease.kept():
        if not pause.approved:
            await lease.ack("skipped")
            if gives_words:
                return in_words(pause)
            raise _frameworks.refusal_for_tools(pause)
        approval = Approval(pause)
        try:
            try:
                call.apply(pause.approved_args)
            except Exception as error:
                approval.refuse(f"Not run: {error}")
                raise
            with approval.running():
                bound = call.bound
                return await client.http.runtime.call(function, *bound.args, **bound.kwargs)
        finally:
            await lease.ack(*approval.report)
