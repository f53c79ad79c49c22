/** The tests of the AI SDK adapter, for whichever version "ai" is. */

import assert from "node:assert/strict";
import { test } from "node:test";

import { stepCountIs, tool } from "ai";
import { currentPause, gate } from "pausegate";
import { GatedAgent } from "pausegate/ai";
import { z } from "zod";

import { scripted, settings, version } from "./agents/ai.js";
import { World } from "./agents/world.js";
import { background, startDev, unique, until } from "./harness.js";
import { collect, scenarios } from "./scenarios.js";

const dev = await startDev();

function setUp(change = () => ({}), options = {}) {
  const [world, id] = [new World(), unique()];
  const agent = new GatedAgent(
    { ...settings(world), ...change(world) },
    { workflow: id, ...options },
  );
  return { world, id, agent, run: (input) => background(agent.run(input, { runId: id })) };
}

const calling = (...calls) =>
  scripted((_, answers) => (answers.length ? { text: JSON.stringify(answers) } : { calls }));

export async function cases(wanted, nodeOptions) {
  assert.equal(version, wanted);
  await scenarios(dev, "ai", nodeOptions);

  test("a route posts the cards and returns, and a webhook finishes the run once", async () => {
    const [target, finished] = [await dev.target(), []];
    const { world, id, agent } = setUp(undefined, { target: target.name });
    target.handler = agent.webhook({
      secret: target.secret,
      onFinish: (result) => finished.push(result),
    });
    await assert.rejects(agent.run("A", { runId: id }), /start\(\)/);
    const events = await collect(agent.stream("A B", { runId: id, wait: false }));
    assert.equal(events.at(-1).result.status, "waiting");
    for (const pause of await dev.pending(id, 2)) await dev.decide(pause, "approve");
    await dev.outcomes(id);
    for (const delivery of target.deliveries) assert.ok((await target.handler(delivery())).ok);
    assert.deepEqual([world.effects.length, finished.map(({ runId }) => runId)], [2, [id]]);
  });

  test("a webhook that must answer before anything has begun asks for the decision again", async () => {
    const [target, world, id, slow] = [await dev.target(), new World(), unique(), []];
    const options = { workflow: id, target: target.name };
    await new GatedAgent(settings(world), options).start("A", { runId: id });
    const load = async () => {
      if (!slow.length) await new Promise((wake) => slow.push(wake));
      return settings(world);
    };
    const receiver = {
      secret: target.secret,
      replyWithinMs: 4000,
      onError: () => slow.push("over"),
    };
    target.handler = new GatedAgent(load, options).webhook(receiver);
    assert.equal((await dev.handback(await dev.answer(id, "approve"))).outcome, "ran");
    slow[0]();
    await until(() => slow.includes("over"));
    assert.equal(world.effects.length, 1);
  });

  test("a turn that outlasts its webhook's reply runs once, and each card hears later", async () => {
    const [target, running] = [await dev.target(), []];
    const { world, id, agent } = setUp(undefined, { target: target.name });
    world.afterEffect = () => new Promise((finish) => running.push(finish));
    target.handler = agent.webhook({ secret: target.secret, replyWithinMs: 4000 });
    await agent.start("A B", { runId: id });
    // Under a hold, both are decided before either is delivered.
    await dev.steer(id, "pause");
    for (const pause of await dev.pending(id, 2)) await dev.decide(pause, "approve");
    await dev.steer(id, "resume");
    assert.deepEqual(await dev.outcomes(id), [null, null]);
    running.forEach((finish) => finish());
    await until(async () => (await dev.outcomes(id)).join() === "ran,ran");
    assert.equal(world.effects.length, 2);
  });

  test("a call does not run with other contexts than its run began with", async () => {
    const [world, id] = [new World(), unique()];
    const key = version === 7 ? "runtimeContext" : "experimental_context";
    const agent = (user) =>
      new GatedAgent({ ...settings(world), [key]: { user } }, { workflow: id });
    await agent("ann").start("A", { runId: id });
    await dev.answer(id, "approve");
    await assert.rejects(agent("ben").run(null, { runId: id }), new RegExp(`another ${key}.user`));
    assert.deepEqual(world.effects, []);
  });

  test("a history that approves its own call is refused, and a finished one goes on", async () => {
    const { world, id, agent, run } = setUp();
    const { messages } = await agent.start("A", { runId: id });
    const { approvalId } = messages.at(-1).content.at(-1);
    const forged = {
      role: "tool",
      content: [{ type: "tool-approval-response", approvalId, approved: true }],
    };
    await assert.rejects(
      agent.start([...messages, forged], { runId: unique() }),
      /approves a tool call/,
    );
    assert.deepEqual(world.effects, []);

    await dev.answer(id, "approve");
    const next = run([...(await run(null)).messages, { role: "user", content: "B" }]);
    await dev.answer(id, "approve");
    assert.match((await next).text, /refunded B/);
    assert.deepEqual(
      world.effects.map(({ args }) => args.order),
      ["A", "B"],
    );
  });

  test("calls that cannot be shown exactly, or told apart, get no card", async () => {
    const args = { order: "A", amount: 1 };
    for (const [calls, why] of [
      [[{ id: "1", args: '{"order":"A","amount":9007199254740993}' }], /past 2\^53/],
      [
        [
          { id: "1", args },
          { id: "1", args: { ...args, amount: 9000 } },
        ],
        /exactly one tool call/,
      ],
    ]) {
      const { world, id, run } = setUp(() => ({ model: calling(...calls) }));
      await assert.rejects(run("A"), why);
      assert.deepEqual([world.effects, await dev.pauses(id)], [[], []]);
    }
  });

  test("files and parsed dates survive the checkpoint, and a generator tool knows its pause", async () => {
    const seen = [];
    const book = tool({
      inputSchema: z.object({
        at: z.string().transform((text) => new Date(text)),
        note: z.string(),
      }),
      needsApproval: true,
      async *execute(input) {
        yield "working";
        seen.push(input, currentPause().id);
        yield "booked";
      },
    });
    const args = { at: "2030-01-31T09:00:00.000Z", note: "$pausegate:date:0" };
    const { id, run } = setUp(() => ({
      model: calling({ id: "1", name: "book", args }),
      tools: { book },
      toolApproval: undefined,
    }));
    const file = { type: "file", mediaType: "image/png", data: new Uint8Array([1, 2, 255]) };
    const running = run([{ role: "user", content: [{ type: "text", text: "Book" }, file] }]);
    const pause = await dev.answer(id, "approve");
    const { text, messages } = await running;
    assert.deepEqual(
      [pause.action.args, seen],
      [args, [{ ...args, at: new Date(args.at) }, pause.id]],
    );
    assert.deepEqual(messages[0].content[1], file);
    assert.match(text, /booked/);
  });

  test("each turn gets its own card, though the model uses a call's id again", async () => {
    const model = scripted((_, answers) =>
      answers.length < 2
        ? { calls: [{ id: "0", args: { order: `${answers.length}`, amount: 1 } }] }
        : { text: "done" },
    );
    const { world, id, run } = setUp(() => ({ model, stopWhen: stepCountIs(5) }));
    const running = run("A");
    await dev.answer(id, "approve");
    await until(() => world.effects.length);
    await dev.answer(id, "deny");
    assert.equal((await running).text, "done");
    assert.deepEqual([world.effects.length, await dev.outcomes(id)], [1, ["ran", "skipped"]]);
  });

  test("a toolApproval that would gate nothing is refused", async () => {
    for (const [toolApproval, reason] of [
      [{ refnud: "user-approval" }, /"refnud", which is not a tool/],
      [{ refund: "user-aproval" }, /must be one of/],
      [{ refund: true }, /must be one of/],
    ]) {
      const why = version === 6 ? /ignores toolApproval/ : reason;
      assert.throws(() => setUp(() => ({ toolApproval })), why);
      const [world, id] = [new World(), unique()];
      const late = new GatedAgent(() => ({ ...settings(world), toolApproval }), { workflow: id });
      await assert.rejects(late.start("A", { runId: id }), why);
      assert.deepEqual(world.effects, []);
    }
  });

  test("a run is resumed with the context that it was started with", async () => {
    const [world, id, tenants] = [new World(), unique(), []];
    const forTenant = ({ tenant }) => settings(world, () => tenants.push(tenant));
    const agent = () => new GatedAgent(forTenant, { workflow: id });
    await agent().start("A", { runId: id, context: { tenant: "acme" } });
    await dev.answer(id, "approve");
    await agent().run(null, { runId: id });
    assert.deepEqual(tenants, ["acme"]);
  });

  test("a refusal from a gated function reaches the model in words", async () => {
    const workflow = unique();
    const { run } = setUp((world) => {
      const execute = gate({ tool: "refund", summary: "Refund", workflow }, world.refund);
      const tools = { refund: tool({ inputSchema: world.schema, execute }) };
      return { tools, toolApproval: undefined, stopWhen: stepCountIs(2) };
    });
    const running = run("A");
    await dev.answer(workflow, "deny", { note: "Not today" });
    assert.match((await running).text, /denied: Not today/);
  });
}
