"""The OpenAI Agents SDK, with a scripted model."""

import asyncio
import json
import threading

import pytest
from agents import Agent, RunContextWrapper, RunHooks, Runner, SQLiteSession, function_tool
from agents.testing import ModelStep, ScriptedModel, assistant_message, function_call

import pausegate
from approver import refusing
from harness import PATIENCE, background, until
from pausegate.openai_agents import GatedAgent

pytestmark = pytest.mark.usefixtures("agent_env")


class Shop:
    """An agent whose model makes the given turns of refunds, then repeats their results."""

    def __init__(self, *turns):
        self.refunds, self.contexts, self._turns = [], [], turns
        self.faults, self.pauses = [], {}
        self.before_failing = lambda: None

        @function_tool(needs_approval=True, failure_error_function=None)
        def refund(wrapper: RunContextWrapper, order: str) -> str:
            self.refunds.append(order)
            self.contexts.append(wrapper.context)
            self.pauses[order] = pausegate.current_pause(wrapper.tool_call_id)
            if order == "broken":
                self.before_failing()
                raise OSError("the bank is down")
            return f"refunded {order}"

        self.model = ScriptedModel([ModelStep.respond(self._reply)] * 9)
        self.agent = Agent(name="Shop", tools=[refund], model=self.model)

    def _reply(self, call):
        results = [i["output"] for i in call.input if i.get("type") == "function_call_output"]
        if results and self.faults:
            raise self.faults.pop()
        done = 0
        for turn in self._turns:
            if done == len(results):
                return [function_call("refund", {"order": o}, call_id=f"c-{o}") for o in turn]
            done += len(turn)
        return [assistant_message(" | ".join(results))]


def in_background(coroutine):
    return background(asyncio.run, coroutine)


def test_each_call_gets_its_own_decision_and_the_state_runs_once(server, name):
    shop = Shop("abc")
    run = in_background(GatedAgent(shop.agent, name).run("Refund them.", name))
    a, b, c = pauses = server.pending(3, run_id=name)
    assert [p["action"] for p in pauses] == [
        {"tool": "refund", "args": {"order": o}} for o in "abc"
    ]
    server.decide(a, "approve")
    server.decide(c, "approve")
    assert shop.refunds == []
    server.decide(b, "deny", note="fraud")
    assert "denied: fraud" in run.result(PATIENCE).final_output
    assert (sorted(shop.refunds), len(shop.model.calls)) == (["a", "c"], 2)
    assert [server.handback(pause)["outcome"] for pause in pauses] == ["ran", "skipped", "ran"]
    assert {order: pause.id for order, pause in shop.pauses.items()} == {"a": a["id"], "c": c["id"]}
    assert server.client.run_state(name) == "finished"


def test_an_early_refusal_is_skipped_and_the_approval_after_it_still_runs(server, name):
    shop = Shop("ab")
    run = in_background(GatedAgent(shop.agent, name).run("Refund them.", name))
    a, b = server.pending(2, run_id=name)
    server.decide(a, "deny")
    assert server.handback(a)["outcome"] == "skipped"
    server.decide(b, "approve")
    assert server.handback(b)["outcome"] == "ran"
    run.result(PATIENCE)
    assert shop.refunds == ["b"]


@pytest.mark.parametrize("verbs", [("approve", "approve"), ("deny", "approve"), ("deny", "deny")])
def test_racing_workers_run_the_state_once(server, name, verbs):
    asyncio.run(GatedAgent(Shop("ab").agent, name).start("Refund them.", name, {"user": "dana"}))
    pauses = server.pending(2, run_id=name)
    for pause, verb in zip(pauses, verbs, strict=True):
        server.decide(pause, verb)

    shop, stop, finished = Shop("ab"), threading.Event(), []
    gated = GatedAgent(shop.agent, name)
    workers = [in_background(gated.work(lambda run, _: finished.append(run), stop)) for _ in "123"]
    until(lambda: finished)
    outcomes = [server.handback(pause)["outcome"] for pause in pauses]
    stop.set()
    for worker in workers:
        worker.result(PATIENCE)
    assert outcomes == ["ran" if verb == "approve" else "skipped" for verb in verbs]
    assert (finished, len(shop.model.calls)) == ([name], 1)
    assert shop.contexts == [{"user": "dana"}] * verbs.count("approve")


def test_the_agents_own_context_stays_out_of_the_checkpoint(server, name):
    shop, context = Shop("a"), {"password": "hunter2"}
    gated = GatedAgent(shop.agent, name, context=context)
    asyncio.run(gated.start("Refund it.", name))
    [pause] = server.pending(run_id=name)
    server.decide(pause, "approve")
    claim = server.client.claim(pause["id"])
    assert "hunter2" not in json.dumps(claim.checkpoint)
    server.client.release(claim)
    asyncio.run(gated.run(None, name))
    assert shop.contexts == [context]


def test_a_failure_is_reported_and_not_run_again(server, name):
    class Ending(RunHooks):
        async def on_tool_end(self, *_):
            other_ended.set()

    # A failure cancels the calls beside it, and one that is not seen to end has no outcome.
    shop, other_ended = Shop(["broken", "b"]), threading.Event()
    shop.before_failing = lambda: other_ended.wait(PATIENCE)
    gated = GatedAgent(shop.agent, name, run_options={"hooks": Ending()})
    run = in_background(gated.run("Refund them.", name))
    pauses = server.pending(2, run_id=name)
    for pause in pauses:
        server.decide(pause, "approve")
    with pytest.raises(Exception, match="the bank is down"):
        run.result(PATIENCE)
    assert [server.handback(pause)["outcome"] for pause in pauses] == ["failed", "ran"]
    assert shop.refunds.count("broken") == 1


def test_cancelling_the_run_voids_the_approvals_it_had(server, name):
    shop = Shop("ab")
    gated = GatedAgent(shop.agent, name)
    asyncio.run(gated.start("Refund them.", name))
    server.decide(server.pending(2, run_id=name)[0], "approve")
    server.steer(name, "cancel")
    with pytest.raises(pausegate.RunEnded):
        asyncio.run(gated.run(None, name))
    assert shop.refunds == []


def calling(tool, args):
    """An agent whose model makes one call, and then repeats its result."""

    def reply(call):
        results = [i["output"] for i in call.input if i.get("type") == "function_call_output"]
        first = function_call(tool.name, args, call_id=f"c-{tool.name}")
        return [assistant_message(results[0]) if results else first]

    return Agent(name="Boss", tools=[tool], model=ScriptedModel([ModelStep.respond(reply)] * 9))


def test_an_agent_that_is_a_tool_is_named_and_its_context_is_not_stored(server, name):
    shop, context = Shop("a"), {"password": "hunter2"}
    boss = calling(shop.agent.as_tool("shop", "Refunds orders."), {"input": "Refund it."})
    gated = GatedAgent(boss, name, context=context)
    asyncio.run(gated.start("Go.", name))
    [pause] = server.pending(run_id=name)
    assert pause["detail"] == "Asked by Shop."
    server.decide(pause, "approve")
    claim = server.client.claim(pause["id"])
    assert "hunter2" not in json.dumps(claim.checkpoint)
    server.client.release(claim)
    assert asyncio.run(gated.run(None, name)).final_output == "refunded a"
    assert shop.contexts == [context]


def test_a_run_that_waits_cannot_be_started_again_until_it_has_ended(approver, name):
    shop = Shop("a")
    gated = GatedAgent(shop.agent, name)
    asyncio.run(gated.start("Refund it.", name))
    with pytest.raises(pausegate.RunBusy, match="pass None"):
        asyncio.run(gated.run("Refund it.", name))
    assert (len(shop.model.calls), len(approver.cards)) == (1, 1)
    for prompt in (None, "Refund it once more."):
        approver.during(asyncio.run, gated.run(prompt, name))
    assert (shop.refunds, len(approver.cards)) == (["a", "a"], 2)


def test_a_model_error_after_the_tool_ran_does_not_lose_the_run(server, name):
    class Counting(RunHooks):
        tools = 0

        async def on_tool_end(self, *_):
            self.tools += 1

    shop, hooks = Shop("a"), Counting()
    shop.faults.append(ConnectionError("the model is down"))
    gated = GatedAgent(shop.agent, name, run_options={"hooks": hooks})
    asyncio.run(gated.start("Refund it.", name))
    [pause] = server.pending(run_id=name)
    server.decide(pause, "approve")
    with pytest.raises(ConnectionError):
        asyncio.run(gated.run(None, name))
    assert server.handback(pause)["outcome"] == "ran"
    assert asyncio.run(GatedAgent(shop.agent, name).run(None, name)).final_output == "refunded a"
    assert (shop.refunds, hooks.tools) == (["a"], 1)


def test_a_card_has_the_tools_defaults_and_says_when_the_tool_failed(approver, name):
    @function_tool(needs_approval=True)
    def wipe(disk: str, passes: int = 3):
        raise OSError

    approver.during(asyncio.run, GatedAgent(calling(wipe, {"disk": "a"}), name).run("Go.", name))
    assert approver.cards[0]["action"]["args"] == {"disk": "a", "passes": 3}
    assert approver.outcomes == [("Call wipe", "failed")]


def test_a_refusal_from_a_gated_function_reaches_the_model(approver, name):
    @pausegate.gate("Wipe {disk}", workflow=name)
    def wipe_disk(disk): ...

    @function_tool
    def wipe(disk: str):
        wipe_disk(disk)
        return "wiped"

    run = Runner.run(calling(wipe, {"disk": "a"}), "Go.")
    result = approver.during(asyncio.run, run, decide=refusing("Wipe", note="in use"))
    assert result.final_output == "Not run. The request was denied: in use"


def test_a_call_that_times_out_has_no_outcome(approver, name):
    @function_tool(needs_approval=True, timeout=0.1)
    async def slow():
        await asyncio.Event().wait()

    approver.during(asyncio.run, GatedAgent(calling(slow, {}), name).run("Go.", name))
    assert approver.outcomes == [("Call slow", None)]


def test_a_session_is_needed_to_go_on_and_stays_whole(approver, name):
    shop, session = Shop("a"), SQLiteSession("ann")
    gated = GatedAgent(shop.agent, name, for_run=lambda _: {"session": session})
    asyncio.run(gated.start("Refund it.", name))
    assert "replaced" in asyncio.run(gated.start("Never mind.", name, replace=True)).final_output

    asyncio.run(session.clear_session())
    asyncio.run(gated.start("Refund it.", name))
    with pytest.raises(pausegate.CannotResume, match="another 'session'"):
        approver.during(asyncio.run, GatedAgent(shop.agent, name).run(None, name))
    assert shop.refunds == []


def test_an_aborted_run_takes_down_the_card_of_a_gate_in_a_thread(server, name):
    @function_tool
    @pausegate.gate("Wipe", workflow=name)
    def wipe():
        pytest.fail("it ran")

    async def abort():
        run = asyncio.create_task(Runner.run(calling(wipe, {}), "Go."))
        await asyncio.to_thread(server.pending, workflow=name)
        run.cancel()

    in_background(abort()).result(PATIENCE)
    assert [pause["status"] for pause in server.pauses(workflow=name)] == ["cancelled"]


@pytest.mark.parametrize("has_session", [False, True])
@pytest.mark.parametrize("fails_after", [[1], [2], [1, 2, 2]])
def test_a_retry_repeats_no_later_tool_and_no_session_item(
    approver, name, has_session, fails_after
):
    did, faults, session = [], list(fails_after), SQLiteSession("ann") if has_session else None

    def tool(label, **options):
        return function_tool(lambda: did.append(label), name_override=label, **options)

    def reply(call):
        done = sum(item.get("type") == "function_call_output" for item in call.input)
        if faults[:1] == [done]:
            raise ConnectionError(faults.pop(0))
        return [
            function_call("ab"[done], {}, call_id=str(done))
            if done < 2
            else assistant_message("Done.")
        ]

    tools, model = [tool("a", needs_approval=True), tool("b")], [ModelStep.respond(reply)] * 9
    agent = Agent("Shop", tools=tools, model=ScriptedModel(model))
    gated, stop = GatedAgent(agent, name, run_options={"session": session}), threading.Event()
    asyncio.run(gated.start("Go.", name))
    work = gated.work(lambda _, result: (did.append(result.final_output), stop.set()), stop)
    approver.during(asyncio.run, work, decide=lambda pause: pause["action"] and "approve")
    assert did == ["a", "b", "Done."]
    if session:
        calls = [item.get("call_id") for item in asyncio.run(session.get_items())]
        assert calls == [None, "0", "0", "1", "1", None]
