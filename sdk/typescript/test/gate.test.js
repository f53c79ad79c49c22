import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { inspect } from "node:util";

import * as pausegate from "pausegate";
import { z } from "zod";

import { background, node, startDev, unique, until } from "./harness.js";
import { table } from "./table.js";

const { gate } = pausegate;
const dev = await startDev();

/** A gated function that records what it ran with. */
function recorder(options = {}) {
  const [workflow, ran] = [unique(), []];
  const call = gate({ tool: "refund", summary: "Refund", workflow, ...options }, (args) => {
    ran.push(args);
    return pausegate.currentPause().id;
  });
  return { workflow, ran, call: (...args) => background(call(...args)) };
}

// The server waits 30 s before it withdraws this caller's card, so the last test looks at it.
const killed = unique();
const doomed = node("test/programs/gate.js", [killed]);
await dev.pending(killed);
await doomed.kill();

describe("the table", { concurrency: 4 }, () =>
  table(dev, {
    has: ["edit"],
    input: (prompt) => prompt,
    text: String,
    make(world, { workflow, forRun }) {
      const options = { tool: "refund", summary: "Refund", workflow, editable: true };
      const terms = (_, given) => given;
      const refund = gate({ ...options, schema: world.schema, terms }, world.refund);
      const run = (prompt, call) =>
        refund(world.turn(prompt, []).calls[0].args, { ...call, ...forRun() }).catch(String);
      return { run };
    },
  }),
);

test("a framework's context passes through, and its signal withdraws the card", async () => {
  const workflow = unique();
  const echo = gate({ tool: "t", summary: "T", workflow }, (_, { user }, more) => [user, more]);
  const result = background(echo({}, { user: "ann" }, { id: 7 }));
  const pause = await dev.answer(workflow, "approve");
  assert.deepEqual([await result, pause.action.args], [["ann", { id: 7 }], {}]);

  for (const place of [(signal) => [{ abortSignal: signal }], (signal) => [{}, { signal }]]) {
    const [{ workflow, call }, stop] = [recorder(), new AbortController()];
    const waiting = call({}, ...place(stop.signal));
    await dev.pending(workflow);
    stop.abort();
    await assert.rejects(waiting, { name: "AbortError" });
    await withdrawnByCaller(workflow);
  }
});

test("an approved call runs once, and is reported", async () => {
  const { workflow, ran, call } = recorder({ summary: ({ order }) => `Refund ${order}` });
  const result = call({ order: "A-17" });
  const [pause] = await dev.pending(workflow);
  assert.equal(pause.summary, "Refund A-17");
  assert.deepEqual([pause.action, ran], [{ tool: "refund", args: { order: "A-17" } }, []]);
  await dev.click(pause, "approve");
  assert.equal(await result, pause.id);
  assert.deepEqual([ran, await dev.outcomes(workflow)], [[{ order: "A-17" }], ["ran"]]);
  await dev.finished(pause.run_id);
});

test("the conversation to reply in reaches the service", async () => {
  const replyTo = { channel: "C0SUPPORT", threadTs: "1700000000.000100" };
  const { workflow, call } = recorder({ replyTo });
  const result = call({});
  const [pause] = await dev.pending(workflow);
  assert.deepEqual(pause.reply_to, { channel: "C0SUPPORT", thread_ts: "1700000000.000100" });
  await dev.click(pause, "deny");
  await assert.rejects(result, pausegate.Denied);
});

for (const [verb, kind] of Object.entries({
  deny: "Denied",
  escalate: "Escalated",
  cancel: "Cancelled",
  expire: "Expired",
})) {
  test(`${verb} throws ${kind} and runs nothing`, async () => {
    const { workflow, ran, call } = recorder({ timeout: verb === "expire" ? "200ms" : "1h" });
    const result = call({ password: "hunter2" });
    if (verb !== "expire") await dev.answer(workflow, verb, { note: "Not today" });
    const error = await result.catch((thrown) => thrown);
    assert.ok(error instanceof pausegate[kind] && error instanceof pausegate.NotApproved);
    assert.match(error.message, verb === "expire" ? /expired: stale/ : /Not today/);
    assert.doesNotMatch(inspect(error, { depth: null }), /hunter2/);
    assert.deepEqual([ran, await dev.outcomes(workflow)], [[], ["skipped"]]);
  });
}

test("what JSON cannot carry is refused by name, before any card", async () => {
  const { workflow, call } = recorder();
  const loop = {};
  loop.self = loop;
  const values = [
    ...[NaN, Infinity, 2 ** 53, [undefined], new Array(2), new Map([[1, 2]]), new Set()],
    ...[() => 1, Symbol(), new Date(NaN), new (class Order {})(), loop, { [Symbol()]: 1 }],
    { toJSON: () => "harmless" },
    Object.defineProperty({}, "table", { enumerable: true, get: () => "staging" }),
  ];
  for (const value of values) {
    await assert.rejects(call({ value }), { name: "TypeError", message: /^args\.value/ });
  }
  await assert.rejects(call("A-17", 40), /one argument/);
  assert.deepEqual(await dev.pauses(workflow), []);
});

test("typed values are shown exactly, and run as they were passed", async () => {
  const { workflow, ran, call } = recorder();
  const args = { id: 2n ** 64n + 1n, at: new Date(0), url: new URL("https://a.example"), z: -0 };
  const result = call(args);
  const { id } = await dev.answer(workflow, "approve");
  await result;
  assert.equal(ran[0], args);
  assert.equal(
    pausegate.approvedArgsJson(await new pausegate.Client().get(id)),
    '{"id":18446744073709551617,"at":"1970-01-01T00:00:00.000Z","url":"https://a.example/","z":-0}',
  );
});

test("an argument that changes during the wait does not run, even beside an edit", async () => {
  for (const edit of [{}, { args: { rows: [{ id: 1 }], limit: 5 } }]) {
    const { workflow, ran, call } = recorder({ editable: true });
    const args = { rows: [{ id: 1 }], limit: 1 };
    const result = call(args);
    await dev.pending(workflow);
    args.rows[0].id = 2;
    await dev.answer(workflow, "approve", edit);
    await assert.rejects(result, pausegate.ArgumentsChanged);
    assert.deepEqual([ran, await dev.outcomes(workflow)], [[], ["skipped"]]);
  }
});

test("a method does not run on another table than its summary named", async () => {
  const workflow = unique();
  function summary() {
    return `Drop ${this.table}`;
  }
  const database = {
    table: "staging",
    drop: gate({ tool: "drop", summary, workflow }, assert.fail),
  };
  const result = background(database.drop());
  await dev.pending(workflow);
  database.table = "production";
  await dev.answer(workflow, "approve");
  await assert.rejects(result, pausegate.ArgumentsChanged);
});

const typed = () => ({ n: 1, id: 7n, at: new Date(0), tags: ["a"], db: new Map() });
const edit = (change) =>
  `{${Object.entries({
    n: "1",
    id: "7",
    at: '"1970-01-01T00:00:00.000Z"',
    tags: '["a"]',
    ...change,
  })
    .map(([key, text]) => `"${key}":${text}`)
    .join()}}`;

test("an edit keeps each value's type", async () => {
  const { workflow, ran, call } = recorder({ editable: true, omit: ["db"] });
  const args = typed();
  const result = call(args);
  const change = { n: "2.5", id: "8", at: '"2030-01-31T09:00:00Z"', tags: '["b","a"]' };
  await dev.answer(workflow, "approve", { args: edit(change) });
  await result;
  const at = new Date("2030-01-31T09:00:00Z");
  assert.deepEqual(ran, [{ n: 2.5, id: 8n, at, tags: ["b", "a"], db: new Map() }]);
  assert.equal(ran[0].db, args.db);
});

test("an edit that does not fit is refused", async () => {
  for (const change of [
    ...['"5"', "null", "9007199254740993", "0.1234567890123456789012", "1e999"].map((n) => ({ n })),
    ...[{ id: "1.5" }, { at: '"2030-02-30T00:00:00Z"' }, { tags: '["a",1]' }, { db: "{}" }],
    { ["__proto__"]: '{"admin":true}' },
  ]) {
    const { workflow, ran, call } = recorder({ editable: true, omit: ["db"] });
    const result = call(typed());
    await dev.answer(workflow, "approve", { args: edit(change) });
    await assert.rejects(result, pausegate.EditRefused);
    assert.deepEqual(ran, []);
  }
});

test("a schema puts its defaults on the card, and checks an edit", async () => {
  const schema = z.object({ table: z.string(), limit: z.number().max(10).default(3) });
  const { workflow, ran, call } = recorder({ schema, editable: true });
  await assert.rejects(call({}), TypeError);
  const result = call({ table: "logs" });
  const pause = await dev.answer(workflow, "approve", { args: { table: "logs", limit: 11 } });
  await assert.rejects(result, pausegate.EditRefused);
  assert.deepEqual([pause.action.args, ran], [{ table: "logs", limit: 3 }, []]);
});

test("an error after the effect is thrown and reported, and not tried again", async () => {
  const workflow = unique();
  const send = gate({ tool: "send", summary: "Send", workflow }, () => {
    throw new RangeError(`mail is down \ud800${"!".repeat(200_000)}`);
  });
  const result = background(send());
  const pause = await dev.answer(workflow, "approve");
  await assert.rejects(result, RangeError);
  const { state, outcome, message } = await dev.handback(pause);
  assert.deepEqual([state, outcome], ["done", "failed"]);
  assert.match(message, /^RangeError: mail is down .*…$/);
});

/** The note tells this from the server's own withdrawal, which comes 30 s later. */
async function withdrawnByCaller(workflow) {
  const { status, decision } = await until(async () =>
    (await dev.pauses(workflow)).find((pause) => pause.status !== "pending"),
  );
  assert.deepEqual([status, decision.note], ["cancelled", "The caller stopped waiting."]);
}

test("an abort withdraws the card", async () => {
  const { workflow, call } = recorder();
  const stop = new AbortController();
  const result = call({}, { signal: stop.signal });
  await dev.pending(workflow);
  stop.abort();
  await assert.rejects(result, { name: "AbortError" });
  await withdrawnByCaller(workflow);
});

test("an abort withdraws a card whose creation has yet to be answered", async () => {
  const stop = new AbortController();
  async function abortOnTheWayBack(url, init) {
    const response = await fetch(url, init);
    stop.abort();
    init.signal.throwIfAborted();
    return response;
  }
  const client = new pausegate.Client({ fetch: abortOnTheWayBack });
  const { workflow, call } = recorder({ client });
  await assert.rejects(call({}, { signal: stop.signal }), { name: "AbortError" });
  await withdrawnByCaller(workflow);
});

test("with once, a new process finds the card of a killed one, and only one call runs", async () => {
  const { workflow, ran, call } = recorder({ once: ({ order }) => order });
  const child = node("test/programs/gate.js", [workflow, "once"]);
  await dev.pending(workflow);
  await child.kill();
  const calls = Promise.allSettled([call({ order: "A-17" })]);
  await dev.answer(workflow, "approve");
  await calls;
  await assert.rejects(call({ order: "A-17" }), pausegate.AlreadyHandled);
  assert.deepEqual([ran.length, (await dev.pauses(workflow)).length], [1, 1]);
});

test("an approval waits for a hold, and is void once the run is cancelled", async () => {
  const runId = unique();
  const { workflow, ran, call } = recorder({ runId });
  const result = call({});
  await dev.pending(workflow);
  await dev.steer(runId, "pause");
  const pause = await dev.answer(workflow, "approve");
  assert.equal(await new pausegate.Client().claim({ pauseId: pause.id, waitMs: 200 }), undefined);
  await dev.steer(runId, "cancel");
  await assert.rejects(result, pausegate.RunEnded);
  assert.deepEqual(ran, []);
});

test("a wrong declaration is refused at once", () => {
  assert.throws(() => gate({ summary: "No tool" }, () => {}), TypeError);
  assert.throws(() => gate({ tool: "t", summary: "s", timeout: 5000 }, () => {}), /unit/);
  assert.throws(() => gate({ tool: "t", summary: "s", run_id: "r" }, () => {}), /runId/);
  assert.throws(() => gate({ tool: "t", summary: "s", reply_to: {} }, () => {}), /replyTo/);
  assert.throws(() => gate({ tool: "t", summary: "s" }, async function* () {}), /generator/);
});

test("a caller that is killed leaves no live card", async () => {
  await until(async () => (await dev.pauses(killed))[0].status === "cancelled");
});
