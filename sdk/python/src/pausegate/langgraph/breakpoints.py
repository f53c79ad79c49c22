"""Nodes in `interrupt_before`. LangGraph runs them on any resume, so a refusal never resumes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from langgraph.constants import START
from langgraph.types import Command, PregelTask, StateSnapshot

from .._questions import Request
from ..errors import CannotResume
from ..models import Pause, PauseOptions
from .question import GraphQuestion, answer_of, plain, question_key
from .thread import Graph, Thread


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

    def __post_init__(self) -> None:
        if isinstance(self.args, str):
            raise TypeError(f"args is a list of state keys: write [{self.args!r}]")
        if self.editable and not self.args:
            raise ValueError("an editable Gate needs args: the state keys that may be edited")


def is_gated(graph: Graph, node: str) -> bool:
    gated = graph.interrupt_before_nodes
    return node != START if gated == "*" else node in gated


def record(pause: Pause) -> dict[str, Any]:
    """A decision as the state keeps it."""
    by = pause.decision.by if pause.decision else None
    return {**answer_of(pause), "step": pause.raw.get("step"), "by": by}


def unfinished_gates(thread: Thread, state: StateSnapshot) -> list[PregelTask]:
    return [t for t in state.tasks if t.result is None and is_gated(thread.graph, t.name)]


def breakpoint_key(thread: Thread, state: StateSnapshot) -> str:
    return question_key(thread.id, state.config["configurable"].get("checkpoint_id"))


async def breakpoint_question(
    thread: Thread, state: StateSnapshot, gates: Mapping[str, Gate], state_key: str
) -> GraphQuestion | None:
    """The gated nodes of this step. LangGraph runs a step whole, so all must be approved."""
    gated = unfinished_gates(thread, state)
    began = any(task.interrupts for task in state.tasks)
    if began or not gated:
        return None
    sends = await thread.sends(state) if any(map(_send_index, gated)) else []
    requests = []
    for task in gated:
        gate = gates.get(task.name, Gate())
        if index := _send_index(task):
            requests.append(_request(task.name, gate, sends[index[0]].arg, editable=False))
        else:
            shown = state.values
            if isinstance(shown, Mapping):
                shown = {key: value for key, value in shown.items() if key != state_key}
            requests.append(_request(task.name, gate, shown, editable=gate.editable))

    def next_input(pauses: Sequence[Pause]) -> Any:
        update = {state_key: record(pauses[0]), **_edits(pauses)}
        changes = thread.changes(state, update)
        return Command(update=changes) if changes else None

    return GraphQuestion(breakpoint_key(thread, state), requests, next_input)


def _send_index(task: PregelTask) -> tuple[int] | None:
    match task.path:
        case ("__pregel_push", int(index), *_):
            return (index,)
    return None


def _request(node: str, gate: Gate, node_input: Any, *, editable: bool) -> Request:
    shown = plain(node_input)
    values = shown if isinstance(shown, dict) else {}
    try:
        summary = gate.summary.format_map(values) if gate.summary else f"Run {node}"
    except KeyError as error:
        raise CannotResume(f"the Gate of {node!r} names {error}, which its input lacks") from None
    if gate.args is not None and isinstance(shown, dict):
        shown = {key: values.get(key) for key in gate.args}
    elif calls := _tool_calls(values):
        # A card has room for what the node is about to do, but not for the whole conversation.
        shown = {**values, "messages": calls}
    options: PauseOptions = {
        "step": node,
        "action": {"tool": gate.tool or node, "args": shown},
        "editable": editable,
    }
    return Request(summary, options, vital=True)


def _tool_calls(values: Mapping[str, Any]) -> Any:
    match values.get("messages"):
        case [*_, {"tool_calls": [_, *_] as calls}]:
            return [{"tool_calls": calls}]
    return None


def _edits(pauses: Sequence[Pause]) -> dict[str, Any]:
    """The state changes that approvers made, if every approval of the step still holds then."""
    approved: dict[str, Any] = {}
    edits: dict[str, Any] = {}
    for pause in pauses:
        args, shown = pause.approved_args, pause.action.args if pause.action else None
        if not isinstance(shown, dict):
            continue
        if not isinstance(args, dict) or set(args) != set(shown):
            raise CannotResume(f"the edited arguments must be an object of {sorted(shown)}")
        edits |= {key: value for key, value in args.items() if value != shown[key]}
        approved[pause.id] = args
    for args in approved.values():
        if clash := [key for key in edits if key in args and args[key] != edits[key]]:
            raise CannotResume(f"{clash[0]!r} was edited on one card and not on another")
    return edits
