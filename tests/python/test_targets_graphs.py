"""The graphs that `langgraph dev` serves to test_targets_langgraph.py. Nodes leave a trail."""

import operator
import time
from pathlib import Path
from typing import Annotated, Any, TypedDict

from langchain.agents import create_agent
from langchain.agents.middleware import HumanInTheLoopMiddleware
from langchain_core.tools import tool
from langgraph.graph import START, StateGraph
from langgraph.runtime import get_runtime
from langgraph.types import interrupt

from graphs import ScriptedModel
from pausegate.langgraph import ask


class State(TypedDict):
    trail: Annotated[list[Any], operator.add]


def danger(_):
    return {"trail": ["danger"]}


def quiet(_):
    return None


def plain(_):
    return {"trail": [interrupt({"question": "Go on?"})]}


def twice(_):
    return {"trail": [interrupt("first"), interrupt("second")]}


def asks(_):
    answer = ask("Delete rows", tool="delete", args={"table": "a"}, editable=True)
    return {"trail": [answer["args"] if answer else answer["status"]]}


def waits_for_a_file(_):
    path = Path(get_runtime().context["file"])
    while not path.exists():
        time.sleep(0.05)


def breaks(_):
    interrupt("Go on?")
    raise RuntimeError("the node broke")


def fails(_):
    raise RuntimeError("a later node broke")


def chain(*nodes, **options):
    return (
        StateGraph(State).add_sequence(nodes).add_edge(START, nodes[0].__name__).compile(**options)
    )


def side_by_side(**nodes):
    graph = StateGraph(State)
    for name, node in nodes.items():
        graph.add_node(name, node).add_edge(START, name)
    return graph.compile()


@tool
def delete(table: str) -> str:
    """Deletes a table."""
    return f"deleted {table}"


def agent(tables, allowed=("approve", "edit", "reject"), more="", **options):
    turns = [[("delete", {"table": table}) for table in turn] for turn in (tables, more)]
    model = ScriptedModel(turns=turns)
    review = HumanInTheLoopMiddleware({"delete": {"allowed_decisions": list(allowed)}}, **options)
    return create_agent(model, [delete], middleware=[review])


GRAPHS = {
    "one": chain(plain),
    "two_in_a_node": chain(twice),
    "asking": chain(asks, danger),
    "every_kind": chain(plain, twice, asks, danger, interrupt_before=["danger"]),
    "slow": chain(plain, waits_for_a_file, asks),
    "review_twice": agent("a", more="bc"),
    "breaking_later": chain(plain, fails),
    "breaking": chain(breaks),
    "gated": chain(quiet, danger, interrupt_before=["danger"]),
    "parallel": side_by_side(a=plain, b=asks, c=quiet, d=chain(quiet, plain)),
    "beside_a_gate": side_by_side(a=asks, b=chain(quiet, danger, interrupt_before=["danger"])),
    "review": agent("a"),
    "review_batch": agent("ab"),
    "review_per_call": agent("ab", interrupt_mode="per_call"),
    "review_approve_only": agent("a", ["approve"]),
    "review_respond": agent("a", ["respond"]),
}
globals().update(GRAPHS)
