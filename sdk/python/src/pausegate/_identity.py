"""A run goes on only for whom it began: with the same deps, context and session.

Those hold credentials and connections, so they are never stored. A digest of each is.
"""

import datetime
import enum
import uuid
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from pathlib import PurePath
from typing import Any

from ._runtime import Runtime
from ._values import digest, fields_of, name_of
from .errors import CannotResume
from .models import CardOptions

IDENTITY = "identity"

_SCALARS = (str, int, float, bytes, Decimal, uuid.UUID, PurePath, enum.Enum)
_TIMES = (datetime.date, datetime.time, datetime.timedelta)
_DEEPEST_OBJECT = 3


@dataclass(frozen=True)
class Run:
    """What `for_run` is told of the run that is about to begin or go on."""

    id: str
    requester: str | None
    labels: Mapping[str, str]


ForRun = Callable[[Run], Any]

Digests = Mapping[str, Sequence[str]]
"""By name, the digest of a value when its run began, and when it last stopped."""


async def supplied(
    runtime: Runtime, for_run: ForRun | None, run_id: str, terms: CardOptions, keys: Collection[str]
) -> dict[str, Any]:
    """What the author's function gives for this run."""
    if for_run is None:
        return {}
    run = Run(run_id, terms.get("requester"), terms.get("labels") or {})
    values = await runtime.call(for_run, run)
    if not isinstance(values, Mapping) or values.keys() - {*keys, IDENTITY}:
        raise TypeError(f"for_run must return a dict whose keys are among {[*keys, IDENTITY]}")
    return dict(values)


def note(run_id: str, values: Mapping[str, Any], earlier: Digests | None = None) -> Digests:
    """Tools may change their deps, so both a fresh copy and the changed one can resume a run."""
    if earlier is None:
        names = [IDENTITY] if IDENTITY in values else values
        return {name: [_digest(run_id, values[name])] for name in names}
    return {name: [old[0], _digest(run_id, values.get(name))] for name, old in earlier.items()}


def check(run_id: str, values: Mapping[str, Any], digests: Digests | None) -> None:
    for name, known in (digests or {}).items():
        if _digest(run_id, values.get(name)) not in known:
            raise CannotResume(
                f"run {run_id!r} was started with another {name!r}, so nothing ran; supply the "
                "run's own with for_run=, and add an 'identity' there if parts of it may change"
            )


def _digest(run_id: str, value: Any) -> str:
    return digest(run_id, _contents(value, ()))


def _contents(value: Any, around: tuple[int, ...]) -> Any:
    """What must be equal in every process."""
    if hasattr(type(value), "get_secret_value"):
        return value.get_secret_value()
    if value is None or isinstance(value, _SCALARS + _TIMES):
        return value
    if id(value) in around:
        return None
    around = (*around, id(value))
    if isinstance(value, set | frozenset):
        return sorted(digest(_contents(item, around)) for item in value)
    if isinstance(value, list | tuple):
        return [_contents(item, around) for item in value]
    if (parts := value if isinstance(value, Mapping) else fields_of(value)) is not None:
        return {name_of(key): _contents(item, around) for key, item in parts.items()}
    return _names(value, _DEEPEST_OBJECT)


def _names(live: Any, depth: int) -> dict[str, Any]:
    """A live object's type, texts and ids. Its counters and collections change as it works."""
    found: dict[str, Any] = {"": type(live).__name__}
    for name, value in _attributes(live).items() if depth else ():
        is_id = isinstance(value, int) and name.rpartition("_")[2] in ("id", "user", "tenant")
        if is_id or isinstance(value, str | uuid.UUID) or hasattr(type(value), "get_secret_value"):
            found[name] = _contents(value, ())
        elif _attributes(value) and not isinstance(value, enum.Enum):
            found[name] = _names(value, depth - 1)
    return found


def _attributes(live: Any) -> dict[str, Any]:
    """The public ones, with those behind a property of the same name."""
    kind = type(live)
    slots = (name for base in kind.__mro__ for name in vars(base).get("__slots__", ()))
    stored = {name: getattr(live, name, None) for name in slots if not name.startswith("__")}
    stored |= {} if callable(live) else getattr(live, "__dict__", {})
    return {
        name: value
        for name, value in stored.items()
        if not name.startswith("_") or isinstance(getattr(kind, name[1:], None), property)
    }
