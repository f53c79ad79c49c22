"""Of two processes that give a thread input at once, as on a double submit, one is turned away.

A checkpointer has no locks. So each writes its mark, waits a moment, and looks whose mark stayed.
If both get through all the same, each card still covers only its own call.
"""

import json
import time
import uuid
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from .._runtime import Runtime
from .._turns import already_begun
from ..errors import RunBusy
from .thread import Thread, checkpoint_of

_NOTE = "__pausegate_turn__"
_SETTLE = 0.05
_FIRST_STEP = 2.0
"""A holder that has saved no checkpoint after these seconds is taken to have died."""


class ThreadBusy(RunBusy):
    """New input would abandon a question that the thread is waiting on."""


@asynccontextmanager
async def held(thread: Thread, runtime: Runtime, lease: float) -> AsyncIterator[None]:
    checkpoint = checkpoint_of(await thread.look())
    while text := await thread.read_note(_NOTE):
        _, since, before = json.loads(text)
        age = abs(time.time() - since)
        if age > (_FIRST_STEP if checkpoint == before else lease):
            break
        if checkpoint != before:
            raise already_begun(thread.id, ThreadBusy)
        await runtime.sleep(_SETTLE)
        checkpoint = checkpoint_of(await thread.look())
    mark = json.dumps([uuid.uuid4().hex, time.time(), checkpoint])
    await thread.write_note(_NOTE, mark)
    await runtime.sleep(_SETTLE)
    if await thread.read_note(_NOTE) != mark:
        raise already_begun(thread.id, ThreadBusy)
    try:
        yield
    finally:
        await runtime.shield(release(thread))


async def release(thread: Thread) -> None:
    if await thread.read_note(_NOTE):
        await thread.write_note(_NOTE, "")
