"""Cards for a thread on a LangGraph Agent Server, which a `langgraph` target then resumes.

The target posts the cards of later stops by itself, with the same labels and idempotency keys, so
that neither doubles the other's. Nothing here needs LangGraph.
"""

from collections.abc import Iterator, Mapping
from typing import Any, cast

from typing_extensions import Unpack

from . import _terms
from ._json import encode
from ._questions import shortened, summary_of
from ._runtime import finish
from .blocking import AnyClient, connect
from .models import CardOptions, Pause

_LABEL = "sdk.stop"


def post_cards(
    state: Mapping[str, Any],
    *,
    target: str,
    workflow: str | None = None,
    send_refusals: bool = False,
    client: AnyClient | None = None,
    **terms: Unpack[CardOptions],
) -> list[Pause]:
    """Posts a card for each stop in `state` that has none, and returns the cards of them all.

    `state` is what `threads.get_state` gave. With `send_refusals`, a plain `interrupt()` is resumed
    with refusals too, and must check its answer.
    """
    return finish(_post(state, target, workflow, send_refusals, client, terms, blocking=True))


async def apost_cards(
    state: Mapping[str, Any],
    *,
    target: str,
    workflow: str | None = None,
    send_refusals: bool = False,
    client: AnyClient | None = None,
    **terms: Unpack[CardOptions],
) -> list[Pause]:
    return await _post(state, target, workflow, send_refusals, client, terms, blocking=False)


async def _post(
    state: Mapping[str, Any],
    target: str,
    workflow: str | None,
    send_refusals: bool,
    client: AnyClient | None,
    own: CardOptions,
    *,
    blocking: bool,
) -> list[Pause]:
    terms, cards = _terms.for_new_run({}, own), []
    if not (thread := (state.get("checkpoint") or {}).get("thread_id")):
        raise ValueError("pass what threads.get_state gave for a thread that has run")
    async with connect(client, blocking=blocking) as api:
        pauses = [pause async for pause in api.pauses(run_id=thread)]
        for stop, checkpoint, card in _stops(state):
            earlier = [pause for pause in pauses if pause.labels.get(_LABEL) == stop]
            if unhandled := [pause for pause in earlier if not pause.handled]:
                cards.append(unhandled[0])
                continue
            card["labels"] = {**(card.get("labels") or {}), _LABEL: stop}
            card["checkpoint"] = {**checkpoint, "send_refusals": send_refusals, "terms": terms}
            card |= {"target": target, "workflow": workflow}
            summary, key = (
                shortened(card.pop("summary")),
                f"langgraph:{thread}:{stop}:{len(earlier)}",
            )
            with _terms.under(thread, terms):
                cards.append(await api.create(summary, run_id=thread, idempotency_key=key, **card))
    return cards


def _stops(state: Mapping[str, Any]) -> Iterator[tuple[str, dict[str, Any], dict[str, Any]]]:
    """Each stop's id, the checkpoint by which the target finds it, and its card."""
    waiting, tasks = state.get("next") or [], state.get("tasks") or []
    if any(task.get("error") for task in tasks):
        return
    # A task that has its result may go on listing its interrupts.
    tasks = [task for task in tasks if task.get("result") is None or task["name"] in waiting]
    asked = [(task["name"], one) for task in tasks for one in task.get("interrupts") or ()]
    for node, one in asked:
        checkpoint = {"interrupt_id": one["id"], "value": one["value"]}
        yield one["id"], checkpoint, _card(node, one["value"], one.get("response_schema") or {})
    if waiting and not asked:
        place, nodes = state["checkpoint"]["checkpoint_id"], ",".join(waiting)
        action = {"tool": nodes, "args": state.get("values")}
        yield place, {"checkpoint_id": place}, {"summary": f"Run {nodes}", "action": action}


def _card(node: str, value: Any, schema: Mapping[str, Any]) -> dict[str, Any]:
    match value:
        case {"pausegate": dict()} if len(value) == 1:
            return {"step": node, **cast(Any, value)["pausegate"]}
        case {"type": "tool_approval"}:
            only = schema.get("properties", {}).get("type", {}).get("const")
            return _call_card(value, schema.get("discriminator", {}).get("mapping") or [only])
        case {"action_requests": [call], "review_configs": [rule, *_]}:
            return _call_card(call, rule["allowed_decisions"])
        case {"action_requests": [*calls], "review_configs": _}:
            names = ",".join(call["name"] for call in calls)
            args = [{"name": call["name"], "args": call["args"]} for call in calls]
            return {"summary": f"Call {names}", "action": {"tool": names, "args": args}}
    action = {"tool": node, "args": value}
    return {"summary": summary_of(node, value), "step": node, "action": action}


def _call_card(call: Mapping[str, Any], allowed: Any) -> dict[str, Any]:
    card: dict[str, Any] = {"summary": f"Call {call['name']}", "step": call["name"]}
    if "respond" in allowed and not {"approve", "edit"} & set(allowed):
        return card | {"reason": "await_input", "detail": encode(call["args"]).decode()}
    action = {"tool": call["name"], "args": call["args"]}
    return card | {"action": action, "editable": "edit" in allowed}
