"""`ask`: an interrupt whose node gets every decision, refusals too."""

from collections.abc import Mapping, Sequence
from typing import Any

from langgraph.config import get_config
from langgraph.types import interrupt
from typing_extensions import Unpack

from .._edits import edited
from .._values import plain
from ..errors import PausegateError
from ..models import CardOptions
from .interrupts import OURS, other_arguments
from .question import Answer
from .running import scope_of


def ask(
    summary: str,
    *,
    tool: str | None = None,
    args: Any = None,
    editable: bool = False,
    options: Sequence[str] | None = None,
    **card: Unpack[CardOptions],
) -> Answer:
    """Interrupts the node for an approval of `tool`, or without `tool` for an answer.

    The node gets every decision, refusals too. Once approved, `answer["args"]` is what to run.
    LangGraph starts the node again from its top, so keep effects below the `ask` that covers them.
    """
    request = _request(summary, tool, args, editable, options, card)
    given = interrupt({OURS: request})
    if not isinstance(given, Mapping) or not {"status", "proceed"} <= set(given):
        raise PausegateError("this interrupt was resumed with something other than a decision")
    answer = given if isinstance(given, Answer) else Answer(given)
    if answer.pop("action", request.get("action")) != request.get("action"):
        raise other_arguments(tool)
    if tool is not None:
        answer["proceed"] = answer["status"] == "approved"
        if answer:
            edit = answer.get("args") if editable else None
            answer["args"] = args if edit is None else edited("args", args, edit)
    answer.use.was_read = False
    return answer


async def aask(
    summary: str,
    *,
    tool: str | None = None,
    args: Any = None,
    editable: bool = False,
    options: Sequence[str] | None = None,
    **card: Unpack[CardOptions],
) -> Answer:
    """`ask` for async code. It can wait in place, so a node may act on one answer and ask again."""
    if found := scope_of(get_config()):
        guard, scope = found
        request = _request(summary, tool, args, editable, options, card)
        await guard.answers.prepare(scope, {OURS: request})
    return ask(summary, tool=tool, args=args, editable=editable, options=options, **card)


async def ainterrupt(value: Any) -> Any:
    """LangGraph's `interrupt` for async code. Like `aask`, it can wait in place."""
    if found := scope_of(get_config()):
        guard, scope = found
        await guard.answers.prepare(scope, value)
    return interrupt(value)


def _request(
    summary: str,
    tool: str | None,
    args: Any,
    editable: bool,
    options: Sequence[str] | None,
    card: CardOptions,
) -> dict[str, Any]:
    if tool is None and (args is not None or editable):
        raise TypeError("args need a tool: ask(summary, tool=NAME, args=...)")
    if tool is not None and options is not None:
        raise TypeError("options are for questions; an approval has only its buttons")
    request: dict[str, Any] = {"summary": summary, **card}
    if tool is None:
        request |= {"reason": "await_input", "options": options}
    else:
        request |= {"action": {"tool": tool, "args": args}, "editable": editable}
    return dict(plain(request))
