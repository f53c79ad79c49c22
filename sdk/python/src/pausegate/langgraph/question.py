"""What a stopped graph is waiting for, and the answer that a node gets."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from .._questions import Request
from ..models import Pause


@dataclass
class Use:
    """What a node did with its answer. It shows whether the node can have acted, and understood."""

    was_read: bool = False
    expected: str | None = None
    """What the node looked for in vain."""


class Answer(dict[str, Any]):
    """`status`, `proceed`, `note`, `args`, `payload` and `pause_id`. False without the go-ahead."""

    def __init__(self, *args: Any, **fields: Any) -> None:
        super().__init__(*args, **fields)
        self.use = Use()

    def __bool__(self) -> bool:
        return self["proceed"] is True

    def __getitem__(self, key: str) -> Any:
        self._note(key)
        return super().__getitem__(key)

    def get(self, key: str, default: Any = None) -> Any:
        self._note(key)
        return super().get(key, default)

    def __eq__(self, other: object) -> bool:
        if isinstance(other, str | bool):
            self.use.expected = repr(other)
        return super().__eq__(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def _note(self, key: str) -> None:
        if key in self:
            self.use.was_read = True
        else:
            self.use.expected = f"the key {key!r}"


Reply = Callable[[Any, Answer], Any]

Kind = Literal["entry", "review", "inline"]
"""Where the approved action is. An `entry` admits a whole node or tool call. A `review` is for tool
calls that a later node makes. An `inline` answer goes to code that then acts by itself."""


@dataclass(frozen=True)
class Prompt:
    """The cards for one interrupt, and how their decisions become its resume value."""

    requests: Sequence[Request]
    answer: Callable[[Sequence[Pause]], Any]
    """Gives None if the node cannot be told, so that the thread must stop."""
    kind: Kind = "inline"
    is_ours: bool = False
    """Whether `ask` raised it."""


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


def record(pause: Pause) -> dict[str, Any]:
    """A decision as the state keeps it."""
    by = pause.decision.by if pause.decision else None
    return {**answer_of(pause), "step": pause.raw.get("step"), "by": by}


@dataclass(frozen=True)
class Gate:
    """How a node in `interrupt_before` appears on its card."""

    summary: str | None = None
    """A format string over the state, such as "Delete rows from {table}"."""
    args: Sequence[str] | None = None
    """The state keys to show. By default, all of them."""
    editable: bool = False
    """Whether an approver's edit of `args` is written to the state before the node runs."""
    tool: str | None = None
    """The name that routes match. By default, the node's."""
    skip_refused: bool = False
    """Whether a refusal skips only this node, `Send` or tool call, and not its whole step."""

    def __post_init__(self) -> None:
        if isinstance(self.args, str):
            raise TypeError(f"args is a list of state keys: write [{self.args!r}]")
        if self.editable and not self.args:
            raise ValueError("an editable Gate needs args: the state keys that may be edited")


@dataclass(frozen=True)
class Edit:
    """Makes `interrupt(value)` an editable card, and return the value as it was approved."""

    key: str | None = None
    """The one part of the value that may be edited, which is then all that is returned."""


@dataclass(frozen=True)
class Question:
    """Makes `interrupt(value)` a question, and return the person's answer."""

    options: Sequence[str] | None = None
    parse: Callable[[str], Any] | None = None
    """Converts typed text, as `int` does. Text that it refuses reaches the node as it is."""


@dataclass(frozen=True)
class Layout:
    """What the author told us about the graph."""

    gates: Mapping[str, Gate]
    interrupts: Mapping[str, Edit | Question]
    supervisor: str | None
    state_key: str
    reply: Reply | None
