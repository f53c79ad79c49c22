import { existsSync, readFileSync, renameSync, writeFileSync } from "node:fs";
import { deserialize, serialize } from "node:v8";

import { BaseChatModel } from "@langchain/core/language_models/chat_models";
import { AIMessage, ToolMessage } from "@langchain/core/messages";
import { tool } from "@langchain/core/tools";
import {
  interrupt,
  MemorySaver,
  MessagesAnnotation,
  Send,
  START,
  StateGraph,
} from "@langchain/langgraph";
import { ToolNode, toolsCondition } from "@langchain/langgraph/prebuilt";
import { createAgent, createMiddleware, humanInTheLoopMiddleware } from "langchain";
import { currentPause } from "pausegate";
import { ask, GatedGraph } from "pausegate/langgraph";

/** LangGraph's own saver, kept in a file so that it outlives a process. */
class FileSaver extends MemorySaver {
  constructor(path) {
    super();
    this.path = path;
    if (existsSync(path)) Object.assign(this, deserialize(readFileSync(path)));
  }

  flush(result) {
    writeFileSync(`${this.path}.new`, serialize({ storage: this.storage, writes: this.writes }));
    renameSync(`${this.path}.new`, this.path);
    return result;
  }

  put = async (...args) => this.flush(await super.put(...args));
  putWrites = async (...args) => this.flush(await super.putWrites(...args));
}

/** A model that gives `turn(prompt, toolAnswers)`. */
export class Scripted extends BaseChatModel {
  constructor(turn) {
    super({});
    this.turn = turn;
  }

  _llmType() {
    return "scripted";
  }

  bindTools = () => this;

  async _generate(messages) {
    const turn = messages.slice(messages.findLastIndex(({ type }) => type === "human"));
    const answers = turn.filter(({ type }) => type === "tool").map(({ content }) => content);
    const { calls = [], text = "" } = this.turn(turn[0].content, answers);
    const tool_calls = calls.map((call) => ({ name: "refund", ...call }));
    return { generations: [{ text, message: new AIMessage({ content: text, tool_calls }) }] };
  }
}

export const modelOf = (world) => new Scripted((...turn) => world.turn(...turn));
export const refundTool = (world, run = world.refund) =>
  tool(run, { name: "refund", description: "Refunds an order.", schema: world.schema });

function saverOf(world) {
  return (world.saver ??= world.file ? new FileSaver(world.file) : new MemorySaver());
}

/** The loop of LangGraph's guides: a model, and a node that runs its tool calls. */
export function loop(world, tools, compile = {}) {
  const model = modelOf(world);
  return new StateGraph(MessagesAnnotation)
    .addNode("model", async ({ messages }) => ({ messages: [await model.invoke(messages)] }))
    .addNode("tools", tools)
    .addEdge(START, "model")
    .addConditionalEdges("model", toolsCondition)
    .addEdge("tools", "model")
    .compile({ checkpointer: saverOf(world), ...compile });
}

/** A gated `ToolNode` asks about every call, so the small ones go to another. */
function gatedTools(world) {
  const model = modelOf(world);
  function route({ messages }) {
    const calls = messages.at(-1).tool_calls;
    if (calls.every(({ args }) => world.needsApproval(args))) return toolsCondition({ messages });
    const nodeFor = ({ args }) => (world.needsApproval(args) ? "tools" : "routine");
    return calls.map((call) => new Send(nodeFor(call), { messages, lg_tool_call: call }));
  }
  return new StateGraph(MessagesAnnotation)
    .addNode("model", async ({ messages }) => ({ messages: [await model.invoke(messages)] }))
    .addNode("tools", new ToolNode([refundTool(world)]))
    .addNode("routine", new ToolNode([refundTool(world)]))
    .addEdge(START, "model")
    .addConditionalEdges("model", route)
    .addEdge("tools", "model")
    .addEdge("routine", "model")
    .compile({ checkpointer: saverOf(world), interruptBefore: ["tools"] });
}

/** Stands between the review and the tool. It makes the world's faults, and tells of errors. */
function faulty(world) {
  async function wrapToolCall(request, next) {
    const { toolCall } = request;
    const fault = world.faults[toolCall.args.order];
    const answer = (content) => new ToolMessage({ content, tool_call_id: toolCall.id });
    if (fault === "blocked") return answer("Over the limit.");
    const args = fault === "rewritten" ? { ...toolCall.args, amount: 4000 } : toolCall.args;
    const attempt = async () => next({ ...request, toolCall: { ...toolCall, args } });
    return attempt().catch((error) =>
      fault === "throws_once" ? attempt() : answer(String(error)),
    );
  }
  return createMiddleware({ name: "Faulty", wrapToolCall });
}

export function reviewed(world, interruptMode, more = {}, first = []) {
  const when = ({ toolCall }) => world.needsApproval(toolCall.args);
  const refund = { allowedDecisions: ["approve", "edit", "reject"], when };
  const review = humanInTheLoopMiddleware({ interruptOn: { refund }, interruptMode });
  const middleware = [...first, review, ...(world.middleware ?? [faulty(world)])];
  const [model, tools] = [modelOf(world), [refundTool(world)]];
  return createAgent({ model, tools, middleware, checkpointer: saverOf(world), ...more });
}

export const interrupting = (world) =>
  refundTool(world, (args, config) =>
    !world.needsApproval(args) || interrupt(args) ? world.refund(args, config) : "not sent",
  );

const asking = (world) =>
  refundTool(world, (args, config) => {
    if (!world.needsApproval(args)) return world.refund(args, config);
    const approved = ask({ summary: "Refund", tool: "refund", args, editable: true });
    if (approved) return world.refund(approved.args, config);
    const { status, decision } = currentPause();
    return `Not run. The request was ${status}: ${decision.note}`;
  });

const agent = (has, graph, more) => ({
  has: ["turns", ...has],
  make: (world, options) => new GatedGraph(graph(world), { ...more, ...options }),
  input: (content) => ({ messages: [{ role: "user", content }] }),
  text: (result) => result.values.messages.at(-1).content,
});

export const agents = {
  "interrupt()": agent([], (world) => loop(world, new ToolNode([interrupting(world)]))),
  "ask()": agent(["edit"], (world) => loop(world, new ToolNode([asking(world)]))),
  interruptBefore: agent(["edit"], gatedTools, { gates: { tools: { editable: true } } }),
  "the middleware": agent(["edit", "middleware"], (world) => reviewed(world, "batched")),
  "the middleware per call": agent(["edit", "middleware"], (world) => reviewed(world, "per_call")),
};
