"""What LangGraph's checkpoint lacks about a thread. It is kept in the same checkpointer.

The journal is written before and after the graph runs, and always before an ack. So a crash can
lose only what happened under a claim that is then offered again.
"""

import base64
import dataclasses
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from langgraph.checkpoint.serde.base import SerializerProtocol
from langgraph.checkpoint.serde.jsonplus import JsonPlusSerializer

from .._identity import Digests
from .._questions import Question, Request
from .._reports import MOVED_ON, Report
from ..models import CardOptions, Pause

_TWICE = "standard+"


@dataclass(frozen=True)
class Asked(Question):
    """A question that the graph stopped on."""

    slot: str
    """Names the place and the value that were asked about. Only that place gets the answer."""
    path: Sequence[str]
    """The tasks and the tool call that asked, from the outermost."""
    position: int = -1
    """How many interrupts the same code had passed. -1 for a breakpoint."""

    def is_inside(self, paths: Sequence[Sequence[str]]) -> bool:
        return any(self.path[: len(path)] == path for path in paths)


@dataclass(frozen=True)
class Journal:
    checkpoint: str | None = None
    """The thread's checkpoint when the graph last stopped. The next four fields are about it."""
    asked: Sequence[Asked] = ()
    replayable: Sequence[str] = ()
    """The pauses that were used, and answer again when their unfinished node starts again."""
    results: Mapping[str, str] = field(default_factory=dict)
    """What the finished tool calls of unfinished nodes returned, packed."""
    failed: bool = False
    missed: int = 0
    """How many approvals in a row found their node asking about another value."""
    reports: Mapping[str, Report] = field(default_factory=dict)
    """By pause, what came of the decisions that were used."""
    is_running: bool = False
    """Set while the graph runs with decisions. Found set, it means that a holder died."""
    uncertain: Sequence[str] = ()
    """The decisions that a holder may have used before it died."""
    stopping: str | None = None
    """The refusal for which the thread is being stopped, which takes several writes."""
    settings: str | None = None
    """The config and context that the thread was started with, packed."""
    digests: Digests | None = None
    terms: CardOptions | None = None
    input: str | None = None
    """A digest of the turn's input, which tells a double submit from new input."""
    may_retry: bool = False
    """Whether the failure was of code that needs no approval to run again, such as a model."""

    def dump(self) -> str:
        return json.dumps(dataclasses.asdict(self))

    @classmethod
    def load(cls, text: str) -> "Journal":
        entry = json.loads(text)
        entry["asked"] = [
            Asked(**{**one, "requests": [Request(**request) for request in one["requests"]]})
            for one in entry["asked"]
        ]
        entry["reports"] = {pause: tuple(report) for pause, report in entry["reports"].items()}
        return cls(**{f.name: entry[f.name] for f in dataclasses.fields(cls) if f.name in entry})

    def report_for(self, pause: Pause, why_not_run: str) -> Report:
        """What came of a decision that the thread has no more use for."""
        may_have_run = pause.proceed and (self.is_running or pause.id in self.uncertain)
        return self.reports.get(pause.id) or (
            (None, MOVED_ON) if may_have_run else ("skipped", why_not_run)
        )

    def at(self, checkpoint: str | None) -> "Journal":
        """Without what was true only of an earlier step."""
        if checkpoint == self.checkpoint:
            return self
        return dataclasses.replace(self, asked=(), replayable=(), results={}, failed=False)


def pack(serde: SerializerProtocol, value: Any) -> str:
    """`value` as text, through the checkpointer's own serialiser, which may encrypt.

    The official Redis saver's loses types such as `Command` and `Decimal`. LangGraph's standard
    serialiser then goes first, and the checkpointer's gets its text.
    """
    own = _text(serde, value)
    if _is_alike(_value(serde, own), value):
        return own
    try:
        return _TWICE + _text(serde, _text(JsonPlusSerializer(), value))
    except TypeError:
        return own


def unpack(serde: SerializerProtocol, text: str) -> Any:
    value = _value(serde, text.removeprefix(_TWICE))
    return _value(JsonPlusSerializer(), value) if text.startswith(_TWICE) else value


def _is_alike(read: Any, written: Any) -> bool:
    try:
        return bool(read == written)
    except ValueError:  # An array has no single answer.
        return type(read) is type(written)


def _text(serde: SerializerProtocol, value: Any) -> str:
    kind, data = serde.dumps_typed(value)
    return f"{kind}:{base64.b64encode(data).decode()}"


def _value(serde: SerializerProtocol, text: str) -> Any:
    kind, _, data = text.rpartition(":")
    return serde.loads_typed((kind, base64.b64decode(data)))
