"""An approval covers one call, is checked at that call, and reports what was seen there.

Every adapter runs an approved tool's body inside `Approval.calling`.
"""

import datetime
import json
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from ._reports import NOT_STARTED, UNSEEN, Report, awaits_outcome, describe
from ._values import plain
from .errors import PausegateError
from .models import Pause

_current: ContextVar[Pause | None] = ContextVar("pausegate_pause", default=None)
_by_call: ContextVar[Mapping[str, Pause] | None] = ContextVar("pausegate_calls", default=None)

_OTHER_ARGUMENTS = "Not run. Its arguments are not those that were approved."
_USED = "Not run. Its approval has been used, and the call may already have run."
_LAPSED = "Not run. Its approval lapsed before the call could be made."


def current_pause(tool_call_id: str | None = None) -> Pause | None:
    """The pause that approved the running call, node or handler. None anywhere else.

    Its `id` is the same on every attempt, which makes it the idempotency key for the effect. Code
    that makes several approved calls by itself names the one that it means.
    """
    return (_by_call.get() or {}).get(tool_call_id or "") or _current.get()


@contextmanager
def acting_on(pause: Pause | None, calls: Mapping[str, Pause] | None = None) -> Iterator[None]:
    outer, outer_calls = _current.set(pause), _by_call.set(calls)
    try:
        yield
    finally:
        _current.reset(outer)
        _by_call.reset(outer_calls)


def act_on(pause: Pause | None) -> None:
    """Makes `pause` the current one for the rest of a node or a tool, in its own context."""
    _current.set(pause)


class NotRun(PausegateError):
    """The approval does not cover this call. The text is for the model."""


class Approval:
    def __init__(self, pause: Pause, shared_by: Mapping[str, Any] | None = None) -> None:
        """`shared_by` is this call's action, if the card was for a whole node that makes it."""
        self.pause, self._action = pause, shared_by
        self.is_current = True
        """False if other calls have the same card, so that its id is no key for this one."""
        self.may_lapse = True
        """False if the call began in time, and only starts again after a question inside it."""
        self.report: Report = "skipped", NOT_STARTED
        self.was_reached = False
        self.is_used = False
        """Whether the body has returned or is running. One that raised may be tried again."""
        self._lock = threading.Lock()

    @property
    def tool(self) -> str | None:
        action = self._action or self.pause.raw.get("action")
        return str(action["tool"]) if action else None

    @property
    def args(self) -> Any:
        return self._action["args"] if self._action else self.pause.approved_args

    def refuse(self, why: str = _OTHER_ARGUMENTS) -> NotRun:
        if not self.is_used:
            self.report, self.was_reached = ("skipped", why), True
        return NotRun(why)

    @contextmanager
    def calling(self, args: Any, *approved: Any) -> Iterator[None]:
        """Raises `NotRun` unless `args` are the card's, or the same in an `approved` form."""
        if not any(alike(plain(args), one) for one in (self.args, *approved)):
            raise self.refuse()
        with self.running():
            yield

    @contextmanager
    def running(self) -> Iterator[None]:
        """The body of a call whose arguments have been checked. The last attempt counts."""
        with self._lock:
            if self.is_used:
                raise self.refuse(_USED)
            if self.may_lapse and has_lapsed(self.pause):
                raise self.refuse(_LAPSED)
            self.report, self.was_reached, self.is_used = (None, UNSEEN), True, True
        try:
            with acting_on(self.pause if self.is_current else None):
                yield
        except Exception as error:
            self.fail(error)
            raise
        except BaseException:
            self.is_used = False
            raise
        self.report = "ran", None

    def fail(self, error: Exception) -> None:
        self.report, self.is_used = ("failed", describe(error)), False


def has_lapsed(pause: Pause) -> bool:
    """The service stops watching `valid_for` once an approval is acked as waiting for others."""
    if not (awaits_outcome(pause) and (until := pause.raw.get("valid_until"))):
        return False
    moment = datetime.datetime.fromisoformat(until.replace("Z", "+00:00"))
    return moment < datetime.datetime.now(datetime.timezone.utc)


def alike(left: Any, right: Any) -> bool:
    """Whether two pieces of JSON data mean the same: 5 is 5.0, but 1 is not true."""

    def text(value: Any) -> str:
        numbers = json.loads(json.dumps(value), parse_float=_number)
        return json.dumps(numbers, sort_keys=True)

    return text(left) == text(right)


def _number(text: str) -> int | float:
    number = float(text)
    return int(number) if number.is_integer() else number
