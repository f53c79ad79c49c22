import assert from "node:assert/strict";
import { once } from "node:events";
import { test } from "node:test";

import { CannotResume, Client, currentPause, Retry, webhook, work } from "pausegate";

import { background, node, startDev, unique, until, working } from "./harness.js";

const dev = await startDev();
const client = new Client();

async function decided(workflow, verb, more = {}) {
  const pause = await client.create({ run_id: unique(), workflow, summary: "Drop", ...more });
  await dev.decide(pause, verb);
  return pause;
}

/** Handlers that do what the checkpoint says, and what each way of ending must lead to. */
async function checkEndings(serve, more) {
  const [workflow, calls] = [unique(), []];
  serve({
    workflow,
    onError() {},
    onRefusal: ({ checkpoint }) => calls.push(`refused ${checkpoint}`),
    resume({ pause, checkpoint, attempt }) {
      assert.equal(currentPause().id, pause.id);
      calls.push(checkpoint);
      if (checkpoint === "throw") throw new Error("broken");
      if (checkpoint === "give up") throw new CannotResume("gone");
      if (checkpoint === "retry" && attempt === 1) throw new Retry("busy", { delayMs: 10 });
    },
  });
  for (const [verb, checkpoint, ending] of [
    ["approve", "return", "done ran"],
    ["deny", "return", "done skipped"],
    ["approve", "throw", "done failed"],
    ["approve", "give up", "failed null"],
    ["approve", "retry", "done ran"],
  ]) {
    const pause = await decided(workflow, verb, { checkpoint, ...more });
    const { state, outcome } = await dev.handback(pause);
    assert.equal(`${state} ${outcome}`, ending);
  }
  assert.deepEqual(calls, ["return", "refused return", "throw", "give up", "retry", "retry"]);
}

test("a worker settles each hand-back by how its handler ends", (t) =>
  checkEndings((options) => working(t, (signal) => work({ ...options, signal }))));

test("a webhook settles each delivery by how its handler ends", async () => {
  const target = await dev.target();
  const serve = (options) => (target.handler = webhook({ ...options, secret: target.secret }));
  await checkEndings(serve, { target: target.name });
});

test("a card that a handler posts for its run has the run's terms", async (t) => {
  const workflow = unique();
  await decided(workflow, "approve", { requester: "U07DANA", labels: { tenant: "acme" } });
  const resume = ({ pause }) => client.create({ run_id: pause.run_id, workflow, summary: "Next" });
  working(t, (signal) => work({ workflow, resume, signal }));
  const [{ summary, requester, labels }] = await dev.pending(workflow);
  assert.deepEqual([summary, requester, labels], ["Next", "U07DANA", { tenant: "acme" }]);
});

test("a worker runs up to its concurrency, keeps the leases, and drains when stopped", async () => {
  const [workflow, stop, running] = [unique(), new AbortController(), []];
  const resume = () => new Promise((finish) => running.push(finish));
  const options = { workflow, resume, concurrency: 2, leaseMs: 8000, signal: stop.signal };
  const pauses = [await decided(workflow, "approve"), await decided(workflow, "approve")];
  const worker = background(work(options));
  await until(() => running.length === 2);
  const third = await decided(workflow, "approve");
  assert.equal(await client.claim({ pauseId: pauses[0].id, waitMs: 12_000 }), undefined);
  stop.abort();
  running.forEach((finish) => finish());
  await worker;
  const states = (await dev.pauses(workflow)).map(({ id, handback }) => [id, handback.state]);
  assert.deepEqual(states, [...pauses.map(({ id }) => [id, "done"]), [third.id, "waiting"]]);
});

test("a handler that blocks the event loop keeps its lease", async () => {
  const workflow = unique();
  const pause = await decided(workflow, "approve");
  const child = node("test/programs/blocking-worker.js", [workflow]);
  await child.line("blocking");
  const stolen = await client.claim({ pauseId: pause.id, waitMs: 16_000 });
  child.process.stdin.end("\n");
  assert.equal(stolen, undefined);
  await child.succeeds();
  assert.equal((await dev.handback(pause)).outcome, "ran");
});

test("a handler is told when its lease is lost", async (t) => {
  const workflow = unique();
  const pause = await decided(workflow, "approve");
  const cutOff = new Client({
    fetch: (url, init) =>
      url.endsWith("/extend") ? Promise.reject(new Error()) : fetch(url, init),
  });
  let reason;
  const resume = ({ signal }) => once(signal, "abort").then(() => (reason = signal.reason));
  working(t, (signal) => work({ workflow, resume, client: cutOff, leaseMs: 300, signal }));
  await dev.handback(pause);
  assert.equal(reason.name, "ClaimLost");
});

test("a webhook answers before the server gives up, and runs nothing forged or repeated", async () => {
  const [target, running, kept] = [await dev.target(), [], []];
  target.handler = webhook({
    secret: target.secret,
    replyWithinMs: 10_000, // Its look at the pause gets half of this, or the delivery fails.
    waitUntil: (promise) => kept.push(promise),
    resume: () => new Promise((finish) => running.push(finish)),
  });
  const pause = await decided(unique(), "approve", { target: target.name });
  await until(() => running.length);
  const [delivery] = target.deliveries;
  const repeat = target.handler(delivery());
  const body = (await delivery().text()).replace(pause.id, "0".repeat(26));
  assert.equal((await target.handler(new Request(delivery(), { body }))).status, 401);
  const { outcome, message } = await dev.handback(pause);
  assert.deepEqual([outcome, /not yet ended/.test(message)], [null, true]);
  running[0]();
  await Promise.all([repeat, ...kept]);
  assert.equal((await dev.handback(pause)).outcome, "ran");
  assert.deepEqual([running.length, kept.length], [1, 2]);
});

test("a worker needs a workflow, and a webhook a secret", async () => {
  await assert.rejects(work({ resume() {} }), /name a workflow/);
  assert.throws(() => webhook({ resume() {} }), /secret/);
});
