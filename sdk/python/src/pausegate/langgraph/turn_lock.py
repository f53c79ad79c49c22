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
_PATIENCE = 2.0
"""A holder whose graph is not running is taken to have died after these seconds."""


class ThreadBusy(RunBusy):
    """New input would abandon a question that the thread is waiting on."""


@asynccontextmanager
async def held(thread: Thread, runtime: Runtime, lease: float) -> AsyncIterator[None]:
    deadline, checkpoint = time.monotonic() + _PATIENCE, checkpoint_of(await thread.look())
    while (text := await thread.read_note(_NOTE)) and time.monotonic() < deadline:
        _, since, before = json.loads(text)
        if abs(time.time() - since) > lease:
            break
        journal = await thread.read_journal()
        is_unrecorded = journal is not None and journal.checkpoint is None and not journal.reports
        checkpoint = checkpoint_of(await thread.look())
        if is_unrecorded and checkpoint != before:
            raise already_begun(thread.id, ThreadBusy)
        await runtime.sleep(_SETTLE)
    mark = json.dumps([uuid.uuid4().hex, time.time(), checkpoint])
    await thread.write_note(_NOTE, mark)
    await runtime.sleep(_SETTLE)
    if await thread.read_note(_NOTE) != mark:
        raise already_begun(thread.id, ThreadBusy)
    try:
        yield
    finally:
        await runtime.shield(thread.write_note(_NOTE, ""))
