"""The sync client, and connections for code that serves both kinds of caller."""

import functools
import ssl
from collections.abc import AsyncGenerator, Callable, Coroutine, Generator
from typing import Any, Concatenate, ParamSpec, TypeVar

from typing_extensions import Self

from ._http import Http, Settings
from ._runtime import finish, iterate
from .client import AsyncClient

P = ParamSpec("P")
T = TypeVar("T")


def _sync(
    method: Callable[Concatenate[AsyncClient, P], Coroutine[Any, Any, T]],
) -> Callable[Concatenate["Client", P], T]:
    def call(self: "Client", /, *args: P.args, **kwargs: P.kwargs) -> T:
        return finish(method(self._core, *args, **kwargs))

    functools.update_wrapper(call, method)
    return call


def _sync_iterator(
    method: Callable[Concatenate[AsyncClient, P], AsyncGenerator[T, None]],
) -> Callable[Concatenate["Client", P], Generator[T, None, None]]:
    def call(self: "Client", /, *args: P.args, **kwargs: P.kwargs) -> Generator[T, None, None]:
        return iterate(method(self._core, *args, **kwargs))

    functools.update_wrapper(call, method)
    return call


class Client:
    """`AsyncClient` for sync code: the same arguments and methods. Threads may share one."""

    def __init__(
        self,
        url: str | None = None,
        token: str | None = None,
        *,
        retry_for: float = 60,
        verify: ssl.SSLContext | bool = True,
    ) -> None:
        settings = Settings.load(url, token, retry_for=retry_for, verify=verify)
        self.http = Http(settings, blocking=True)
        self._core = AsyncClient.over(self.http)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    close = _sync(AsyncClient.close)
    create = _sync(AsyncClient.create)
    get = _sync(AsyncClient.get)
    pauses = _sync_iterator(AsyncClient.pauses)
    cancel = _sync(AsyncClient.cancel)
    resume = _sync(AsyncClient.resume)
    deny = _sync(AsyncClient.deny)
    claim = _sync(AsyncClient.claim)
    take = _sync(AsyncClient.take)
    ack = _sync(AsyncClient.ack)
    report = _sync(AsyncClient.report)
    extend = _sync(AsyncClient.extend)
    release = _sync(AsyncClient.release)
    ask = _sync(AsyncClient.ask)
    boundary = _sync(AsyncClient.boundary)
    wait_at_boundary = _sync(AsyncClient.wait_at_boundary)
    run_state = _sync(AsyncClient.run_state)
    ended = _sync(AsyncClient.ended)
    finish = _sync(AsyncClient.finish)
    send = _sync(AsyncClient.send)
    events = _sync_iterator(AsyncClient.events)


AnyClient = Client | AsyncClient


def connect(like: AnyClient | None, *, blocking: bool) -> AsyncClient:
    """A connection of its own with the settings of `like`, or else of the environment.

    Gates and workers are declared once and then called from any thread or event loop, so they
    cannot keep a pool of connections between calls.
    """
    settings = like.http.settings if like else Settings.load()
    return AsyncClient.over(Http(settings, blocking=blocking))
