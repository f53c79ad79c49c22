import { Agent, setTracingDisabled, tool } from "@openai/agents";
import {
  assistantMessage,
  functionCall,
  modelResponder,
  ScriptedModel,
} from "@openai/agents/testing";
import { GatedAgent } from "pausegate/openai-agents";

setTracingDisabled(true);

/** A model that gives `turn(prompt, toolAnswers)`. */
export function scripted(turn) {
  const step = modelResponder(({ request: { input } }) => {
    const items = typeof input === "string" ? [{ content: input }] : input;
    const start = Math.max(
      0,
      items.findLastIndex(({ role }) => role === "user"),
    );
    const results = items.slice(start).filter(({ type }) => type === "function_call_result");
    const { calls, text } = turn(
      items[start].content,
      results.map(({ output }) => output),
    );
    const asCall = ({ id, name = "refund", args }) => functionCall(name, args, { callId: id });
    return calls?.map(asCall) ?? [assistantMessage(text)];
  });
  return new ScriptedModel(Array(20).fill(step));
}

export function refunder(world, more = {}) {
  const needsApproval = async (_, args) => world.needsApproval(args);
  const options = { parameters: world.schema, needsApproval, execute: world.refund, ...more };
  const tools = [tool({ name: "refund", description: "Refunds an order.", ...options })];
  return new Agent({ name: "Refunder", model: scripted((...turn) => world.turn(...turn)), tools });
}

export const agents = {
  "OpenAI Agents": {
    has: ["turns", "webhook"],
    make: (world, options) => new GatedAgent(refunder(world), options),
    input: (prompt) => prompt,
    text: (result) => result.finalOutput,
  },
};
