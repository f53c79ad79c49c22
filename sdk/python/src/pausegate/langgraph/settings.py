"""The `configurable` values and the context that a thread was started with.

They are noted in the graph's own checkpointer, so that any process resumes with the same ones.
Plain values are noted as they are. Of a secret only a digest is noted, and of an object such as a
connection only its type: the process that resumes must bring those itself.
"""

import copy
import datetime
import enum
import re
import uuid
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from pathlib import PurePath
from typing import Any

from .._values import digest, fields_of
from ..errors import CannotResume

_SECRET_NAME = re.compile(
    r"^_|key|token|secret|passw|pwd|auth|credential|cookie|session|jwt|bearer|dsn|private", re.I
)
_URL_WITH_PASSWORD = re.compile(r"://[^/\s]*@")
_SCALARS = (type(None), bool, int, float, str, Decimal, uuid.UUID, datetime.date, datetime.datetime)
_WHOLE = "(the context)"

Notes = Mapping[str, Mapping[str, Any]]


@dataclass(frozen=True)
class Settings:
    thread_id: str
    configurable: Mapping[str, Any]
    context: Any

    @property
    def by_name(self) -> dict[str, Any]:
        parts = {} if self.context is None else _parts(self.context)
        return {**{f"configurable.{k}": v for k, v in self.configurable.items()}, **parts}

    def dump(self) -> dict[str, Any]:
        return {
            "configurable": self._notes(self.configurable),
            "context": None if self.context is None else self._notes(_parts(self.context)),
            "context_is_mapping": isinstance(self.context, Mapping),
        }

    def as_started(self, started: Mapping[str, Any], context_schema: Any) -> "Settings":
        """These settings with the values in `started`, or `CannotResume` if they lack one."""
        configurable = self._restore(self.configurable, started["configurable"])
        return Settings(self.thread_id, configurable, self._context(started, context_schema))

    def _context(self, started: Mapping[str, Any], schema: Any) -> Any:
        own, notes = self.context, started["context"]
        if own is None:
            if notes is not None and not (started["context_is_mapping"] or schema):
                raise self._refusal("a context")
            # LangGraph turns a mapping into the graph's context_schema.
            return None if notes is None else self._restore({}, notes)
        parts = _parts(own)
        restored = self._restore(parts, notes or {})
        changed = {name: v for name, v in restored.items() if parts.get(name, self) is not v}
        if isinstance(own, Mapping):
            return restored if changed or len(restored) != len(parts) else own
        if notes is None and len(restored) != len(parts):
            raise self._refusal("no context")
        if _WHOLE in changed:
            return changed[_WHOLE]
        context = copy.copy(own) if changed else own
        for name, value in changed.items():
            object.__setattr__(context, name, value)
        return context

    def _restore(self, own: Mapping[str, Any], started: Notes) -> dict[str, Any]:
        mine = self._notes(own)
        # A credential or a connection may be the worker's alone, but a plain value may not.
        restored = {name: own[name] for name, note in mine.items() if "value" not in note}
        for name, note in started.items():
            if mine.get(name) == note:
                restored[name] = own[name]
            elif "value" in note:
                restored[name] = note["value"]
            else:
                raise self._refusal(f"another {name!r}, which is not stored")
        return restored

    def _refusal(self, what: str) -> CannotResume:
        return CannotResume(
            f"thread {self.thread_id!r} was started with {what}, so nothing ran; "
            "resume it with the same config and context"
        )

    def _notes(self, values: Mapping[str, Any]) -> Notes:
        return {name: self._note(name, value) for name, value in values.items()}

    def _note(self, name: str, value: Any) -> dict[str, Any]:
        if _may_be_stored(name, value):
            return {"value": value}
        try:
            return {"digest": digest(self.thread_id, _data(value))}
        except (TypeError, RecursionError):
            return {"type": type(value).__name__}


def _parts(context: Any) -> Mapping[str, Any]:
    if isinstance(context, Mapping):
        return context
    if (fields := fields_of(context)) is not None:
        return fields
    attributes = getattr(context, "__dict__", {}).items()
    return {name: v for name, v in attributes if not name.startswith("_")} or {_WHOLE: context}


def _may_be_stored(name: Any, value: Any) -> bool:
    if not isinstance(name, str) or _SECRET_NAME.search(name):
        return False
    if type(value) is dict:
        return all(_may_be_stored(key, item) for key, item in value.items())
    if type(value) is list:
        return all(_may_be_stored(name, item) for item in value)
    if isinstance(value, str) and _URL_WITH_PASSWORD.search(value):
        return False
    return type(value) in _SCALARS


def _data(value: Any) -> Any:
    """The contents of a value, to compare across processes. Raises for a live object."""
    if hasattr(type(value), "get_secret_value"):
        return value.get_secret_value()
    if isinstance(value, (*_SCALARS, enum.Enum, PurePath, bytes, set, frozenset)):
        return value
    if isinstance(value, list | tuple):
        return [_data(item) for item in value]
    if (parts := value if isinstance(value, Mapping) else fields_of(value)) is None:
        raise TypeError
    return {key: _data(item) for key, item in parts.items()}
