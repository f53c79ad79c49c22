/**
 * A LangGraph that a hook no longer reaches could run a node with no card. So before the first run
 * of a process, a tiny graph in memory goes through each hook, whatever the version says.
 */

import { AIMessage } from "@langchain/core/messages";
import { AsyncLocalStorageProviderSingleton as ambient } from "@langchain/core/singletons";
import { tool } from "@langchain/core/tools";
import {
  interrupt,
  MemorySaver,
  MessagesAnnotation,
  START,
  StateGraph,
  task,
} from "@langchain/langgraph";
import { ToolNode } from "@langchain/langgraph/prebuilt";

import { currentPause } from "../ambient.js";
import { describe } from "../errors.js";
import { parse, same, stringify } from "../json.js";
import type { Pause } from "../types.js";
import { unsupported } from "./hooks.js";
import { Leg } from "./leg.js";
import { hasInspector } from "./peek.js";
import { type RootGraph, Thread } from "./thread.js";

let result: Promise<void> | undefined;

/** Rejects, every time, if a hook does not hold. */
export function selfTest(): Promise<void> {
  // Under a config of its own, no tracer hears of it.
  return (result ??= ambient.runWithConfig<Promise<void>>({}, tryHooks));
}

async function tryHooks(): Promise<void> {
  const seen: Record<string, string | undefined> = {};
  const note = (name: string) => void (seen[name] = currentPause()?.id ?? "no pause");
  // Without the inspector, interrupt() is refused wherever it is used.
  const asks = hasInspector();
  const inTask = task("task", () => void (asks && interrupt({ amount: 1 }) && note("task")));
  const inTool = tool(() => (note("tool"), ""), { name: "tool", schema: { type: "object" } });
  const inner = new StateGraph(MessagesAnnotation)
    .addNode("node", () => (note("node"), {}))
    .addEdge(START, "node")
    .compile({ interruptBefore: ["node"] });
  const graph = new StateGraph(MessagesAnnotation)
    .addNode("subgraph", async () => void (await inner.invoke({ messages: [] })))
    .addNode("caller", async () => void (await inTask()))
    .addNode("tools", new ToolNode([inTool]))
    .addEdge(START, "subgraph")
    .addEdge(START, "caller")
    .addEdge(START, "tools")
    .compile({ checkpointer: new MemorySaver(), interruptBefore: ["tools"] });
  const root = graph as unknown as RootGraph;
  const thread = new Thread(root, root, "self-test");

  async function runLeg(input: unknown, answers: Map<string, Pause>): Promise<Leg> {
    const mayRun = () => Promise.resolve(true);
    const leg = new Leg({
      journal: thread.journal,
      layout: {},
      pauses: new Map(),
      answers,
      mayRun,
    });
    await thread.run(leg, input, {}).catch((error: unknown) => (leg.failure ??= { error }));
    const error = leg.failure?.error;
    if (leg.failure) throw unsupported(`a trial graph failed with ${describe(error)}`, error);
    return leg;
  }

  const call = new AIMessage({ content: "", tool_calls: [{ id: "1", name: "tool", args: {} }] });
  const { asked } = await runLeg({ messages: [call] }, new Map());
  const [early] = Object.keys(seen);
  if (early) throw unsupported(`a gated ${early} ran with no approval`);

  const answers = new Map<string, Pause>();
  for (const [slot, { request }] of asked) {
    const { action } = request;
    const pause = { id: action?.tool, status: "approved", proceed: true, action };
    answers.set(slot, parse(stringify(pause)) as Pause);
  }
  const cards = new Map([...answers.values()].map(({ id, action }) => [id, action?.args]));
  const leg = await runLeg(null, new Map(answers));
  for (const name of ["node", "tool", ...(asks ? ["task"] : [])]) {
    if (!cards.has(name)) throw unsupported(`a gated ${name} got no card`);
    if (seen[name] !== name) throw unsupported(`an approval did not reach its ${name}`);
    if (leg.journal.entry.reports[name]?.outcome !== "ran") {
      throw unsupported(`the end of a ${name} was not seen`);
    }
  }
  if (asks && !same(cards.get("task"), { amount: 1 })) {
    throw unsupported("the value of an interrupt() was not seen");
  }
}
