/** The cards of a thread on an Agent Server. Real graphs give the states, as its API would. */

import assert from "node:assert/strict";
import { test } from "node:test";

import { interrupt } from "@langchain/langgraph";
import { postCards } from "pausegate/agent-server";

import { dev, graphOf } from "./graphs.js";
import { unique } from "./harness.js";

const { name: target } = await dev.target();

async function stopped(steps, compile) {
  const [graph, config] = [graphOf(steps, compile), { configurable: { thread_id: unique() } }];
  await graph.invoke({ table: "logs" }, config);
  const { values, next, tasks, config: at } = await graph.getState(config);
  return JSON.parse(JSON.stringify({ values, next, tasks, checkpoint: at.configurable }));
}

const raising = (value) => stopped([{ drop: () => interrupt(value) }]);

test("each interrupt gets one card with the run's terms, however often it is posted", async () => {
  const state = await stopped([{ a: () => interrupt("Drop?"), b: () => interrupt({ n: 1 }) }]);
  const options = { target, workflow: unique(), requester: "U07DANA", labels: { env: "prod" } };
  const [pauses] = await Promise.all([postCards(state, options), postCards(state, options)]);
  await postCards(state, options);
  assert.deepEqual(
    (await dev.pauses(options.workflow)).map(({ id }) => id),
    pauses.map(({ id }) => id),
  );
  assert.deepEqual(
    pauses.map(({ summary, action, requester, labels }) => [
      summary,
      action,
      requester,
      labels.env,
    ]),
    [
      ["Drop?", { tool: "a", args: "Drop?" }, "U07DANA", "prod"],
      ["Continue b", { tool: "b", args: { n: 1 } }, "U07DANA", "prod"],
    ],
  );
});

test("a card has the action and the checkpoint that the target asks for", async () => {
  const receiver = await dev.target();
  receiver.handler = () => Response.json({});
  const call = (name) => ({ name, args: { table: "logs" } });
  const batch = (...names) => ({
    action_requests: names.map(call),
    review_configs: [{ action_name: "drop", allowed_decisions: ["approve", "edit"] }],
  });
  const asked = { summary: "Drop it", action: { tool: "db.drop", args: {} } };
  for (const [state, action, editable = false] of [
    [await raising(batch("drop")), { tool: "drop", args: { table: "logs" } }, true],
    [await raising(batch("drop", "mail")), { tool: "drop,mail", args: ["drop", "mail"].map(call) }],
    [
      await raising({ type: "tool_approval", ...call("drop") }),
      { tool: "drop", args: { table: "logs" } },
    ],
    [await raising({ pausegate: asked }), asked.action],
    [
      await stopped([{ drop() {} }], { interruptBefore: ["drop"] }),
      { tool: "drop", args: { table: "logs", ids: [] } },
    ],
  ]) {
    const [pause] = await postCards(state, { target: receiver.name, requester: "U07DANA" });
    assert.deepEqual([pause.action, pause.run_id], [action, state.checkpoint.thread_id]);
    if (editable) assert.ok(pause.editable);
    await dev.decide(pause, "approve");
    await dev.handback(pause);
    const [{ id, value } = {}] = state.tasks[0].interrupts;
    const common = { send_refusals: false, terms: { requester: "U07DANA" } };
    assert.deepEqual((await receiver.deliveries.at(-1)().json()).data.checkpoint, {
      ...common,
      ...(id ? { interrupt_id: id, value } : { checkpoint_id: state.checkpoint.checkpoint_id }),
    });
    // The thread is still at this stop, which has no open card any more.
    const [again] = await postCards(state, { target: receiver.name });
    assert.notEqual(again.id, pause.id);
  }
});

test("a thread that has ended gets no card", async () => {
  assert.deepEqual(await postCards(await stopped([{ done() {} }]), { target }), []);
  await assert.rejects(postCards({}, { target }), /threads\.getState/);
});
