"""What a stopped graph is waiting for, and how decisions become its next input."""

import dataclasses
import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pydantic import BaseModel
from pydantic_core import to_jsonable_python

from .._questions import Question
from ..models import Pause


@dataclass(frozen=True)
class GraphQuestion(Question):
    next_input: Callable[[Sequence[Pause]], Any]
    acts_in: str | None = None
    """The later node that performs the action, where that is not the node that asked."""


def plain(value: Any) -> Any:
    """`value` as JSON data, the same in every process."""
    if isinstance(value, BaseModel):
        return plain(value.model_dump())
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {f.name: plain(getattr(value, f.name)) for f in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, set | frozenset):
        return sorted(map(plain, value), key=repr)
    if isinstance(value, float) and value - value != 0:
        return repr(value)
    return to_jsonable_python(value, fallback=repr, bytes_mode="base64")


def question_key(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(plain(parts), sort_keys=True).encode()).hexdigest()[:32]


def answer_of(pause: Pause) -> dict[str, Any]:
    """A decision as a node sees it. The server's `langgraph` target sends the same."""
    return {
        "status": pause.status,
        "proceed": pause.proceed,
        "note": pause.note,
        "args": pause.decision.args if pause.decision else None,
        "payload": pause.payload,
        "pause_id": pause.id,
    }
