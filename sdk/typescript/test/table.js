/** Runs sdk/scenarios.json, whose "about" gives its format, on one kind of agent. */

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";

import { World } from "./agents/world.js";
import { background, ROOT, unique, until, working } from "./harness.js";

const { scenarios } = JSON.parse(readFileSync(join(ROOT, "sdk/scenarios.json"), "utf8"));
const VERBS = ["approve", "deny", "escalate", "cancel"];

function only(object, ...known) {
  assert.deepEqual(
    Object.keys(object).filter((key) => !known.includes(key)),
    [],
  );
  return object;
}

export function table(dev, kind) {
  for (const row of scenarios) {
    const { name, needs = [], steps } = only(row, "name", "needs", "faults", "steps", "expect");
    for (const need of needs) assert.ok(["edit", "turns", "middleware"].includes(need), need);
    if (!needs.every((need) => kind.has.includes(need))) continue;
    test(name, (t) => new Play(t, dev, kind, row).through());
    if (kind.has.includes("webhook") && steps.some(({ work }) => work)) {
      test(`${name}, by webhook`, async (t) =>
        new Play(t, dev, kind, row, await dev.target()).through());
    }
  }
}

class Play {
  id = unique();
  world = Object.assign(new World(), { amount: 500, needsApproval: ({ amount }) => amount > 100 });
  runs = [];
  replies = [];

  constructor(t, dev, kind, row, target) {
    Object.assign(this, { t, dev, kind, row, target });
    const { fee, model, on_finish, ...orders } = row.faults ?? {};
    for (const fault of Object.values(orders)) {
      assert.ok(["throws", "throws_once", "blocked", "rewritten"].includes(fault), fault);
    }
    Object.assign(this.world, { faults: orders, modelFailsOnce: model === "throws_once" });
    this.finishFailsOnce = on_finish === "throws_once";
    let count = 0;
    if (fee) Object.defineProperty(this.world, "fee", { get: () => ++count });
  }

  agent(user = "ann") {
    const forRun = () => ({ context: { user } });
    return this.kind.make(this.world, {
      workflow: this.id,
      forRun,
      ...(this.target && { target: this.target.name }),
    });
  }

  async cards() {
    const pauses = (await this.dev.pauses(this.id)).filter(({ action }) => action);
    return pauses.map((pause) => [pause.action.args.order, pause]);
  }

  card(order) {
    return until(async () => new Map(await this.cards()).get(order), `the card of ${order}`);
  }

  async through() {
    for (const step of this.row.steps) {
      const verb = VERBS.find((name) => name in step);
      if (verb) await this.decide(verb, only(step, verb, "note", "args"));
      else if (step.work) this.work(only(step, "work"));
      else if (step.settled)
        await this.dev.handback(await this.card(only(step, "settled").settled));
      else
        await this.begin(only(step, "run", "start", "terms", "user", "replace", "times", "raises"));
    }
    await this.check(only(this.row.expect, "ran", "cards", "told", "terms", "replies"));
  }

  async decide(verb, { [verb]: order, note, args }) {
    const pause = await this.card(order);
    await this.dev.decide(pause, verb, { note, args: args && { ...pause.action.args, ...args } });
  }

  work() {
    const onFinish = (result) => {
      const fails = this.finishFailsOnce;
      this.finishFailsOnce = false;
      if (fails) throw new Error("the chat is down");
      this.replies.push(this.kind.text(result));
    };
    if (!this.target) return working(this.t, (signal) => this.agent().work({ signal, onFinish }));
    this.target.handler = this.agent().webhook({ secret: this.target.secret, onFinish });
  }

  async begin({ terms, user, replace, times = 1, raises, ...step }) {
    const [[how, prompt]] = Object.entries(step);
    const call = { runId: this.id, threadId: this.id, replace, ...terms };
    const one = () => this.agent(user)[how](prompt && this.kind.input(prompt), call);
    if (raises) return assert.rejects(one(), { name: raises });
    if (how === "run") return void this.runs.push(background(one()));
    const endings = await Promise.allSettled(Array.from({ length: times }, one));
    const errors = endings.filter(({ reason }) => reason).map(({ reason }) => reason);
    for (const error of errors) if (error.name !== "RunBusy") throw error;
    assert.ok(errors.length < times);
  }

  async check({ ran, cards, told, terms, replies }) {
    const results = (await Promise.all(this.runs)).map(this.kind.text);
    if (replies) await until(() => this.replies.length >= replies, "the replies");
    // An outcome that was not known at the ack is reported just after the turn's last ack.
    await this.dev.outcomes(this.id);
    const found = await this.cards();
    const endings = found.map(([order, { status, handback }]) => [
      order,
      [status, handback.outcome],
    ]);
    assert.deepEqual(
      [Object.fromEntries(endings), found.length],
      [cards, Object.keys(cards).length],
    );

    const { effects, users } = this.world;
    const made = effects.map(({ args }) => `${args.order}:${args.amount}`);
    assert.deepEqual([made.sort(), users], [ran.toSorted(), ran.map(() => "ann")]);
    for (const { args, pauseId } of effects) {
      const pause = new Map(found).get(args.order);
      assert.equal(pauseId, pause?.id);
      if (pause) assert.deepEqual(args, pause.decision.args ?? pause.action.args);
    }
    for (const [, { requester, labels, detail, timeout }] of terms ? found : []) {
      const own = Object.entries(labels).filter(([name]) => !name.startsWith("sdk."));
      const carried = { requester, labels: Object.fromEntries(own), detail };
      assert.deepEqual({ ...carried, timeout: `${timeout / 60}m` }, terms);
    }
    if (told) assert.match([...results, ...this.replies].at(-1), new RegExp(told));
    assert.equal(this.replies.length, replies ?? 0);
  }
}
