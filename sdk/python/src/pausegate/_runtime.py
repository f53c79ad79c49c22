"""One implementation for sync and async callers.

All logic is written as coroutines against a `Runtime`. `Blocking` does its waiting in plain
calls, so a coroutine that uses it never suspends, and `finish` runs it with no event loop. The
user's code then runs on the caller's own thread, even where a loop is running already.
"""

import asyncio
import contextvars
import inspect
import threading
import time
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Coroutine, Generator, Iterator
from typing import Any, Protocol, TypeVar, cast

import httpx

T = TypeVar("T")


class Job(Protocol):
    """Work that goes on beside its caller: a task, or a thread."""

    def done(self) -> bool: ...

    def cancel(self) -> object: ...


class _Thread:
    def __init__(self, work: Coroutine[Any, Any, None]) -> None:
        arguments = (finish, work)
        run = contextvars.copy_context().run
        self._thread = threading.Thread(target=run, args=arguments, name="pausegate", daemon=True)
        self._thread.start()

    def done(self) -> bool:
        return not self._thread.is_alive()

    def cancel(self) -> None:
        """A thread cannot be cut off, so it is left to end."""


class Runtime(Protocol):
    async def send(self, request: httpx.Request, *, stream: bool) -> httpx.Response: ...

    def chunks(self, response: httpx.Response) -> AsyncIterator[bytes]: ...

    async def discard(self, response: httpx.Response) -> None: ...

    async def sleep(self, seconds: float) -> None: ...

    async def call(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any: ...

    def spawn(self, work: Coroutine[Any, Any, None]) -> Job: ...

    async def shield(self, work: Coroutine[Any, Any, T]) -> T:
        """Sees `work` through. A cancellation that arrives meanwhile is raised afterwards."""

    async def close(self) -> None: ...


class Asyncio:
    def __init__(self, **http_options: Any) -> None:
        self._http = httpx.AsyncClient(**http_options)

    async def send(self, request: httpx.Request, *, stream: bool) -> httpx.Response:
        response = await self._http.send(request, stream=stream)
        if not response.is_success:
            await response.aread()
        return response

    def chunks(self, response: httpx.Response) -> AsyncIterator[bytes]:
        return response.aiter_bytes()

    async def discard(self, response: httpx.Response) -> None:
        await response.aclose()

    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(seconds)

    async def call(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        result = function(*args, **kwargs)
        return await result if inspect.isawaitable(result) else result

    def spawn(self, work: Coroutine[Any, Any, None]) -> Job:
        return asyncio.create_task(work)

    async def shield(self, work: Coroutine[Any, Any, T]) -> T:
        task, cancellation = asyncio.create_task(work), None
        while not task.done():
            try:
                await asyncio.wait([task])
            except asyncio.CancelledError as error:
                cancellation = error
        if cancellation:
            raise cancellation from (None if task.cancelled() else task.exception())
        return task.result()

    async def close(self) -> None:
        await self._http.aclose()


class Blocking:
    def __init__(self, **http_options: Any) -> None:
        self._http = httpx.Client(**http_options)

    async def send(self, request: httpx.Request, *, stream: bool) -> httpx.Response:
        response = self._http.send(request, stream=stream)
        if not response.is_success:
            response.read()
        return response

    async def chunks(self, response: httpx.Response) -> AsyncIterator[bytes]:
        for chunk in response.iter_bytes():
            yield chunk

    async def discard(self, response: httpx.Response) -> None:
        response.close()

    async def sleep(self, seconds: float) -> None:
        time.sleep(seconds)  # noqa: ASYNC251 (this runtime blocks by design)

    async def call(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        result = function(*args, **kwargs)
        if inspect.iscoroutine(result):
            result.close()
            raise TypeError(f"{result.__qualname__} is async, so it needs the async API")
        return result

    def spawn(self, work: Coroutine[Any, Any, None]) -> Job:
        return _Thread(work)

    async def shield(self, work: Coroutine[Any, Any, T]) -> T:
        return await work

    async def close(self) -> None:
        self._http.close()


def finish(coroutine: Coroutine[Any, Any, T]) -> T:
    """Runs a coroutine that only ever waits through `Blocking`."""
    try:
        coroutine.send(None)
    except StopIteration as done:
        return cast(T, done.value)
    coroutine.close()
    raise RuntimeError("a blocking call tried to suspend")


def iterate(source: AsyncGenerator[T, None]) -> Generator[T, None, None]:
    """Reads an async generator that only ever waits through `Blocking`."""
    try:
        while True:
            try:
                yield finish(source.__anext__())
            except StopAsyncIteration:
                return
    finally:
        finish(source.aclose())


async def as_async(source: Iterator[T]) -> AsyncIterator[T]:
    for item in source:
        yield item
