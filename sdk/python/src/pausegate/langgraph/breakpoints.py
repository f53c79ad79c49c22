"""Nodes in `interrupt_before`: what their cards show, and what an approver changed."""

import copy
import dataclasses
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from langgraph.constants import START

from .._edits import edited, hints_of
from .._questions import Request
from .._values import fields_of, is_model, plain, same
from ..errors import CannotResume
from ..models import Pause, PauseOptions
from . import messages
from .question import Gate


def is_gated(gated: str | Collection[str], node: str) -> bool:
    return node != START if gated == "*" else node in gated


class Member(NamedTuple):
    """One card of a gated node."""

    request: Request
    call: messages.Call | None = None
    """The tool call that the card is for, unless it is for the whole node."""


@dataclass(frozen=True)
class Breakpoint:
    """A gated node that is about to run, with its input."""

    graph: Any
    node: str
    gate: Gate
    input: Any
    state_key: str
    is_send: bool

    @property
    def values(self) -> Mapping[str, Any] | None:
        """The input by key, with a state model's defaults. None if it has no keys."""
        return self.input if isinstance(self.input, Mapping) else fields_of(self.input)

    @property
    def runnable(self) -> Any:
        return self.graph.nodes[self.node].bound

    @property
    def calls(self) -> Sequence[messages.Call]:
        return messages.waiting_calls(self.runnable, self.input)

    @property
    def unsteady_keys(self) -> set[str]:
        """The keys whose value LangGraph makes anew on each resume, such as a default id."""
        return set() if self.is_send else _made_afresh(self.input)

    def members(self) -> list[Member]:
        """One card for the node, or by default one for each tool call that it is about to make."""
        gate = self.gate
        is_default = gate.summary is None and gate.args is None and gate.tool is None
        if not (is_default and (calls := self.calls)):
            return [Member(self._node_request())]
        counts = Counter(call["name"] for call in calls)
        names = ", ".join(name if n == 1 else f"{name} ({n} calls)" for name, n in counts.items())
        remark = f"This step runs: {names}. Each call has a card." if len(calls) > 1 else None
        is_tool_node = messages.is_tool_node(self.runnable)
        tools = self.runnable.tools_by_name if is_tool_node else messages.tools_of(self.graph)
        # Another node may only review the calls, and leave them to a ToolNode.
        turn = () if is_tool_node else messages.turn_of(self.input)
        marks, members = {call["id"]: mark for call, mark in turn}, []
        for call in calls:
            fixed = messages.fixed_args(tools, call["name"], call["args"])
            args = messages.shown_args(tools, call["name"], fixed)
            request = self._request(f"Call {call['name']}", call["name"], args, remark)
            if call["id"] in marks:
                request.options["labels"] = {messages.CALL_LABEL: marks[call["id"]]}
            members.append(Member(dataclasses.replace(request, fixed_args=fixed), call))
        # Any node but a ToolNode may act on the rest of the state too.
        if not is_tool_node and self._has_more_than_calls():
            members.append(Member(self._node_request()))
        return members

    def _is_data(self, key: str) -> bool:
        """False for the record of the last decision, and for LangGraph's own step counters."""
        channel = self.graph.channels.get(key)
        is_counter = isinstance(channel, type) and not self.is_send
        return not is_counter and (key != self.state_key or self.is_send)

    def _has_more_than_calls(self) -> bool:
        values = self.values or {}
        is_call = values.get("type") == "tool_call"
        return not is_call and any(key != "messages" and self._is_data(key) for key in values)

    def _node_request(self) -> Request:
        gate, remark = self.gate, None
        if self.values is None:
            chat = messages.conversation(self.input)
            shown = [messages.newest(chat)] if chat else plain(self.input)
        elif gate.args is not None:
            shown = {key: plain(self.values.get(key)) for key in gate.args}
        else:
            shown = {}
            for key, value in self.values.items():
                if chat := messages.conversation(value):
                    shown[key] = [messages.newest(chat)]
                    if len(chat) > 1:
                        remark = f"Of {len(chat)} messages, only the newest is shown."
                elif self._is_data(key):
                    shown[key] = plain(value)
        return self._request(self._summary(), gate.tool or self.node, shown, remark)

    def _summary(self) -> str:
        if not (template := self.gate.summary):
            return f"Run {self.node}"
        try:
            try:
                return template.format_map(self.values or {})
            except TypeError:
                # A template may index a model as the card shows it: "{order[id]}".
                return template.format_map(plain(self.values))
        except KeyError as error:
            problem = f"the Gate of {self.node!r} names {error}, which its input lacks"
            raise CannotResume(problem) from None

    def _request(self, summary: str, tool: str, args: Any, remark: str | None) -> Request:
        options: PauseOptions = {
            "step": self.node,
            "action": {"tool": tool, "args": args},
            "editable": self.gate.editable and not self.is_send,
        }
        return Request(summary, options, not self.gate.skip_refused, [remark] if remark else [])

    def edits(self, pause: Pause) -> dict[str, Any]:
        """What the approver of the node's own card changed, with the types that the state has."""
        args, shown = pause.approved_args, pause.action.args if pause.action else None
        if same(args, shown):
            return {}
        if not (isinstance(args, dict) and isinstance(shown, dict) and set(args) == set(shown)):
            raise CannotResume(f"the edited arguments must be an object of {sorted(shown or ())}")
        return self._typed({key: v for key, v in args.items() if not same(v, shown[key])})

    def shown_defaults(self, pause: Pause) -> dict[str, Any]:
        """The unsteady values as the card had them, so that the node gets what was shown."""
        shown, values = pause.action.args if pause.action else {}, self.values or {}
        keys = [key for key in self.unsteady_keys if key in shown]
        keys = [key for key in keys if not messages.conversation(values[key])]
        return self._typed({k: shown[k] for k in keys if not same(shown[k], plain(values[k]))})

    def _typed(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        hints = hints_of(getattr(getattr(self.graph, "builder", None), "state_schema", None))
        values = self.values or {}
        return {
            key: edited(key, values.get(key), value, hints.get(key, Any))
            for key, value in changes.items()
        }


def with_changes(node_input: Any, changes: Mapping[str, Any]) -> Any:
    """A node's input with other values for some keys. A state model gets to check them."""
    if isinstance(node_input, Mapping):
        return {**node_input, **changes}
    fields = fields_of(node_input) or {}
    try:
        checked = type(node_input)(**{**fields, **changes}) if is_model(node_input) else None
    except ValueError:
        raise CannotResume(f"the state's model refuses the new {sorted(changes)}") from None
    changed = copy.copy(node_input)
    for key in changes.keys() & fields:
        object.__setattr__(changed, key, getattr(checked, key, changes[key]))
    return changed


def _made_afresh(state: Any) -> set[str]:
    """The fields of a state model whose default may be another one each time, such as an id."""
    if is_model(state):
        fields = type(state).model_fields
        return {name for name, field in fields.items() if field.default_factory}
    if dataclasses.is_dataclass(state):
        missing = dataclasses.MISSING
        return {f.name for f in dataclasses.fields(state) if f.default_factory is not missing}
    return set()


def step_edits(approved: Sequence[tuple[Breakpoint, Pause]]) -> dict[str, Any]:
    """The state changes of a whole step, if every approval of the step still holds after them."""
    edits: dict[str, Any] = {}
    for stop, pause in approved:
        edits |= stop.edits(pause)
    for stop, pause in approved:
        args = pause.approved_args if isinstance(pause.approved_args, dict) else {}
        own = {**args, **stop.edits(pause)}
        if clash := [k for k in edits if k in own and not same(plain(own[k]), plain(edits[k]))]:
            raise CannotResume(f"{clash[0]!r} was edited on one card and not on another")
    return edits
