// A CommonJS program, which loads its frameworks and the SDK with require.

const { Annotation, MemorySaver, START, StateGraph } = require("@langchain/langgraph");
const { Agent, setTracingDisabled, tool } = require("@openai/agents");
const { assistantMessage, functionCall, ScriptedModel } = require("@openai/agents/testing");
const { GatedGraph } = require("pausegate/langgraph");
const { GatedAgent } = require("pausegate/openai-agents");
const { z } = require("zod");

async function main() {
  // The other build of the SDK must know the same pause.
  const { currentPause } = await import("pausegate");
  const pay = () => console.log(currentPause().summary);
  const graph = new StateGraph(Annotation.Root({ order: Annotation() }))
    .addNode("pay", pay)
    .addEdge(START, "pay")
    .compile({ checkpointer: new MemorySaver(), interruptBefore: ["pay"] });
  await new GatedGraph(graph, { workflow: "commonjs" }).run({}, { threadId: "graph" });

  setTracingDisabled(true);
  const options = { name: "refund", description: "", parameters: z.object({}) };
  const tools = [tool({ ...options, needsApproval: true, execute: pay })];
  const turns = [[functionCall("refund", {}, { callId: "1" })], [assistantMessage("done")]];
  const agent = new Agent({ name: "Billing", tools, model: new ScriptedModel(turns) });
  await new GatedAgent(agent, { workflow: "commonjs" }).run("Go", { runId: "agent" });
}

main();
