"""Gated functions as tools of frameworks with no adapter. scripts/test-other-frameworks runs it."""

import asyncio
import json
import os

os.environ.update(OTEL_SDK_DISABLED="true", CREWAI_DISABLE_TELEMETRY="true")

import crewai
import crewai.tools
import pytest
import strands
from google.adk.agents import Agent
from google.adk.models import BaseLlm, LlmResponse
from google.adk.runners import InMemoryRunner
from google.adk.tools import ToolContext
from google.genai.types import Content, Part

import pausegate
from harness import PATIENCE, until

pytestmark = pytest.mark.usefixtures("agent_env")
ARGS = {"order": "A-17"}


async def adk(gate, is_async, effects, told):
    def refund(order: str, tool_context: ToolContext):
        effects.append(order if tool_context.state is not None else None)
        return "refunded"

    async def arefund(order: str, tool_context: ToolContext):
        return refund(order, tool_context)

    tool = gate(arefund if is_async else refund)

    class Model(BaseLlm):
        async def generate_content_async(self, request, stream=False):
            parts = request.contents[-1].parts
            told.extend(str(p.function_response.response) for p in parts if p.function_response)
            call = Part.from_function_call(name=tool.__name__, args=ARGS)
            yield LlmResponse(
                content=Content(role="model", parts=[Part(text="Done.") if told else call])
            )

    runner = InMemoryRunner(Agent(name="billing", model=Model(model="script"), tools=[tool]))
    await runner.run_debug("Go.", quiet=True)


async def strands_agent(gate, is_async, effects, told):
    def refund(order: str, tool_context: strands.ToolContext):
        """Refunds."""
        effects.append(order if tool_context.agent else None)
        return "refunded"

    async def arefund(order: str, tool_context: strands.ToolContext):
        """Refunds."""
        return refund(order, tool_context)

    class Model(strands.models.Model):
        def get_config(self):
            return {}

        update_config = structured_output = None

        async def stream(self, messages, *_, **__):
            told.extend(str(part) for part in messages[-1]["content"] if "toolResult" in part)
            start = {} if told else {"toolUse": {"name": "refund", "toolUseId": "call"}}
            delta = {"text": "Done."} if told else {"toolUse": {"input": json.dumps(ARGS)}}
            yield {"messageStart": {"role": "assistant"}}
            yield {"contentBlockStart": {"start": start}}
            yield {"contentBlockDelta": {"delta": delta}}
            yield {"contentBlockStop": {}}
            yield {"messageStop": {"stopReason": "end_turn" if told else "tool_use"}}

    tool = strands.tool(name="refund", context=True)(gate(arefund if is_async else refund))
    await strands.Agent(Model(), tools=[tool], callback_handler=None).invoke_async("Go.")


async def crew(gate, is_async, effects, told):
    def refund(order: str):
        """Refunds."""
        effects.append(order)
        return "refunded"

    async def arefund(order: str):
        """Refunds."""
        return refund(order)

    await kick_off(crewai.tools.tool("refund")(gate(arefund if is_async else refund)), told)


async def crew_class(gate, is_async, effects, told):
    class Refund(crewai.tools.BaseTool):
        name: str = "refund"
        description: str = "Refunds."

        @gate
        def _run(self, order: str):
            effects.append(order)
            return "refunded"

    await kick_off(Refund(), told, natively=is_async)


async def kick_off(tool, told, natively=False):
    turns = [f"Thought: pay\nAction: refund\nAction Input: {json.dumps(ARGS)}"]

    class Model(crewai.BaseLLM):
        def call(self, messages, *_, **__):
            if turns:
                return turns.pop()
            told.append(str(messages[2:]))
            return "Final Answer: done"

        async def acall(self, *args, **kwargs):
            return self.call(*args, **kwargs)

        def supports_function_calling(self):
            return False

    model = Model(model="script")
    agent = crewai.Agent(role="Billing", goal="Refund", backstory="None", llm=model, tools=[tool])
    task = crewai.Task(description="Go.", expected_output="done", agent=agent)
    team = crewai.Crew(agents=[agent], tasks=[task], tracing=False)
    await (team.akickoff() if natively else team.kickoff_async())


both_kinds = pytest.mark.parametrize("is_async", [False, True], ids=["sync", "async"])


@pytest.mark.timeout(2 * PATIENCE)
@both_kinds
@pytest.mark.parametrize("verb", ["approve", "deny"])
@pytest.mark.parametrize("framework", [adk, strands_agent, crew, crew_class])
def test_one_decision_reaches_the_model(server, name, framework, is_async, verb):
    effects, told = [], []

    async def scenario():
        gate = pausegate.gate("Refund {order}", workflow=name)
        run = asyncio.create_task(framework(gate, is_async, effects, told))
        # The decision is made on the run's own event loop, so a wait that blocked it would hang.
        [card] = await asyncio.to_thread(server.pending, workflow=name)
        server.decide(card, verb, note="Not today")
        await run

    asyncio.run(scenario())
    [card] = server.pauses(workflow=name)
    is_approved = verb == "approve"
    assert (card["action"]["args"], effects) == (ARGS, ["A-17"] * is_approved)
    assert card["handback"]["outcome"] == ("ran" if is_approved else "skipped")
    assert ("refunded" if is_approved else "denied: Not today") in told[-1]


@both_kinds
@pytest.mark.parametrize("framework", [adk, strands_agent])
def test_an_aborted_run_takes_its_card_down(server, name, framework, is_async):
    async def scenario():
        gate = pausegate.gate("Refund {order}", workflow=name)
        run = asyncio.create_task(framework(gate, is_async, [], []))
        await asyncio.to_thread(server.pending, workflow=name)
        run.cancel()
        await asyncio.wait([run])
        await asyncio.to_thread(until, lambda: server.pauses(workflow=name, status="cancelled"))

    asyncio.run(scenario())


def test_a_tools_own_code_does_not_go_on_after_a_refusal(approver, name):
    @pausegate.gate("Refund", workflow=name)
    async def pay(): ...

    def as_wrapper(_):
        async def refund(order: str):
            await asyncio.gather(pay())
            pytest.fail("the tool went on")

        return refund

    with pytest.raises(pausegate.Denied):
        approver.during(asyncio.run, adk(as_wrapper, True, [], []), decide=lambda _: "deny")
