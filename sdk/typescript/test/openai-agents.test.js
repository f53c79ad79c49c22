import assert from "node:assert/strict";
import { test } from "node:test";

import { Agent, hostedMcpTool, MemorySession, run, shellTool } from "@openai/agents";
import { assistantMessage, modelResponder, ScriptedModel } from "@openai/agents/testing";
import { CannotResume, Client, gate } from "pausegate";
import { GatedAgent } from "pausegate/openai-agents";

import { refunder, scripted } from "./agents/openai.js";
import { World } from "./agents/world.js";
import { background, startDev, unique, until } from "./harness.js";
import { scenarios } from "./scenarios.js";

const dev = await startDev();
await scenarios(dev, "openai");

test("the agent's context is never stored, even by an agent used as a tool", async () => {
  const [world, id, seen, sent] = [new World(), unique(), [], []];
  const execute = (args, { context }) => (seen.push(context), world.refund(args));
  const delegate = { id: "outer", name: "refunds", args: { input: "A" } };
  const agent = new Agent({
    name: "Manager",
    model: scripted((_, answers) => (answers.length ? { text: "done" } : { calls: [delegate] })),
    tools: [
      refunder(world, { execute }).asTool({ toolName: "refunds", toolDescription: "Refunds." }),
    ],
  });
  const client = new Client({ fetch: (url, init) => (sent.push(init.body), fetch(url, init)) });
  const gated = () =>
    new GatedAgent(agent, { workflow: id, client, context: { apiKey: "hunter2" } });
  await gated().start("Go", { runId: id, context: { tenant: "acme" } });
  const pause = await dev.answer(id, "approve");
  assert.equal((await gated().run(null, { runId: id })).finalOutput, "done");
  assert.deepEqual(seen, [{ apiKey: "hunter2", tenant: "acme" }]);
  assert.deepEqual([world.effects[0].pauseId, await dev.outcomes(id)], [pause.id, ["ran"]]);
  assert.match(pause.detail, /Refunder/);
  assert.match(sent.join(), /acme/);
  assert.doesNotMatch(sent.join(), /hunter2/);
});

const rejecting = { behavior: { type: "rejectContent", message: "Over the limit." } };
for (const [name, options, outcome] of [
  ["a guardrail blocks", { inputGuardrails: [{ name: "limit", run: () => rejecting }] }, "skipped"],
  ["times out", { timeoutMs: 10, execute: () => new Promise(() => {}) }, null],
  [
    "turns its error into text",
    { execute: () => assert.fail(), errorFunction: () => "No." },
    "failed",
  ],
  ["only quotes an error", { execute: () => "An error occurred while running the tool." }, "ran"],
  [
    "has its output withheld",
    { outputGuardrails: [{ name: "hide", run: () => rejecting }] },
    "ran",
  ],
]) {
  test(`a call that ${name} has the outcome ${outcome}`, async () => {
    const id = unique();
    const gated = new GatedAgent(refunder(new World(), options), { workflow: id });
    const running = background(gated.run("A", { runId: id }));
    await dev.answer(id, "approve");
    await running;
    assert.deepEqual(await dev.outcomes(id), [outcome]);
  });
}

test("a call runs only with the session that its run began with, which stays whole", async () => {
  const [world, id, session] = [new World(), unique(), new MemorySession()];
  const gated = (values) => new GatedAgent(refunder(world), { workflow: id, forRun: () => values });
  await gated({ session }).start("A", { runId: id });
  await gated({ session }).start("B", { runId: id, replace: true });
  const pause = await dev.answer(id, "approve");
  for (const values of [{}, { session: new MemorySession() }]) {
    await assert.rejects(gated(values).run(null, { runId: id }), CannotResume);
    await dev.call("operator", `/v1/pauses/${pause.id}/redeliver`, {});
  }
  assert.deepEqual(world.effects, []);
  await gated({ session }).run(null, { runId: id });
  const items = await session.getItems();
  const ids = (kind) => items.filter(({ type }) => type === kind).map(({ callId }) => callId);
  assert.deepEqual([world.effects.length, ids("function_call_result")], [1, ids("function_call")]);
});

test("tools may change the context while a run waits on them", async () => {
  const [world, id, context] = [new World(), unique(), { count: 0, log: [] }];
  const execute = (args) => (context.count++, context.log.push(args), world.refund(args));
  const gated = new GatedAgent(refunder(world, { execute }), { workflow: id, context });
  const running = background(gated.run("A; B", { runId: id }));
  await dev.answer(id, "approve");
  await dev.answer(id, "approve");
  assert.deepEqual([(await running).status, context.count], ["finished", 2]);
});

test("a tool whose error ends the run is not offered for another try", async () => {
  const [world, id] = [new World(), unique()];
  world.afterEffect = () => Promise.reject(new Error("the ledger is down"));
  const gated = new GatedAgent(refunder(world, { errorFunction: null }), { workflow: id });
  const running = background(gated.run("A", { runId: id }));
  await dev.answer(id, "approve");
  await assert.rejects(running, /the ledger is down/);
  await assert.rejects(gated.run(null, { runId: id }), /waits on nothing/);
  assert.deepEqual([world.effects.length, await dev.outcomes(id)], [1, ["failed"]]);
});

test("an approval does not pass to another call with the same id", async () => {
  const call = (amount) => ({ id: "0", args: { order: "A", amount } });
  for (const turns of [[[call(1), call(9000)]], [[call(1)], [call(9000)]]]) {
    const [world, id] = [new World(), unique()];
    const model = scripted((_, answers) => ({ calls: turns[answers.length], text: "done" }));
    const gated = new GatedAgent(refunder(world).clone({ model }), { workflow: id });
    const running = background(gated.run("A", { runId: id }));
    if (turns.length > 1) {
      await dev.answer(id, "approve");
      await until(() => world.effects.length);
    }
    await assert.rejects(running, /\bid\b/i);
    assert.deepEqual(
      world.effects.map(({ args }) => args.amount),
      turns.length > 1 ? [1] : [],
    );
  }
});

test("a saved state is no input, and a number that would be rounded gets no card", async () => {
  const [world, id] = [new World(), unique()];
  const calls = [{ id: "0", args: '{"order":"A","amount":9007199254740993}' }];
  const gated = new GatedAgent(refunder(world).clone({ model: scripted(() => ({ calls })) }), {
    workflow: id,
  });
  await assert.rejects(gated.run({}, { runId: id }), /could skip the gates/);
  await assert.rejects(gated.run("A", { runId: id }), /past 2\^53/);
  assert.deepEqual(await dev.pauses(id), []);
});

test("a refusal from a gated function reaches the model in words", async () => {
  const [world, workflow] = [new World(), unique()];
  const execute = gate({ tool: "refund", summary: "Refund", workflow }, world.refund);
  const running = background(run(refunder(world, { execute, needsApproval: false }), "A"));
  await dev.answer(workflow, "deny", { note: "Not today" });
  assert.match((await running).finalOutput, /denied: Not today/);
  assert.deepEqual(world.effects, []);
});

test("a shell call and a hosted MCP call get cards too", async () => {
  const [id, commands, seen] = [unique(), [], []];
  const shell = { run: async (action) => (commands.push(...action.commands), { output: [] }) };
  const providerData = {
    type: "mcp_approval_request",
    id: "m1",
    name: "wipe",
    server_label: "db",
    arguments: '{"table":"logs"}',
  };
  const model = new ScriptedModel([
    [
      { type: "shell_call", callId: "s1", status: "completed", action: { commands: ["ls"] } },
      {
        type: "hosted_tool_call",
        id: "m1",
        name: "mcp_approval_request",
        status: "in_progress",
        providerData,
      },
    ],
    modelResponder(({ request }) => (seen.push(...request.input), [assistantMessage("done")])),
  ]);
  const tools = [
    shellTool({ shell, needsApproval: true }),
    hostedMcpTool({
      serverLabel: "db",
      serverUrl: "https://mcp.example",
      requireApproval: "always",
    }),
  ];
  const gated = new GatedAgent(new Agent({ name: "Operator", model, tools }), { workflow: id });
  const running = background(gated.run("Go", { runId: id }));
  const pauses = await dev.pending(id, 2);
  for (const pause of pauses) await dev.decide(pause, "approve");
  await running;
  assert.deepEqual(Object.fromEntries(pauses.map(({ action }) => [action.tool, action.args])), {
    shell: { commands: ["ls"] },
    "db.wipe": { table: "logs" },
  });
  const response = seen.find(({ name }) => name === "mcp_approval_response");
  assert.deepEqual(
    [commands, response.providerData.approve, await dev.outcomes(id)],
    [["ls"], true, pauses.map(({ action }) => (action.tool === "shell" ? "ran" : null))],
  );
});
