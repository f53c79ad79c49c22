import { stepCountIs, tool, ToolLoopAgent } from "ai";
import * as mocks from "ai/test";
import { GatedAgent } from "pausegate/ai";

export const version = mocks.MockLanguageModelV4 ? 7 : 6;

/** A model that gives `turn(prompt, toolAnswers)`, streamed or whole. */
export function scripted(turn) {
  const usage = { inputTokens: { total: 1 }, outputTokens: { total: 1 } };
  function generate({ prompt }) {
    const start = prompt.findLastIndex(({ role }) => role === "user");
    const results = prompt.slice(start).filter(({ role }) => role === "tool");
    const answers = results.flatMap(({ content }) => content.map(({ output }) => output));
    const { calls, text } = turn(prompt[start].content[0].text, answers, prompt);
    const content = calls?.map(({ id, name = "refund", args }) => ({
      type: "tool-call",
      toolCallId: id,
      toolName: name,
      input: typeof args === "string" ? args : JSON.stringify(args),
    })) ?? [{ type: "text", text }];
    return {
      content,
      finishReason: { unified: calls ? "tool-calls" : "stop" },
      usage,
      warnings: [],
    };
  }
  const asChunks = (part) =>
    part.type === "text"
      ? ["start", "delta", "end"].map((kind) => ({
          type: `text-${kind}`,
          id: "1",
          delta: part.text,
        }))
      : [part];
  return new (mocks.MockLanguageModelV4 ?? mocks.MockLanguageModelV3)({
    doGenerate: async (call) => generate(call),
    async doStream(call) {
      const { content, finishReason } = generate(call);
      const chunks = [...content.flatMap(asChunks), { type: "finish", finishReason, usage }];
      return { stream: ReadableStream.from(chunks) };
    },
  });
}

export function settings(world, execute = world.refund) {
  const model = scripted((prompt, answers) => world.turn(prompt, answers));
  const refund = tool({
    inputSchema: world.schema,
    execute,
    needsApproval: version === 6 ? world.needsApproval : undefined,
  });
  const rule = (args) => (world.needsApproval(args) ? "user-approval" : undefined);
  const approvals = version === 7 && { toolApproval: { refund: rule } };
  return { model, tools: { refund }, stopWhen: stepCountIs(9), ...approvals };
}

const forUser = (world, context) => settings(world, (args) => world.refund(args, { context }));

const agent = (source) => ({
  has: ["edit", "turns", "webhook"],
  make: (world, options) => new GatedAgent(source(world), { editable: true, ...options }),
  input: (prompt) => prompt,
  text: (result) => result.text,
});

export const agents = {
  "the AI SDK": agent((world) => (context) => forUser(world, context)),
  ToolLoopAgent: agent((world) => {
    const prepareCall = (call) => ({ ...call, ...forUser(world, call.options) });
    return new ToolLoopAgent({ ...settings(world), prepareCall });
  }),
};
