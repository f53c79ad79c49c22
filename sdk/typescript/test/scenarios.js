/** What every adapter must do, with the real library and a scripted model: the table, and more. */

import assert from "node:assert/strict";
import { join } from "node:path";
import { describe, test } from "node:test";

import { Client, Replaced, RunBusy } from "pausegate";

import { World } from "./agents/world.js";
import { background, folder, node, unique, until, working } from "./harness.js";
import { table } from "./table.js";

export async function collect(events) {
  const all = [];
  for await (const event of events) all.push(event);
  return all;
}

const isBusy = (error) => assert.ok(error instanceof RunBusy, error);

export async function scenarios(dev, framework, nodeOptions = "") {
  await dev.addBriefRoute();
  const { agents } = await import(`./agents/${framework}.js`);
  for (const [name, kind] of Object.entries(agents)) {
    const spawn = (...args) =>
      node("test/programs/agent.js", [framework, name, ...args], {
        env: { NODE_OPTIONS: nodeOptions },
      });
    // A process is slow to start, so one agent of each framework is also killed while it waits.
    const killsWaiter = kind === Object.values(agents)[0];
    describe(name, { concurrency: 4 }, () => {
      table(dev, kind);
      suite(dev, { ...kind, killsWaiter }, spawn);
    });
  }
}

function suite(dev, { make, input, text, has, killsWaiter }, spawn) {
  const edits = has.includes("edit");
  const refund = (order, more) => ({ order, amount: 40, fee: 1, ...more });

  function setUp(options = {}, state = {}) {
    const [world, id] = [Object.assign(new World(), state), unique()];
    const call = { runId: id, threadId: id };
    const agent = (more) => make(world, { workflow: id, ...options, ...more });
    const begin = (how) => (prompt) => background(agent()[how](prompt && input(prompt), call));
    const ran = () => world.effects.map(({ args }) => args);
    return { world, id, call, agent, ran, run: begin("run"), start: begin("start") };
  }

  test("an approved call runs once, as its card showed it", async () => {
    const { world, id, run } = setUp();
    const running = run("A");
    const [pause] = await dev.pending(id);
    assert.deepEqual([pause.action, world.effects], [{ tool: "refund", args: refund("A") }, []]);
    await dev.click(pause, "approve");
    const result = await running;
    assert.deepEqual(world.effects, [{ args: refund("A"), pauseId: pause.id }]);
    assert.match(text(result), /refunded A/);
    assert.deepEqual(
      [result.status, result.pauses.map(({ status }) => status)],
      ["finished", ["approved"]],
    );
    assert.deepEqual(await dev.outcomes(id), ["ran"]);
    await dev.finished(id);
  });

  test(edits ? "an edit runs, unless it changes a type" : "an edit is refused", async () => {
    const { id, run, ran } = setUp();
    const running = run("A B");
    const pauses = await dev.pending(id, 2);
    const edit = (at, amount) =>
      dev.decide(pauses[at], "approve", { args: { ...pauses[at].action.args, amount } });
    if (edits) {
      await edit(0, 5);
      await edit(1, "5");
    } else {
      await assert.rejects(edit(0, 5), /edit_refused/);
      for (const pause of pauses) await dev.decide(pause, "deny");
    }
    await running;
    assert.deepEqual(ran(), edits ? [{ ...pauses[0].action.args, amount: 5 }] : []);
    assert.deepEqual(await dev.outcomes(id), edits ? ["ran", "skipped"] : ["skipped", "skipped"]);
  });

  test("two workers finish a started run once, and it cannot be started again meanwhile", async (t) => {
    const { id, agent, start, ran } = setUp();
    assert.equal((await start("A B")).status, "waiting");
    await assert.rejects(start("A B"), RunBusy);
    const finished = [];
    const onFinish = (result) => finished.push(text(result));
    working(t, (signal) => agent().work({ signal, onFinish }));
    working(t, (signal) => agent().work({ signal, onFinish, concurrency: 2 }));
    await Promise.all((await dev.pending(id, 2)).map((pause) => dev.decide(pause, "approve")));
    await until(() => finished.length);
    await dev.outcomes(id);
    assert.deepEqual([ran().length, finished.length], [2, 1]);
  });

  test("a hand-back that comes again runs nothing, once the run has gone on", async () => {
    const { id, call, agent, start, run, ran } = setUp();
    await start("A B");
    for (const pause of await dev.pending(id, 2)) await dev.decide(pause, "approve");
    // This holder dies after its own ack, and leaves the turn's other decision to be handed back.
    let acks = 0;
    const fetchOnce = (url, init) => {
      if (acks > 0) return Promise.reject(new Error("gone"));
      if (url.endsWith("/ack")) acks++;
      return fetch(url, init);
    };
    const signal = new AbortController();
    const client = new Client({
      fetch: fetchOnce,
      retryForMs: 0,
      logger: { warn: () => signal.abort() },
    });
    await assert.rejects(agent({ client }).run(null, { ...call, signal: signal.signal }));
    await run(null).catch((error) => assert.match(error.message, /another process/));
    assert.deepEqual([ran().length, await dev.outcomes(id)], [2, ["ran", "ran"]]);
  });

  test("an aborted run leaves no card that works, and takes new input", async () => {
    const { id, call, agent, run, ran } = setUp();
    const stop = new AbortController();
    const running = background(agent().run(input("A B"), { ...call, signal: stop.signal }));
    await dev.decide((await dev.pending(id, 2))[0], "approve");
    stop.abort();
    await assert.rejects(running, { name: "AbortError" });
    assert.deepEqual(await dev.outcomes(id), ["skipped", "skipped"]);
    const next = run("C");
    await dev.answer(id, "approve");
    assert.deepEqual([(await next).status, ran()], ["finished", [refund("C")]]);
  });

  test("a call that waits on a replaced turn does not take over the new one", async () => {
    const { id, call, agent, run } = setUp();
    const running = run("A");
    await dev.pending(id);
    await until(() =>
      agent()
        .start(input("B"), { ...call, replace: true })
        .catch(isBusy),
    );
    await assert.rejects(running, Replaced);
  });

  // Its retries take some seconds, so one agent of each framework stands for the others.
  if (killsWaiter) {
    test("a reply that cannot be delivered is kept on a card", async (t) => {
      const { id, agent, start, ran } = setUp();
      const replies = [];
      let isDown = true;
      const onFinish = (result) => (isDown ? assert.fail("down") : replies.push(text(result)));
      await start("A");
      await dev.answer(id, "approve");
      working(t, (signal) => agent().work({ signal, onFinish, onError: () => (isDown = false) }));
      await until(() => !isDown);
      await dev.answer(id, "resume", { payload: "Carry on" });
      assert.match(await until(() => replies[0]), /refunded A/);
      assert.equal(ran().length, 1);
    });

    test("a model that stays down leaves a worker's run on a card", async (t) => {
      const { world, id, agent, start, run, ran } = setUp();
      await start("A");
      Object.defineProperty(world, "modelFailsOnce", { get: () => isDown, set() {} });
      let isDown = true;
      await dev.answer(id, "approve");
      const stop = new AbortController();
      t.after(() => stop.abort());
      await agent().work({ signal: stop.signal, onError: () => stop.abort() });
      assert.match((await dev.pending(id))[0].detail, /the model is down/);
      isDown = false;
      assert.match(text(await run(null)), /refunded A/);
      assert.equal(ran().length, 1);
    });
  }

  test("an approval that goes stale beside an undecided call does not run", async (t) => {
    const { id, agent, start, ran } = setUp({ labels: { brief: "yes" } });
    await start("A B");
    working(t, (signal) => agent().work({ signal }));
    const [first, second] = await dev.pending(id, 2);
    const { valid_until } = await dev.decide(first, "approve");
    await dev.handback(first);
    await until(() => Date.now() > Date.parse(valid_until));
    await dev.decide(second, "deny");
    await dev.outcomes(id);
    assert.deepEqual(ran(), []);
  });

  test("a tool that fails after its effect is reported, and not run again", async () => {
    const afterEffect = () => Promise.reject(new Error("the ledger is down"));
    const { id, run, ran } = setUp({}, { afterEffect });
    const running = run("A");
    const pause = await dev.answer(id, "approve");
    const told = /the ledger is down|An error occurred while running the tool/;
    // Most frameworks tell the model of a tool's error, and one throws it.
    assert.match(await running.then(text, String), told);
    const { outcome, message } = await dev.handback(pause);
    assert.deepEqual([outcome, ran().length], ["failed", 1]);
    assert.match(message, told);
  });

  test("a model that fails after the effect loses nothing, and repeats nothing", async () => {
    const { id, run, ran } = setUp({}, { modelFailsOnce: true });
    const running = run("A");
    const pause = await dev.answer(id, "approve");
    await assert.rejects(running, /the model is down/);
    assert.equal((await dev.handback(pause)).outcome, "ran");
    assert.match(text(await run(null)), /refunded A/);
    assert.equal(ran().length, 1);
  });

  for (const verb of ["resume", "cancel"]) {
    test(`an approval waits for a hold, until its ${verb}`, async () => {
      const { id, run, ran } = setUp();
      const running = run("A");
      await dev.pending(id);
      await dev.steer(id, "pause");
      const pause = await dev.answer(id, "approve");
      assert.equal(await new Client().claim({ pauseId: pause.id, waitMs: 300 }), undefined);
      assert.deepEqual(ran(), []);
      await dev.steer(id, verb);
      const ending = await running.then(({ status }) => status, String);
      assert.match(ending, verb === "resume" ? /finished/ : /cancelled/);
      assert.equal(ran().length, verb === "resume" ? 1 : 0);
    });
  }

  test("a stream has the framework's chunks around the card's events", async () => {
    const { id, call, agent, ran } = setUp();
    const streaming = background(collect(agent().stream(input("A"), call)));
    await dev.answer(id, "approve");
    const events = await streaming;
    const kinds = events.map(({ type }) => type).filter((type, at, all) => type !== all[at - 1]);
    assert.deepEqual(kinds, ["chunk", "asked", "decided", "chunk", "result"]);
    assert.match(text(events.at(-1).result), /refunded A/);
    assert.equal(ran().length, 1);
  });

  test("after kill -9 in the tool, a new process finishes the run under the same pause", async () => {
    const file = join(folder(), "checkpoints");
    const { world, id, run } = setUp({}, { file });
    let child = spawn(id, "A", file);
    await child.until(async () => (await dev.pauses(id)).length);
    if (killsWaiter) {
      await child.kill();
      child = spawn(id, "", file);
    }
    const pause = await dev.answer(id, "approve");
    const before = JSON.parse(await child.line("pauseId"));
    await child.kill();
    // The lease is cut short only now, since a short one could lapse before the tool began.
    const [, token] = (await child.line("claimed ")).split(" ");
    await new Client().extend({ token, leaseMs: 500 });

    assert.match(text(await run(null)), /refunded A/);
    // A kill between the effect and its ack repeats the effect, under the same idempotency key.
    const effect = [{ args: refund("A"), pauseId: pause.id }];
    assert.deepEqual([before, world.effects, await dev.outcomes(id)], [effect, effect, ["ran"]]);
  });
}
