"""An OpenAI Agents SDK agent whose refunds need approval: two calls in one turn, a card for each.

    python examples/openai_refunds.py RUN            # start, and wait for the decisions
    python examples/openai_refunds.py RUN --resume   # carry on after the process was killed

A script plays the model, so it needs no API key. Remove `model=` to use a real one.
"""

import argparse
import asyncio

from agents import Agent, function_tool, set_tracing_disabled
from agents.items import TResponseOutputItem
from agents.testing import ModelCall, ModelStep, ScriptedModel, assistant_message, function_call

from pausegate.openai_agents import GatedAgent


@function_tool(needs_approval=True)
def refund(order: str, amount: int) -> str:
    """Pays an order's money back."""
    print(f"refund: {amount} for {order}")
    return f"Refunded {order}."


def reply(call: ModelCall) -> list[TResponseOutputItem]:
    results = [item["output"] for item in call.input if item.get("type") == "function_call_output"]
    if results:
        return [assistant_message("\n".join(results))]
    return [
        function_call("refund", {"order": "A-17", "amount": 40}, call_id="call-1"),
        function_call("refund", {"order": "B-52", "amount": 900}, call_id="call-2"),
    ]


async def main() -> None:
    parser = argparse.ArgumentParser(description="Refund two orders, with approval.")
    parser.add_argument("run")
    parser.add_argument("--resume", action="store_true", help="carry on a run that is waiting")
    cli = parser.parse_args()

    set_tracing_disabled(True)
    model = ScriptedModel([ModelStep.respond(reply)] * 2)
    agent = Agent(name="Support", tools=[refund], model=model)

    gated = GatedAgent(agent, "refunds")
    result = await gated.run(None if cli.resume else "Refund orders A-17 and B-52.", cli.run)
    print(result.final_output)


if __name__ == "__main__":
    asyncio.run(main())
