"""Pydantic AI's deferred tools, with a scripted model."""

import asyncio
import itertools
import json
import threading
import uuid
from datetime import UTC, datetime
from typing import Annotated

import pytest
from pydantic import Field
from pydantic_ai import Agent, ModelResponse, RunContext, TextPart, ToolCallPart, ToolReturnPart
from pydantic_ai.models.function import FunctionModel

import pausegate
from approver import refusing
from harness import PATIENCE, background, until
from pausegate.pydantic_ai import GatedAgent

pytestmark = pytest.mark.usefixtures("agent_env")
Ticket = Annotated[str, Field(default_factory=lambda: uuid.uuid4().hex)]


class Shop:
    """An agent whose model makes the given turns of refunds, then repeats their results."""

    def __init__(self, *turns, gate=None):
        self.refunds, self.faults, self._turns = [], [], turns
        self.agent = Agent(FunctionModel(self._reply))

        def refund(ctx: RunContext, order: str, ticket: Ticket, amount: int = 500) -> str:
            if order == "broken":
                raise OSError("the bank is down")
            self.refunds.append({"order": order, "ticket": ticket, "amount": amount})
            self.deps, self.pause = ctx.deps, pausegate.current_pause()
            return f"refunded {order}"

        self.agent.tool(gate(refund) if gate else refund, requires_approval=not gate)

    def _reply(self, messages, _):
        results = [p.content for m in messages for p in m.parts if isinstance(p, ToolReturnPart)]
        if results and self.faults:
            raise self.faults.pop()
        turn = sum(isinstance(message, ModelResponse) for message in messages)
        orders = self._turns[turn] if turn < len(self._turns) else []
        calls = [ToolCallPart("refund", {"order": order}, f"c-{order}") for order in orders]
        return ModelResponse(parts=calls or [TextPart(" | ".join(results))])


def run(approver, gated, prompt, name, **options):
    return approver.during(asyncio.run, gated.run(prompt, name), **options)


def test_each_call_runs_as_its_card_showed_or_is_refused_in_words(server, approver, name):
    shop = Shop("ab", "c")
    result = run(approver, GatedAgent(shop.agent, name), "Go.", name, decide=refusing("'a'"))
    assert result.output == "Not run. The request was denied | refunded b | refunded c"
    assert shop.refunds == [card["action"]["args"] for card in approver.cards[1:]]
    assert [outcome for _, outcome in approver.outcomes] == ["skipped", "ran", "ran"]
    assert (shop.pause.id, server.client.run_state(name)) == (approver.cards[2]["id"], "finished")


def test_a_worker_finishes_a_run_whose_deps_are_never_stored(server, name):
    shop, stop, outputs = Shop("a"), threading.Event(), []
    gated = GatedAgent(shop.agent, name, deps={"password": "hunter2"})
    asyncio.run(gated.start("Go.", name))
    with pytest.raises(pausegate.RunBusy):
        asyncio.run(gated.start("Go.", name))
    [pause] = server.pending(run_id=name)
    server.decide(pause, "approve")
    claim = server.client.claim(pause["id"])
    assert "hunter2" not in json.dumps(claim.checkpoint)
    server.client.release(claim)
    asyncio.run(gated.work(lambda _, result: (outputs.append(result.output), stop.set()), stop))
    assert (outputs, shop.deps) == (["refunded a"], {"password": "hunter2"})


def test_a_model_error_after_the_tool_ran_does_not_lose_the_run(approver, name):
    shop = Shop("a")
    shop.faults.append(ConnectionError("the model is down"))
    gated = GatedAgent(shop.agent, name)
    with pytest.raises(ConnectionError):
        run(approver, gated, "Go.", name, decide=lambda pause: pause["action"] and "approve")
    assert asyncio.run(gated.run(None, name)).output == "refunded a"
    assert (len(shop.refunds), approver.outcomes[0]) == (1, ("Call refund", "ran"))


def test_a_tool_that_raises_is_reported_as_failed(approver, name):
    with pytest.raises(OSError, match="bank is down"):
        run(approver, GatedAgent(Shop(["broken"]).agent, name), "Go.", name)
    assert approver.outcomes == [("Call refund", "failed")]


def test_a_refusal_from_a_gated_function_reaches_the_model(approver, name):
    shop = Shop("a", gate=pausegate.gate("Refund {order}", workflow=name))
    result = approver.during(asyncio.run, shop.agent.run("Go."), decide=refusing("a", note="no"))
    assert (result.output, shop.refunds) == ("Not run. The request was denied: no", [])
    assert set(approver.cards[0]["action"]["args"]) == {"order", "ticket", "amount"}


def test_a_cancelled_task_does_not_run_the_tool_again(approver, name):
    shop, is_answering = Shop("a"), threading.Event()

    async def slow(messages, info):
        if shop.refunds and not is_answering.is_set():
            is_answering.set()
            await asyncio.Event().wait()
        return shop._reply(messages, info)

    async def scenario():
        gated = GatedAgent(shop.agent, name, run_options={"model": FunctionModel(slow)})
        request = asyncio.create_task(gated.run("Go.", name))
        await asyncio.to_thread(is_answering.wait, PATIENCE)
        request.cancel()
        await asyncio.wait([request])
        return await gated.run(None, name)

    result = approver.during(asyncio.run, scenario(), decide=lambda p: p["action"] and "approve")
    assert (result.output, len(shop.refunds)) == ("refunded a", 1)


def test_an_identity_lets_a_token_change_but_not_the_user(server, name):
    shop, tokens = Shop("a"), itertools.count()

    def for_run(run):
        return {"deps": {"user": run.requester, "token": next(tokens)}, "identity": run.requester}

    gated = GatedAgent(shop.agent, name, for_run=for_run)
    asyncio.run(gated.start("Go.", name, requester="U07DANA"))
    server.decide(server.pending(run_id=name)[0], "approve")
    asyncio.run(gated.run(None, name))
    assert shop.deps == {"user": "U07DANA", "token": 1}


def test_two_processes_that_begin_at_once_post_one_card(server, name, monkeypatch):
    together, create = threading.Barrier(2), pausegate.AsyncClient.create

    async def racing_create(client, *args, **options):
        if options["labels"]["sdk.question"].endswith("/0"):
            together.wait(PATIENCE)
        return await create(client, *args, **options)

    monkeypatch.setattr(pausegate.AsyncClient, "create", racing_create)
    # To the SDK, two spellings of the address are as far apart as two processes.
    urls = server.url, server.url.replace("127.0.0.1", "localhost")
    clients = [pausegate.Client(url, server.tokens["agent"]) for url in urls]
    agents = [GatedAgent(Shop("a").agent, name, client=client) for client in clients]
    starts = [background(asyncio.run, gated.start("Go.", name)) for gated in agents]
    errors = sorted(type(start.exception(PATIENCE)).__name__ for start in starts)
    assert (errors, len(server.pauses(run_id=name))) == (["NoneType", "RunBusy"], 1)


def test_an_approval_that_lapses_beside_an_undecided_call_does_not_run(start_server, name):
    route = 'name = "brief"\nchannel = "C0APPROVALS"\napprovers = ["U01ALICE"]\nvalid_for = "3s"'
    server = start_server(routes=f"[[routes]]\n{route}")
    shop, stop = Shop("ab"), threading.Event()
    gated = GatedAgent(shop.agent, name, client=server.client)
    asyncio.run(gated.start("Go.", name))
    worker = background(asyncio.run, gated.work(lambda *_: stop.set(), stop))
    first, second = server.pending(2, run_id=name)
    lapses = datetime.fromisoformat(server.decide(first, "approve")["valid_until"])
    until(lambda: datetime.now(UTC) > lapses)
    server.decide(second, "deny")
    worker.result(PATIENCE)
    assert (shop.refunds, server.handback(first)["outcome"]) == ([], "skipped")


def test_a_call_that_times_out_has_no_outcome(approver, name):
    def model(messages, _):
        return ModelResponse([ToolCallPart("slow") if len(messages) == 1 else TextPart("Done.")])

    agent = Agent(FunctionModel(model))

    @agent.tool_plain(requires_approval=True, timeout=0.1)
    async def slow():
        await asyncio.Event().wait()

    run(approver, GatedAgent(agent, name), "Go.", name)
    assert approver.outcomes == [("Call slow", None)]
