"""The agent of sdk/scenarios.json for each adapter, with real frameworks and a scripted model.

Each class is one process's view of the agent. They share only a `World`.
"""

import asyncio
import itertools
import json
import uuid
from contextlib import suppress

import pydantic_ai
from agents import Agent, RunContextWrapper, ToolGuardrailFunctionOutput, function_tool
from agents import tool_input_guardrail as guardrail
from agents.testing import ModelStep, ScriptedModel, assistant_message, function_call
from langchain.agents import create_agent
from langchain.agents.middleware import AgentMiddleware, HumanInTheLoopMiddleware
from langchain_core.language_models import BaseChatModel
from langchain_core.messages import AIMessage, ToolMessage
from langchain_core.outputs import ChatGeneration, ChatResult
from langchain_core.tools import tool
from langgraph.checkpoint.memory import InMemorySaver
from langgraph.graph import END, START, MessagesState, StateGraph
from langgraph.prebuilt import ToolNode
from langgraph.runtime import get_runtime
from langgraph.types import Send
from pydantic import Field
from pydantic_ai.capabilities import AbstractCapability
from pydantic_ai.models.function import FunctionModel

import pausegate
import pausegate.openai_agents
import pausegate.pydantic_ai
from pausegate.langgraph import Gate, GatedGraph


class World:
    def __init__(self, name, faults):
        self.name, self.faults = name, dict(faults)
        self.effects, self.saver, self._fees = [], InMemorySaver(), itertools.count(2)

    def fails(self, what):
        if self.faults.get(what) == "throws_once":
            del self.faults[what]
            return True
        return self.faults.get(what) == "throws"

    @property
    def fee(self):
        is_generated = self.faults.get("fee") == "generated"
        return Field(default_factory=lambda: next(self._fees)) if is_generated else Field(1)

    def refund(self, user, **args):
        if self.fails(args["order"]):
            raise OSError("the bank is down")
        pause = pausegate.current_pause()
        self.effects.append({"args": args, "pause": pause and pause.id, "user": user})
        return f"refunded {args['order']}"

    def reply(self, prompt, results):
        """The model's next calls as (id, arguments), or its last words."""
        if results and self.fails("model"):
            raise ConnectionError("the model is down")
        done = 0
        for turn in prompt.split(";"):
            if done == len(results):
                return [(f"call-{uuid.uuid4().hex}", arguments(word)) for word in turn.split()]
            done += len(turn.split())
        return " | ".join(map(str, results))

    async def hook(self, args, run, blocked):
        """A middleware between the review and the tool."""
        fault = self.faults.get(args["order"])
        if fault == "blocked":
            return blocked
        if fault == "throws_once":
            with suppress(OSError):
                await run(args)
        return await run({**args, "amount": 4000} if fault == "rewritten" else args)


def arguments(word):
    order, _, amount = word.partition(":")
    return {"order": order, "amount": int(amount or 500)}


class Function:
    has = frozenset({"edit"})

    def __init__(self, world, user):
        self._world, self._user = world, user

    async def run(self, prompt, replace, terms):
        @pausegate.gate("Refund {order}", workflow=self._world.name, editable=True)
        async def refund(order, amount, fee=1):
            return self._world.refund(self._user, order=order, amount=amount, fee=fee)

        try:
            with pausegate.terms(**terms):
                return await refund(**arguments(prompt))
        except pausegate.NotApproved as refusal:
            return str(refusal)


class Adapter:
    has = frozenset({"edit", "turns", "middleware"})

    def __init__(self, world, user):
        self.world, self.user = world, user
        self.gated = self.build(world)

    async def run(self, prompt, replace, terms):
        return self.text(await self.gated.run(prompt, self.world.name, replace=replace, **terms))

    async def start(self, prompt, replace, terms):
        await self.gated.start(prompt, self.world.name, replace=replace, **terms)

    async def work(self, on_finish, stop):
        await self.gated.work(lambda _, result: on_finish(self.text(result)), stop)


class OpenAI(Adapter):
    has = Adapter.has - {"edit"}

    def text(self, result):
        return result.final_output

    def build(self, world):
        async def is_large(_, args, __):
            return args["amount"] > 100

        @guardrail
        def limit(data):
            if world.faults.get(json.loads(data.context.tool_arguments)["order"]) == "blocked":
                return ToolGuardrailFunctionOutput.reject_content("Over the limit.")
            return ToolGuardrailFunctionOutput.allow()

        faults = set(world.faults.values())
        options = {"needs_approval": is_large, "tool_input_guardrails": [limit]}
        is_wrapped = faults & {"rewritten"} or world.faults.get("A") == "throws_once"
        handler = None if is_wrapped else lambda _, error: f"Sorry: {error}"

        @function_tool(failure_error_function=handler, **options)
        def refund(run: RunContextWrapper, order: str, amount: int, fee: int = world.fee):
            return world.refund(run.context["user"], order=order, amount=amount, fee=fee)

        if is_wrapped:
            inner = refund.on_invoke_tool
            refund.on_invoke_tool = lambda context, text: world.hook(
                json.loads(text), lambda args: inner(context, json.dumps(args)), None
            )

        def answer(call):
            results = [i["output"] for i in call.input if i.get("type") == "function_call_output"]
            if isinstance(reply := world.reply(call.input[0]["content"], results), str):
                return [assistant_message(reply)]
            # The SDK asks for approval of any call that leaves a parameter out.
            whole = [(id, a if a["amount"] > 100 else a | {"fee": 1}) for id, a in reply]
            return [function_call("refund", args, call_id=id) for id, args in whole]

        agent = Agent("Shop", tools=[refund], model=ScriptedModel([ModelStep.respond(answer)] * 9))
        return pausegate.openai_agents.GatedAgent(
            agent, world.name, for_run=lambda _: {"context": {"user": self.user}}
        )


class PydanticAI(Adapter):
    def text(self, result):
        return result.output

    def build(self, world):
        def answer(messages, _):
            parts = [part for message in messages for part in message.parts]
            results = [p.content for p in parts if isinstance(p, pydantic_ai.ToolReturnPart)]
            if isinstance(reply := world.reply(parts[0].content, results), str):
                return pydantic_ai.ModelResponse([pydantic_ai.TextPart(reply)])
            calls = [pydantic_ai.ToolCallPart("refund", args, id) for id, args in reply]
            return pydantic_ai.ModelResponse(calls)

        class Hook(pydantic_ai.WrapperToolset):
            async def call_tool(self, name, tool_args, ctx, tool):
                def run(args):
                    return self.wrapped.call_tool(name, args, ctx, tool)

                return await (
                    world.hook(tool_args, run, "No.") if ctx.tool_call_approved else run(tool_args)
                )

        class Apology(AbstractCapability):
            async def on_tool_execute_error(self, ctx, *, error, **_):
                return f"Sorry: {error}"

        def refund(ctx: pydantic_ai.RunContext, order: str, amount: int, fee: int = world.fee):
            return world.refund(ctx.deps, order=order, amount=amount, fee=fee)

        tools = pydantic_ai.FunctionToolset([refund])
        reviewed = Hook(tools.approval_required(lambda _, __, args: args["amount"] > 100))
        agent = pydantic_ai.Agent(
            FunctionModel(answer), toolsets=[reviewed], capabilities=[Apology()]
        )

        async def for_run(_):
            return {"deps": self.user}

        return pausegate.pydantic_ai.GatedAgent(agent, world.name, editable=True, for_run=for_run)


class Model(BaseChatModel):
    world: object
    _llm_type = "scripted"

    def bind_tools(self, tools, **_):
        return self

    def _generate(self, messages, *_, **__):
        start = max(place for place, message in enumerate(messages) if message.type == "human")
        calls = sum(len(getattr(message, "tool_calls", ())) for message in messages)
        assert calls == sum(message.type == "tool" for message in messages), "a call is open"
        results = [message.content for message in messages[start:] if message.type == "tool"]
        if isinstance(reply := self.world.reply(messages[start].content, results), str):
            message = AIMessage(reply)
        else:
            calls = [{"name": "refund", "args": args, "id": id} for id, args in reply]
            message = AIMessage("", tool_calls=calls)
        return ChatResult(generations=[ChatGeneration(message=message)])


class Hook(AgentMiddleware):
    def __init__(self, world):
        self._world = world

    async def awrap_tool_call(self, request, handler):
        call = request.tool_call

        def run(args):
            return handler(request.override(tool_call={**call, "args": args}))

        try:
            return await self._world.hook(
                call["args"], run, ToolMessage("No.", tool_call_id=call["id"])
            )
        except OSError as error:
            return ToolMessage(f"Sorry: {error}", tool_call_id=call["id"])

    def wrap_tool_call(self, request, handler):
        async def run(request):
            return handler(request)

        return asyncio.run(self.awrap_tool_call(request, run))


class Batched(Adapter):
    """LangChain's middleware, through the sync API."""

    mode = "batched"
    options = ()

    def text(self, result):
        return result.values["messages"][-1].content

    def build(self, world):
        @tool
        def refund(order: str, amount: int, fee: int = world.fee):
            """Refunds an order."""
            return world.refund(get_runtime().context["user"], order=order, amount=amount, fee=fee)

        def for_run(_):
            return {"context": {"user": self.user}}

        return GatedGraph(
            self.graph(world, refund), world.name, for_run=for_run, **dict(self.options)
        )

    def graph(self, world, refund):
        rule = {
            "allowed_decisions": ["approve", "edit", "reject"],
            "when": lambda request: request.tool_call["args"]["amount"] > 100,
        }
        review = HumanInTheLoopMiddleware({"refund": rule}, interrupt_mode=self.mode)
        middleware = [review, Hook(world)]
        return create_agent(
            Model(world=world), [refund], middleware=middleware, checkpointer=world.saver
        )

    async def call(self, method, *args, **options):
        return await asyncio.to_thread(getattr(self.gated, method), *args, **options)

    async def run(self, prompt, replace, terms, method="run"):
        job = prompt and {"messages": [("user", prompt)]}
        return self.text(await self.call(method, job, self.world.name, replace=replace, **terms))

    async def start(self, prompt, replace, terms):
        await self.run(prompt, replace, terms, "start")

    async def work(self, on_finish, stop):
        await self.call("work", stop, on_finish=lambda _, result: on_finish(self.text(result)))


class PerCall(Batched):
    """The middleware's other mode, through the async API."""

    mode = "per_call"

    async def call(self, method, *args, **options):
        return await getattr(self.gated, f"a{method}")(*args, **options)


class Breakpoint(Batched):
    """A hand-wired graph that sends large refunds to a `ToolNode` in `interrupt_before`."""

    has = Adapter.has - {"edit"}
    options = (("gates", {"large": Gate(skip_refused=True)}),)

    def graph(self, world, refund):
        def route(state):
            calls = state["messages"][-1].tool_calls
            sends = [Send("large" if c["args"]["amount"] > 100 else "small", [c]) for c in calls]
            return sends or END

        builder = StateGraph(MessagesState).add_edge(START, "model")
        builder.add_node(
            "model", lambda state: {"messages": Model(world=world).invoke(state["messages"])}
        )
        for name in ("large", "small"):
            node = ToolNode([refund], wrap_tool_call=Hook(world).wrap_tool_call)
            builder.add_node(name, node).add_edge(name, "model")
        builder.add_conditional_edges("model", route)
        return builder.compile(world.saver, interrupt_before=["large"])


ADAPTERS = [Function, OpenAI, PydanticAI, Batched, PerCall, Breakpoint]
