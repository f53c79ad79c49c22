"""A session's output as an iterator.

The session runs beside its reader, in a thread or a task. A reader that goes away therefore cuts no
approved step off: the thread runs on until it ends or waits for a person.
"""

import asyncio
import contextvars
import queue
import threading
from collections.abc import AsyncGenerator, Callable, Coroutine, Generator, Sequence
from typing import Any

from .._http import log
from .._runtime import finish
from ..models import Pause
from .session import Result
from .thread import Output

MODE = "pausegate"

_END = object()
# An event loop keeps only a weak reference to a task whose reader has left.
_running: set["asyncio.Task[None]"] = set()


class Feed:
    """Turns chunks and cards into items of the shape that the reader asked LangGraph for."""

    def __init__(self, stream_mode: str | Sequence[str], subgraphs: bool, version: str) -> None:
        self._modes = stream_mode if isinstance(stream_mode, str) else list(stream_mode)
        self._subgraphs, self._version = subgraphs, version
        self._announced: dict[str, str] = {}
        self._lock = threading.Lock()
        self.put: Callable[[Any], None] = lambda _: None
        self.stop = threading.Event()

    @property
    def output(self) -> Output:
        options = {"stream_mode": self._modes, "subgraphs": self._subgraphs}
        return Output({**options, "version": self._version}, self.put)

    def watch(self, pause: Pause) -> None:
        with self._lock:
            if pause.id not in self._announced:
                is_old = pause.handled or pause.is_unreached_hold
                if is_old:
                    return
                self._announce("posted", pause)
            if self._announced[pause.id] == "posted" and not pause.pending:
                self._announce("decided", pause)

    def _announce(self, kind: str, pause: Pause) -> None:
        self._announced[pause.id] = kind
        is_decided = kind == "decided"
        self._send(
            event=kind,
            pause_id=pause.id,
            summary=pause.summary,
            tool=pause.action.tool if pause.action else None,
            is_hold=pause.is_hold,
            status=pause.status if is_decided else "pending",
            note=pause.note if is_decided else None,
        )

    def end(self, result: Result) -> None:
        self._send(event="ended", status=result.status)

    def _send(self, **event: Any) -> None:
        if self._version != "v1":
            self.put({"type": MODE, "ns": (), "data": event})
        elif isinstance(self._modes, list):
            self.put(((), MODE, event) if self._subgraphs else (MODE, event))
        elif self._modes in ("updates", "custom"):
            # The chunks of the other modes have a fixed shape, which an event would break.
            chunk = {f"__{MODE}__": event}
            self.put(((), chunk) if self._subgraphs else chunk)


Work = Callable[[], Coroutine[Any, Any, Result]]


class _Failure:
    def __init__(self, error: BaseException) -> None:
        self.error = error


async def _produce(feed: Feed, work: Work) -> None:
    try:
        feed.end(await work())
    except BaseException as error:
        if feed.stop.is_set():
            log.exception("a thread failed after its stream was closed")
        feed.put(_Failure(error))
    finally:
        feed.put(_END)


def read(feed: Feed, work: Work) -> Generator[Any, None, None]:
    items: queue.SimpleQueue[Any] = queue.SimpleQueue()
    feed.put = items.put
    arguments = (finish, _produce(feed, work))
    producer = threading.Thread(target=contextvars.copy_context().run, args=arguments, daemon=True)
    producer.start()
    try:
        while (item := items.get()) is not _END:
            if isinstance(item, _Failure):
                raise item.error
            yield item
    finally:
        feed.stop.set()
        producer.join()


async def aread(feed: Feed, work: Work) -> AsyncGenerator[Any, None]:
    items: asyncio.Queue[Any] = asyncio.Queue()
    feed.put = items.put_nowait
    producer = asyncio.create_task(_produce(feed, work))
    _running.add(producer)
    producer.add_done_callback(_running.discard)
    try:
        while (item := await items.get()) is not _END:
            if isinstance(item, _Failure):
                raise item.error
            yield item
    finally:
        feed.stop.set()
        await asyncio.shield(producer)
