/** A gated function as a Mastra tool. scripts/check-mastra installs Mastra and runs this. */

import assert from "node:assert/strict";
import { test } from "node:test";

import { Agent } from "@mastra/core/agent";
import { RequestContext } from "@mastra/core/request-context";
import { createTool } from "@mastra/core/tools";
import { gate } from "../../dist/index.js";

import { scripted } from "../agents/ai.js";
import { World } from "../agents/world.js";
import { background, startDev, unique, until } from "../harness.js";

const dev = await startDev();

function setUp() {
  const [world, workflow] = [new World(), unique()];
  const terms = (_, { requestContext }) => ({ requester: requestContext.get("user") });
  const execute = gate(
    { tool: "refund", summary: "Refund", workflow, terms },
    (args, { requestContext }) =>
      world.refund(args, { context: { user: requestContext.get("user") } }),
  );
  const options = { id: "refund", description: "Refunds.", inputSchema: world.schema, execute };
  const agent = new Agent({
    id: "billing",
    name: "Billing",
    instructions: "Refund.",
    model: scripted((...turn) => world.turn(...turn)),
    tools: { refund: createTool(options) },
  });
  function generate(prompt, user, more) {
    const requestContext = new RequestContext([["user", user]]);
    return background(agent.generate(prompt, { requestContext, ...more }));
  }
  return { world, workflow, generate };
}

test("two runs wait side by side, and each call gets its own context", async () => {
  const { world, workflow, generate } = setUp();
  const runs = [generate("A", "U07DANA"), generate("B", "U02BOB")];
  const pauses = await dev.pending(workflow, 2);
  for (const pause of pauses) {
    await dev.decide(pause, "approve");
    await dev.handback(pause);
  }
  assert.match((await Promise.all(runs)).map(({ text }) => text).join(), /refunded A.*refunded B/);
  assert.deepEqual(
    [world.effects, world.users],
    [
      pauses.map(({ id, action }) => ({ args: action.args, pauseId: id })),
      pauses.map(({ action }) => (action.args.order === "A" ? "U07DANA" : "U02BOB")),
    ],
  );
  assert.deepEqual(
    pauses.map(({ requester }) => requester),
    world.users,
  );
});

test("one denial reaches the model in words", async () => {
  const { world, workflow, generate } = setUp();
  const running = generate("A", "U07DANA");
  await dev.answer(workflow, "deny", { note: "Not today" });
  assert.match((await running).text, /denied: Not today/);
  assert.deepEqual([world.effects, await dev.outcomes(workflow)], [[], ["skipped"]]);
});

test("an aborted run withdraws its card", async () => {
  const [{ workflow, generate }, stop] = [setUp(), new AbortController()];
  generate("A", "U07DANA", { abortSignal: stop.signal });
  await dev.pending(workflow);
  stop.abort();
  const pause = await until(async () => (await dev.pauses(workflow)).find((one) => one.decision));
  assert.equal(pause.decision.note, "The caller stopped waiting.");
});
