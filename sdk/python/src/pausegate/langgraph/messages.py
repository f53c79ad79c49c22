"""Conversations in a graph's state: the tool calls that wait in them, and answers to those."""

from collections.abc import Mapping, Sequence
from typing import Any

from langchain_core.messages import AIMessage, BaseMessage, ToolMessage, convert_to_messages
from langchain_core.tools import BaseTool
from langgraph.channels import LastValue
from langgraph.prebuilt import ToolNode
from langgraph.types import Command
from pydantic import PydanticUserError

from .._defaults import with_defaults, with_generated
from .._values import digest, fields_of, plain
from ..models import Pause, in_words

Call = Mapping[str, Any]

CALL_LABEL = "sdk.call"
"""Ties a card to the tool call that it reviews, which a later node or process makes."""


def conversation(value: Any) -> list[BaseMessage]:
    """`value` as messages, or nothing if it is not a conversation."""
    if not isinstance(value, list) or not all(map(_is_message, value)):
        return []
    try:
        return convert_to_messages(value)
    except (ValueError, KeyError, NotImplementedError):
        return []


def _is_message(item: Any) -> bool:
    match item:
        case BaseMessage() | {"role": _, "content": _} | ("user" | "human" | "system", str()):
            return True
    return False


def newest(messages: Sequence[BaseMessage]) -> dict[str, Any]:
    """The last message, without the ids and usage figures that would crowd its text off a card."""
    last = messages[-1]
    shown = {"type": last.type, "content": last.content}
    if isinstance(last, AIMessage) and last.tool_calls:
        shown["tool_calls"] = [{"name": c["name"], "args": c["args"]} for c in last.tool_calls]
    return dict(plain(shown))


def messages_key(runnable: Any) -> str:
    return str(getattr(runnable, "_messages_key", "messages"))


def waiting_calls(runnable: Any, node_input: Any) -> Sequence[Call]:
    """The tool calls that a node finds in its input."""
    match node_input:
        case {"__type": "tool_call_with_context", "tool_call": call}:
            return [call]
        case {"type": "tool_call", "name": _, "args": _}:
            return [node_input]
        case [*_, {"type": "tool_call"}]:
            return list(node_input)
    values = node_input if isinstance(node_input, Mapping) else fields_of(node_input)
    messages = conversation(node_input if values is None else values.get(messages_key(runnable)))
    # A ToolNode runs the model's latest turn, even if other messages came after it.
    for message in reversed(messages if is_tool_node(runnable) else messages[-1:]):
        if isinstance(message, AIMessage):
            return message.tool_calls
    return []


def turn_of(state: Any) -> list[tuple[Call, str]]:
    """The calls of the model's latest turn, each with a mark that no other turn's call has."""
    values = state if isinstance(state, Mapping) else fields_of(state)
    history = conversation(state if values is None else values.get("messages"))
    for place, message in reversed(list(enumerate(history))):
        if isinstance(message, AIMessage):
            return [(call, digest(message.id or place, call["id"])) for call in message.tool_calls]
    return []


def is_tool_node(runnable: Any) -> bool:
    # By its shape, since fallbacks wrap one.
    return isinstance(getattr(runnable, "tools_by_name", None), Mapping)


def is_stock_tool_node(runnable: Any) -> bool:
    """Whether every call of this node is sure to pass the guard, which a subclass may avoid."""
    return type(runnable) is ToolNode


def tools_of(graph: Any) -> dict[str, BaseTool]:
    tool_nodes = [node.bound for node in graph.nodes.values() if is_tool_node(node.bound)]
    return {name: tool for node in tool_nodes for name, tool in node.tools_by_name.items()}


def schema_of(tool: BaseTool | None) -> Mapping[str, Any]:
    """The JSON schema of the arguments that a model gives a tool."""
    schema: Any = tool.tool_call_schema if tool else {}
    try:
        return schema if isinstance(schema, Mapping) else dict(schema.model_json_schema())
    except (PydanticUserError, AttributeError):
        return {}


def fixed_args(tools: Mapping[str, BaseTool], name: str, args: Any) -> Any:
    return with_defaults(plain(args), schema_of(tools.get(name)))


def shown_args(tools: Mapping[str, BaseTool], name: str, fixed: Any) -> Any:
    return with_generated(fixed, tools[name].tool_call_schema) if name in tools else fixed


def not_run(call: Call, cause: Pause | None) -> ToolMessage:
    is_refusal = cause and not (cause.proceed or cause.is_hold)
    return _error(
        call, in_words(cause) if cause and is_refusal else "Not run. The run was stopped."
    )


def turn_not_run(
    calls: Sequence[Call], cards: Sequence[Pause], cause: Pause | None
) -> list[ToolMessage]:
    """The answers to a turn that `cause` stopped. `cards` are those of its step, in order."""
    if cause is None or cause.proceed or cause.is_hold:
        return [not_run(call, cause) for call in calls]
    own = _cards_by_call(calls, cards)
    is_in_turn = any(card.id == cause.id for card in own.values())
    other = "call of the same turn" if is_in_turn else "request of the same step"
    answers = []
    for place, call in enumerate(calls):
        card = own.get(place, cause)
        if card.id != cause.id and (card.proceed or card.pending or card.status == "cancelled"):
            answers.append(_error(call, f"Not run, because another {other} was refused."))
        else:
            answers.append(not_run(call, card))
    return answers


def _cards_by_call(calls: Sequence[Call], cards: Sequence[Pause]) -> dict[int, Pause]:
    """A card does not have its call's id, but one tool's cards are in the order of its calls."""
    own: dict[int, Pause] = {}
    for name in {call["name"] for call in calls}:
        places = [place for place, call in enumerate(calls) if call["name"] == name]
        shown = [card for card in cards if card.action and card.action.tool == name]
        if len(shown) == len(places):
            own |= zip(places, shown, strict=True)
    return own


def _error(call: Call, why: str) -> ToolMessage:
    return ToolMessage(why, tool_call_id=call["id"] or "", name=call["name"], status="error")


def open_calls(value: Any) -> list[Call]:
    """The calls of a conversation's last turn that have no answer. Models refuse such a history."""
    answered = set()
    for message in reversed(conversation(value)):
        if not isinstance(message, ToolMessage):
            calls = message.tool_calls if isinstance(message, AIMessage) else []
            return [call for call in calls if call["id"] not in answered]
        answered.add(message.tool_call_id)
    return []


def tool_messages(result: Any) -> list[ToolMessage]:
    """The messages in what a tool call returned, which may be a `Command` or a list."""
    if isinstance(result, ToolMessage):
        return [result]
    if isinstance(result, Command):
        return tool_messages(result.update)
    items = result.values() if isinstance(result, Mapping) else result
    is_nested = isinstance(result, Mapping | list | tuple)
    return [message for item in items for message in tool_messages(item)] if is_nested else []


def appended(channel: Any, history: Sequence[Any], answers: Sequence[ToolMessage]) -> list[Any]:
    """The write that adds `answers` to a channel, in the form that its history has."""
    added: list[Any] = list(answers)
    if history and isinstance(history[-1], Mapping):
        added = [
            {"role": "tool", "tool_call_id": a.tool_call_id, "content": a.content} for a in answers
        ]
    return [*history, *added] if isinstance(channel, LastValue) else added
