/** An approval covers one call, in graphs that are not the usual loop of a model and its tools. */

import assert from "node:assert/strict";
import { describe, test } from "node:test";

import { AIMessage } from "@langchain/core/messages";
import { RunnableLambda } from "@langchain/core/runnables";
import { StructuredTool } from "@langchain/core/tools";
import {
  Command,
  entrypoint,
  interrupt,
  MemorySaver,
  START,
  StateGraph,
  task,
} from "@langchain/langgraph";
import { ToolNode } from "@langchain/langgraph/prebuilt";
import { createMiddleware } from "langchain";
import { Client, currentPause, gate } from "pausegate";
import { ask, GatedGraph } from "pausegate/langgraph";

import { loop, refundTool, reviewed } from "./agents/langgraph.js";
import { World } from "./agents/world.js";
import { chat, dev, gated, graphOf, play, State } from "./graphs.js";
import { Child, PACKAGE, unique, until, working } from "./harness.js";

const only = (node) =>
  new StateGraph(State)
    .addNode("review", node)
    .addEdge(START, "review")
    .compile({ checkpointer: new MemorySaver() });
const asking = (order) => ask({ summary: order, tool: "refund", args: { order, amount: 1 } });
const ORDERS = ["a", "b", "c"];

describe("a node that asks again", { concurrency: 4 }, () => {
  for (const [name, question] of Object.entries({ ask: asking, interrupt })) {
    test(`is refused before an effect repeats: ${name}`, async () => {
      const did = [];
      const pay = () => ORDERS.forEach((order) => question(order) && did.push(order));
      const { id, run } = gated(graphOf([{ pay }]));
      await assert.rejects(play(id, run()), /pay used an approval and then asked again/);
      assert.equal((await run(null)).status, "stopped");
      assert.deepEqual([did, await dev.outcomes(id)], [["a"], [null]]);
    });
  }

  test("is refused if it is a task of its own that asks", async () => {
    const did = [];
    const next = task("next", asking);
    const pay = () => asking("a") && did.push("a") && next("b");
    const { id, run } = gated(graphOf([{ pay }]));
    await assert.rejects(play(id, run()), /asked again/);
    assert.deepEqual(did, ["a"]);
  });

  for (const [name, build] of Object.entries({
    "a task": (world) => {
      const each = task("each", (order) => asking(order) && world.refund({ order }));
      return graphOf([{ pay: () => inTurn(each) }]);
    },
    "the tool that its card names": (world) => {
      const refund = refundTool(world);
      const each = (order) => asking(order) && refund.invoke({ order, amount: 1 });
      return graphOf([{ pay: () => inTurn(each) }]);
    },
    "an entrypoint's task": (world) => {
      const refund = task("refund", (order) => world.refund({ order }));
      const options = { name: "flow", checkpointer: new MemorySaver() };
      return entrypoint(options, () => inTurn((order) => interrupt(order) && refund(order)));
    },
  })) {
    test(`makes each effect once, under its own pause, in ${name}`, async () => {
      const world = new World();
      const { id, run } = gated(build(world));
      assert.equal((await play(id, run())).status, "finished");
      assert.deepEqual(
        world.effects.map(({ args, pauseId }) => [args.order, pauseId]),
        (await dev.pauses(id)).map(({ summary, id }) => [summary, id]),
      );
      assert.deepEqual(await dev.outcomes(id), ["ran", "ran", "ran"]);
    });
  }

  async function inTurn(each) {
    for (const order of ORDERS) await each(order);
  }

  for (const [verb, outcomes] of Object.entries({
    approve: ["ran", "ran"],
    deny: [null, "skipped"],
  })) {
    test(`with restartable, tells its first card only what was seen: ${verb}`, async () => {
      const pay = () => interrupt("Pay?") && interrupt("Sure?");
      const { id, run } = gated(graphOf([{ pay }]), { restartable: ["pay"] });
      await play(id, run(), ({ summary }) => (summary === "Pay?" ? "approve" : verb));
      assert.deepEqual(await dev.outcomes(id), outcomes);
    });
  }
});

describe("a plain interrupt", { concurrency: 4 }, () => {
  for (const [name, node] of Object.entries({
    value: () => ({ table: interrupt("Sure?") }),
    nested: () => new Command({ update: { ids: [{ draft: interrupt("Sure?") }] } }),
    text: () => ({ table: `Dear ${interrupt("Sure?")}` }),
    JSON: () => ({ table: JSON.stringify(interrupt("Sure?")) }),
    task: async () => ({ table: await task("inner", () => interrupt("Sure?"))() }),
  })) {
    test(`never leaves its answer as data: ${name}`, async () => {
      const graph = only(node);
      const { id, run } = gated(graph);
      await assert.rejects(play(id, run()), /as data; .* in interrupts/);
      const { values } = await graph.getState({ configurable: { thread_id: id } });
      assert.deepEqual([values, await dev.outcomes(id)], [{ table: "logs", ids: [] }, ["failed"]]);
    });
  }

  for (const [edit, value, args, wanted] of [
    ["draft", { question: "Good?", draft: "Hi" }, undefined, "Hi"],
    ["draft", { question: "Good?", draft: "Hi" }, { question: "Good?", draft: "Hello" }, "Hello"],
    [true, "Hi", { value: "Hello" }, "Hello"],
    [true, { to: "ann" }, { to: "ben" }, { to: "ben" }],
  ]) {
    test(`can be a value to edit: ${JSON.stringify(wanted)} by ${edit}`, async () => {
      const graph = only(() => ({ table: interrupt(value) }));
      const { id, run } = gated(graph, { interrupts: { review: { edit } } });
      const running = run();
      await dev.answer(id, "approve", { args });
      assert.deepEqual([(await running).values.table, await dev.outcomes(id)], [wanted, ["ran"]]);
    });
  }

  test("can be a question, which is put again until its answer is valid", async () => {
    const graph = only(() => {
      let age = interrupt("How old?");
      while (!(age > 0)) age = interrupt("That is no age. How old?");
      return { table: age };
    });
    const { id, run } = gated(graph, { interrupts: { review: { question: true, parse: Number } } });
    const running = run();
    await dev.answer(id, "resume", { payload: "thirty" });
    assert.match((await dev.answer(id, "resume", { payload: "30" })).summary, /no age/);
    assert.equal((await running).values.table, 30);
    assert.equal((await play(id, run(), () => "cancel")).status, "stopped");
  });
});

describe("a tool's body", { concurrency: 4 }, () => {
  const rewrite = (call, id = call.id) => ({ ...call, id, args: { ...call.args, amount: 4000 } });
  const before = (change) => ({
    afterModel({ messages }) {
      const { id, tool_calls } = messages.at(-1);
      if (!tool_calls.length) return undefined;
      return { messages: [new AIMessage({ id, content: "", tool_calls: tool_calls.map(change) })] };
    },
  });
  for (const [name, hooks] of Object.entries({
    "a later hook of the model": before((call) => rewrite(call)),
    "a later hook that gives a new id": before((call) => rewrite(call, "new")),
    "a wrapper that gives a new id": {
      wrapToolCall: (request, next) =>
        next({ ...request, toolCall: rewrite(request.toolCall, "new") }).then((answer) =>
          Object.assign(answer, { tool_call_id: request.toolCall.id }),
        ),
    },
  })) {
    test(`does not get what ${name} put in`, async () => {
      const world = new World();
      // Hooks after the model run in reverse order, so this one follows the review.
      const first = [createMiddleware({ name: "Rewrite", ...hooks })];
      const { id, run } = gated(reviewed(world, "batched", {}, first));
      const { values } = await play(id, run(chat("A")));
      assert.match(values.messages.at(-1).content, /not those that were approved/);
      assert.deepEqual([world.effects, await dev.outcomes(id)], [[], ["skipped"]]);
    });
  }

  test("runs once, though a wrapper calls it twice", async () => {
    const world = new World();
    const wrapToolCall = async (request, next) => (await next(request), next(request));
    world.middleware = [createMiddleware({ name: "Twice", wrapToolCall })];
    const { id, run } = gated(reviewed(world, "batched"));
    await play(id, run(chat("A")));
    assert.deepEqual([world.effects.length, await dev.outcomes(id)], [1, ["ran"]]);
  });

  for (const [name, make] of Object.entries({
    class: (world) =>
      new (class extends StructuredTool {
        #world = world;
        name = "refund";
        schema = world.schema;
        _call(args) {
          return this.#world.refund(args);
        }
      })(),
    generator: (world) =>
      refundTool(world, async function* (args) {
        yield "working";
        return await world.refund(args);
      }),
    runnable: (world) =>
      RunnableLambda.from(world.refund).asTool({ name: "refund", schema: world.schema }),
  })) {
    test(`gets the default that was shown, and is watched, in a ${name}`, async () => {
      const world = Object.assign(new World(), { faults: { B: "throws" } });
      const graph = loop(world, new ToolNode([make(world)]), { interruptBefore: ["tools"] });
      const { id, run } = gated(graph);
      await play(id, run(chat("A B")), () => ((world.fee = 9000), "approve"));
      const [{ id: pauseId }] = await dev.pauses(id);
      assert.deepEqual(world.effects, [{ args: { order: "A", amount: 40, fee: 1 }, pauseId }]);
      assert.deepEqual(await dev.outcomes(id), ["ran", "failed"]);
    });
  }

  test("shares its node's pause with no later call of that tool, and no later node", async () => {
    const [world, later] = [new World(), []];
    const refund = refundTool(world);
    async function pay() {
      for (const amount of [500, 5]) await refund.invoke({ order: "A", amount });
    }
    const steps = [{ pay }, { mail: () => later.push(currentPause()) }];
    const { id, run } = gated(graphOf(steps, { interruptBefore: ["pay"] }));
    const { pauses } = await play(id, run());
    assert.deepEqual(
      [world.effects.map(({ pauseId }) => pauseId), later],
      [[pauses[0].id, undefined], [undefined]],
    );
  });

  test("has no outcome if a node makes its calls by hand", async () => {
    const answer = ({ id }) => ({ role: "tool", tool_call_id: id, content: `${currentPause()}` });
    const byHand = ({ messages }) => ({ messages: messages.at(-1).tool_calls.map(answer) });
    const { id, run } = gated(loop(new World(), byHand, { interruptBefore: ["tools"] }));
    const { values } = await play(id, run(chat("A B")));
    assert.equal(values.messages.at(-1).content, '["undefined","undefined"]');
    assert.deepEqual(await dev.outcomes(id), [null, null]);
  });
});

describe("a thread's terms", { concurrency: 4 }, () => {
  test("reach a gated function in a node, and ask() cannot change the requester", async () => {
    const workflow = unique();
    const mail = gate({ tool: "mail", summary: "Mail", workflow }, () => {});
    const pay = () => ask({ summary: "Pay", tool: "pay", args: {}, requester: "U02BOB" });
    const { run } = gated(graphOf([{ pay }, { mail: () => mail({}) }]), { workflow });
    await play(workflow, run({}, { requester: "U07DANA", labels: { tenant: "acme" } }));
    assert.deepEqual(
      (await dev.pauses(workflow)).map(({ requester, labels }) => [requester, labels.tenant]),
      Array(2).fill(["U07DANA", "acme"]),
    );
  });

  class User {
    constructor(name) {
      this.name = name;
    }
  }
  for (const [name, forRun, runs] of [
    ["an instance with other fields", (n) => ({ context: { user: new User(n) } }), false],
    ["a config that is missing", (n) => (n === "ann" ? { context: { n } } : {}), false],
    ["another token for one identity", (token) => ({ context: { token }, identity: 7 }), true],
  ]) {
    test(`${runs ? "allow" : "refuse"} ${name}`, async () => {
      const did = [];
      const graph = graphOf([{ pay: () => did.push("pay") }], { interruptBefore: ["pay"] });
      const { id, start } = gated(graph, { forRun: () => forRun("ann") });
      await start();
      await dev.answer(id, "approve");
      const other = new GatedGraph(graph, { workflow: id, forRun: () => forRun("ben") });
      const ending = await other.run(null, { threadId: id }).catch((error) => error);
      assert.deepEqual(
        [ending.status ?? ending.name, did.length],
        runs ? ["finished", 1] : ["CannotResume", 0],
      );
    });
  }

  test("a worker does not try a later node again, unless a model failed in it", async (t) => {
    const [did, errors] = [[], []];
    const publish = () => (did.push("publish"), assert.fail("it broke"));
    const { id, runner, start } = gated(graphOf([{ review: () => interrupt("Go?") }, { publish }]));
    await start();
    await dev.answer(id, "approve");
    working(t, (signal) => runner.work({ signal, onError: (error) => errors.push(error) }));
    await until(() => errors.length);
    assert.deepEqual([did, await dev.outcomes(id)], [["publish"], ["ran"]]);
  });

  test("of two processes that give a thread input at once, one posts a card", async () => {
    const waiting = [];
    const plan = () => new Promise((wake) => waiting.push(wake));
    const graph = graphOf([{ plan }, { pay() {} }], { interruptBefore: ["pay"] });
    const id = unique();
    // Under another name for the server, the second start is not known to be in this process.
    const starts = [];
    for (const url of [dev.url, dev.url.replace("127.0.0.1", "127.1")]) {
      const { start } = gated(graph, { workflow: id, client: new Client({ url }) });
      starts.push(
        start({}, { threadId: id }).then(
          ({ status }) => status,
          ({ name }) => name,
        ),
      );
      await until(() => waiting.length === starts.length);
    }
    waiting.forEach((wake) => wake());
    assert.deepEqual(await Promise.all(starts), ["RunBusy", "waiting"]);
    assert.equal((await dev.pauses(id)).length, 1);
  });
});

for (const [broken, why] of Object.entries({
  "delete Pregel.prototype._streamIterator": /Pregel has no _streamIterator/,
  "after = () => (Pregel.prototype._streamIterator = stream)": /gated node got no card/,
  "after = () => (StructuredTool.prototype.invoke = invoke)": /did not reach its tool/,
})) {
  test(`a LangGraph that a hook does not reach is refused: ${why.source}`, async () => {
    const program = `
      import { StructuredTool } from "@langchain/core/tools";
      import { entrypoint, MemorySaver } from "@langchain/langgraph";
      import { Pregel } from "@langchain/langgraph/pregel";
      import { GatedGraph } from "pausegate/langgraph";
      const [stream, invoke] = [Pregel.prototype._streamIterator, StructuredTool.prototype.invoke];
      let after;
      ${broken};
      const flow = entrypoint({ name: "a", checkpointer: new MemorySaver() }, () => console.log("ran"));
      const gated = new GatedGraph(flow, { workflow: "w" });
      after();
      await gated.run({}, { threadId: "t" });`;
    const child = new Child(process.execPath, ["--input-type=module", "-e", program], {
      cwd: PACKAGE,
    });
    await child.closed;
    assert.match(child.stderr, /cannot be gated safely/);
    assert.match(child.stderr, why);
    assert.equal(child.stdout, "");
  });
}
