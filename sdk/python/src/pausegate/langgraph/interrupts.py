"""Interrupts raised inside nodes: our `ask()`, and any other `interrupt()`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Unpack, cast

from langgraph.types import Command, Interrupt, interrupt

from .._questions import Request
from ..errors import PausegateError
from ..models import CardOptions, Pause, PauseOptions
from .question import GraphQuestion, answer_of, plain, question_key
from .tool_review import tool_review

_OURS = "pausegate"
_SUMMARY_KEYS = ("summary", "question", "message", "description")


class Answer(dict[str, Any]):
    """`status`, `proceed`, `note`, `args`, `payload` and `pause_id`. False without the go-ahead."""

    def __bool__(self) -> bool:
        return self["proceed"] is True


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
    LangGraph starts the node again from its top, so keep effects below the node's last `ask`.
    """
    if tool is None and (args is not None or editable):
        raise TypeError("args need a tool: ask(summary, tool=NAME, args=...)")
    if tool is not None and options is not None:
        raise TypeError("options are for questions; an approval has only its buttons")
    request: dict[str, Any] = {"summary": summary, **card}
    if tool is None:
        request |= {"reason": "await_input", "options": options}
    else:
        request |= {"action": {"tool": tool, "args": args}, "editable": editable}
    request = plain(request)

    given = interrupt({_OURS: request})
    if not isinstance(given, Mapping) or not {"status", "proceed"} <= set(given):
        raise PausegateError("this interrupt was resumed with something other than a decision")
    answer = Answer(given)
    if answer.pop("action", request.get("action")) != request.get("action"):
        raise PausegateError(f"the node now asks to run {tool!r} with other arguments than decided")
    if tool is not None:
        answer["proceed"] = answer["status"] == "approved"
        if answer and not (editable and answer.get("args") is not None):
            answer["args"] = args
    return answer


def interrupt_question(thread_id: str, node: str, raised: Interrupt) -> GraphQuestion:
    value = plain(raised.value)
    # The value counts because a node that runs again may ask something else under the same id.
    key = question_key(thread_id, raised.id, value)

    def resume_with(
        answer: Callable[[Sequence[Pause]], Any],
    ) -> Callable[[Sequence[Pause]], Command[Any]]:
        # Always by id: a bare value answers whichever interrupt happens to be next.
        return lambda pauses: Command(resume={raised.id: answer(pauses)})

    if review := tool_review(value, raised.response_schema):
        return GraphQuestion(key, review.requests, resume_with(review.answer), review.acts_in)

    if isinstance(value, dict) and set(value) == {_OURS}:
        fields = {"step": node, **value[_OURS]}
        request = Request(fields.pop("summary"), cast(PauseOptions, fields))
        asked = {"action": fields.get("action")}
        return GraphQuestion(key, [request], resume_with(lambda p: answer_of(p[0]) | asked))

    # Any answer would look like a yes to `if interrupt(...)`, so a refusal stops the thread.
    options: PauseOptions = {"step": node, "action": {"tool": node, "args": value}}
    request = Request(_summary(node, value), options, vital=True)
    return GraphQuestion(key, [request], resume_with(lambda pauses: answer_of(pauses[0])))


def _summary(node: str, value: Any) -> str:
    candidates = [value.get(key) for key in _SUMMARY_KEYS] if isinstance(value, dict) else [value]
    texts = (text for text in candidates if isinstance(text, str) and text.strip())
    return next(texts, f"Continue {node}")
