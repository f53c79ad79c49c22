import assert from "node:assert/strict";
import { describe, test } from "node:test";

import { AIMessage, HumanMessage } from "@langchain/core/messages";
import { tool } from "@langchain/core/tools";
import {
  Command,
  interrupt,
  MemorySaver,
  MessagesAnnotation,
  NodeInterrupt,
  Send,
  START,
  StateGraph,
} from "@langchain/langgraph";
import { ToolNode } from "@langchain/langgraph/prebuilt";
import { Client, currentPause, EditRefused } from "pausegate";
import { ask, GatedGraph } from "pausegate/langgraph";
import { z } from "zod";

import { loop, refundTool, reviewed } from "./agents/langgraph.js";
import { World } from "./agents/world.js";
import { chat, dev, gated, graphOf, play, State, subgraphOf } from "./graphs.js";
import { unique, until, working } from "./harness.js";

describe("nothing runs unapproved", { concurrency: 4 }, () => {
  for (const verb of ["deny", "escalate"]) {
    test(`${verb} stops a thread at a breakpoint or an interrupt, and it takes new input`, async () => {
      const did = [];
      for (const graph of [
        graphOf([{ drop: () => did.push("drop") }, { after: () => did.push("after") }], {
          interruptBefore: ["drop"],
        }),
        graphOf([
          { drop: () => interrupt("Drop?") && did.push("drop") },
          { after: () => did.push("after") },
        ]),
      ]) {
        const { id, run } = gated(graph);
        assert.equal((await play(id, run(), () => verb)).status, "stopped");
        await graph.invoke(null, { configurable: { thread_id: id } });
        assert.deepEqual([did, (await run(null)).status], [[], "stopped"]);
        assert.equal((await play(id, run())).status, "finished");
        assert.deepEqual(
          [did.splice(0), await dev.outcomes(id)],
          [
            ["drop", "after"],
            ["skipped", "ran"],
          ],
        );
      }
    });
  }

  test("an escalation goes to the supervisor, which sees it", async () => {
    const graph = new StateGraph(State)
      .addNode("drop", assert.fail, { ends: ["replan"] })
      .addNode("replan", () => ({ table: currentPause().decision.note }))
      .addEdge(START, "drop")
      .compile({ checkpointer: new MemorySaver(), interruptBefore: ["drop"] });
    const { id, run } = gated(graph, { supervisor: "replan" });
    const running = run();
    await dev.answer(id, "escalate", { note: "archive" });
    assert.deepEqual(
      [(await running).status, (await running).values.table],
      ["finished", "archive"],
    );
  });

  for (const verb of ["approve", "deny"]) {
    test(`a breakpoint in a subgraph that is called at run time gets a card: ${verb}`, async () => {
      const did = [];
      const inner = subgraphOf([{ drop: () => did.push("drop") }], {
        interruptBefore: ["drop"],
        name: "db",
      });
      const notify = () => ask({ summary: "Notify", tool: "notify", args: {} });
      const { id, run } = gated(graphOf([{ delegate: (state) => inner.invoke(state), notify }]));
      await play(id, run(), ({ step }) => (step === "drop" ? verb : "approve"));
      assert.deepEqual(did, verb === "approve" ? ["drop"] : []);
      assert.match(
        (await dev.pauses(id)).find(({ step }) => step === "drop").detail,
        /delegate > db/,
      );
    });
  }

  test("an answer reaches only the call that its card showed, in whatever order calls ask", async () => {
    const world = new World();
    let [round, wake] = [0, undefined];
    const mail = refundTool(world, async (args) => {
      const isLate = args.order === (round++ < 2 ? "Bob" : "Ann");
      if (isLate) await new Promise((resolve) => (wake = resolve));
      else setImmediate(() => until(() => wake).then(() => (wake(), (wake = undefined))));
      return interrupt(`Mail ${args.order}`) && world.refund(args);
    });
    const { id, run } = gated(loop(world, new ToolNode([mail])));
    await play(id, run(chat("Ann Bob")), ({ summary }) =>
      summary === "Mail Ann" ? "approve" : "deny",
    );
    assert.deepEqual(
      world.effects.map(({ args }) => args.order),
      ["Ann"],
    );
  });

  test("one approval does not open the next gate, in the same node or the next", async () => {
    const did = [];
    const twice = () => interrupt("Sure?") && interrupt("Sure?") && did.push("first");
    const { id, run } = gated(
      graphOf([{ twice }, { next: () => interrupt("Sure?") && did.push("next") }]),
      { restartable: ["twice"] },
    );
    let count = 0;
    await play(id, run(), () => (++count < 3 ? "approve" : "deny"));
    assert.deepEqual([did, count], [["first"], 3]);
  });

  for (const skipRefused of [false, true]) {
    test(`a refused Send ${skipRefused ? "leaves the others to run" : "stops them all"}`, async () => {
      const graph = new StateGraph(State)
        .addNode("drop", ({ id }) => ({ ids: [id] }))
        .addConditionalEdges(START, () => [1, 2, 3].map((id) => new Send("drop", { id })))
        .compile({ checkpointer: new MemorySaver(), interruptBefore: ["drop"] });
      const { id, run } = gated(graph, { gates: { drop: { skipRefused } } });
      const { values } = await play(id, run(), ({ action }) =>
        action.args.id === 2 ? "deny" : "approve",
      );
      assert.deepEqual(values.ids, skipRefused ? [1, 3] : []);
    });
  }

  test("subagents that run side by side keep their own states and cards", async () => {
    const world = new World();
    const inner = reviewed(world, "batched", { checkpointer: undefined, name: "refunder" });
    const delegate = refundTool(
      world,
      async ({ order }) => (await inner.invoke(chat(order))).messages.at(-1).content,
    );
    const { id, run } = gated(loop(world, new ToolNode([delegate])));
    const { values } = await play(id, run(chat("A B C")), ({ action }) =>
      action.args.order === "B" ? "deny" : "approve",
    );
    const pauses = await dev.pauses(id);
    const wanted = pauses
      .filter(({ proceed }) => proceed)
      .map(({ id, action }) => ({ args: action.args, pauseId: id }));
    assert.deepEqual([new Set(world.effects), wanted.length], [new Set(wanted), 2]);
    assert.match(values.messages.at(-1).content, /refunded A.*denied.*refunded C/);
    assert.match(pauses[0].detail, /refunder/);
  });

  test("a name that would gate nothing is refused", () => {
    const step = [{ drop: assert.fail }];
    const nested = (compile) => graphOf([{ sub: subgraphOf(step, compile) }]);
    for (const [graph, name, why] of [
      [graphOf(step), "dorp", /"dorp", which is no node/],
      [graphOf(step), "constructor", /no node/],
      [graphOf(step), "dorp/inner", /no node/],
      [nested(), "drop", /add that node/],
      [nested(), "sub/drop", /add that node/],
      [nested({ interruptBefore: ["drop"] }), "sub/dorp", /no node/],
    ]) {
      assert.throws(() => gated(graph, { gates: { [name]: {} } }), why);
    }
    const config = { interruptBefore: ["dorp"] };
    assert.throws(() => gated(graphOf(step), { config }), /"dorp", which is no node/);
  });

  test("a gate in a subgraph is found by its name or its path", async () => {
    const inner = subgraphOf([{ drop() {} }], { interruptBefore: ["drop"] });
    for (const [sub, name] of [
      [inner, "drop"],
      [inner, "sub/drop"],
      [(state) => inner.invoke(state), "sub/drop"],
    ]) {
      const { id, start } = gated(graphOf([{ sub }]), {
        gates: { [name]: { summary: "Drop it" } },
      });
      await start();
      assert.equal((await dev.pending(id, 1))[0].summary, "Drop it");
    }
  });

  test("shapes that cannot be gated are refused", async () => {
    const step = [{ drop: assert.fail }];
    const make = (graph, options) => () => gated(graph, options);
    assert.throws(make(subgraphOf(step)), /checkpointer/);
    assert.throws(make(graphOf(step, { interruptAfter: ["drop"] })), /interruptAfter/);
    assert.throws(make(graphOf(step), { gates: { drop: {} } }), /interruptBefore/);
    assert.throws(make(graphOf(step), { supervisor: "boss" }), /supervisor/);
    assert.throws(
      make(graphOf(step), { config: { configurable: { checkpoint_id: "1" } } }),
      /checkpoint_id/,
    );
    assert.throws(make(new StateGraph(State)), /compiled/);
    await assert.rejects(gated(graphOf(step)).run(new Command({ resume: true })), /skip the gates/);
    await assert.rejects(gated(graphOf(step)).run(null), /missing/);

    const swallow = () => assert.throws(() => interrupt("Sure?"));
    const after = subgraphOf(step, { interruptAfter: ["drop"] });
    for (const [node, why] of [
      [() => Promise.reject(new NodeInterrupt("No")), /no answer can get past/],
      [swallow, /caught its own interrupt/],
      [(state) => after.invoke(state), /interruptAfter/],
      [() => interrupt({ amount: NaN }), /args\.amount is NaN/],
    ]) {
      const { id, run } = gated(graphOf([{ node }, ...step]));
      await assert.rejects(run(), why);
      assert.deepEqual(await dev.pauses(id), []);
    }
  });
});

describe("what was shown is what runs", { concurrency: 4 }, () => {
  test("a value that is worked out again is asked about again", async () => {
    const [quotes, paid] = [[100, 9000, 100, 100], []];
    const pay = () => {
      const amount = quotes.shift();
      if (interrupt({ amount })) paid.push([amount, currentPause().action.args.amount]);
    };
    const { id, run } = gated(graphOf([{ pay }]));
    await play(id, run());
    assert.deepEqual([paid, await dev.outcomes(id)], [[[100, 100]], ["skipped", "skipped", "ran"]]);
  });

  test("a value that never settles ends in an error, and not in cards without end", async () => {
    let count = 0;
    const { id, run } = gated(
      graphOf([{ pay: () => interrupt({ at: count++ }) && assert.fail() }]),
    );
    await assert.rejects(play(id, run()), /another value each time/);
  });

  test("a state that is changed by hand gets a new card", async () => {
    const did = [];
    const graph = graphOf([{ plan() {} }, { drop: ({ table }) => did.push(table) }], {
      interruptBefore: ["drop"],
    });
    const { id, start, run } = gated(graph);
    await start();
    await graph.updateState({ configurable: { thread_id: id } }, { table: "users" }, "plan");
    await play(id, run(null), ({ action }) => (action.args.table === "logs" ? "approve" : "deny"));
    assert.deepEqual([did, (await dev.pauses(id)).length], [[], 2]);
  });

  test("a card has the state's defaults, and a result keeps to the output schema", async () => {
    const state = z.object({ table: z.string(), limit: z.number().default(3) });
    const schemas = { state, output: z.object({ table: z.string() }) };
    const seen = [];
    const { id, run } = gated(
      graphOf([{ drop: (given) => seen.push(given) }], { interruptBefore: ["drop"] }, schemas),
    );
    assert.deepEqual((await play(id, run())).values, { table: "logs" });
    assert.deepEqual([(await dev.pauses(id))[0].action.args], seen);
  });

  test("an edit reaches the node and the state, and keeps its types", async () => {
    const seen = [];
    const graph = new StateGraph(State)
      .addNode("drop", (state) => (seen.push(state), { ids: [0] }))
      .addEdge(START, "drop")
      .compile({ checkpointer: new MemorySaver(), interruptBefore: ["drop"] });
    const gates = {
      drop: { summary: ({ table }) => `Drop ${table}`, args: ["table", "ids"], editable: true },
    };
    const { id, run } = gated(graph, { gates });
    const refused = run({ table: "logs", ids: [1, 2] });
    const pause = await dev.answer(id, "approve", { args: { table: "old", ids: ["2"] } });
    await assert.rejects(refused, EditRefused);
    const running = run(null);
    await dev.answer(id, "approve", { args: { table: "old", ids: [2] } });
    assert.deepEqual((await running).values, { table: "old", ids: [2, 0] });
    assert.deepEqual([pause.summary, seen], ["Drop logs", [{ table: "old", ids: [2] }]]);
  });

  test("a worker resumes with the values that a thread was started with, or refuses", async (t) => {
    const seen = [];
    const drop = (_, { configurable, context }) =>
      seen.push([configurable.tenant, configurable.apiKey, context.user]);
    const graph = graphOf([{ drop }], { interruptBefore: ["drop"] });
    const config = { configurable: { apiKey: "hunter2" } };
    const { id, start } = gated(graph, { config });
    await start(undefined, { configurable: { tenant: "acme" }, context: { user: "ann" } });
    const other = new GatedGraph(graph, {
      workflow: id,
      config: { configurable: { tenant: "evil" } },
    });
    await other.start({}, { threadId: unique() });
    working(t, (signal) =>
      new GatedGraph(graph, { workflow: id, config }).work({ signal, onError() {} }),
    );
    const pauses = await dev.pending(id, 2);
    for (const pause of pauses) await dev.decide(pause, "approve");
    const states = await Promise.all(
      pauses.map(async (pause) => (await dev.handback(pause)).state),
    );
    assert.deepEqual([seen, states], [[["acme", "hunter2", "ann"]], ["done", "failed"]]);
    for await (const saved of graph.checkpointer.list({}))
      assert.doesNotMatch(JSON.stringify(saved), /hunter2/);
  });

  test("a conversation's card has its newest message, or its calls, which a refusal answers", async () => {
    const compile = { interruptBefore: ["send"] };
    const { id, run } = gated(graphOf([{ send: assert.fail }], compile, MessagesAnnotation));
    await play(
      id,
      run({ messages: [new HumanMessage("old"), new AIMessage("new")] }),
      () => "deny",
    );
    const tool_calls = ["mail", "drop"].map((name) => ({ id: name, name, args: {} }));
    const { values } = await play(
      id,
      run({ messages: [new AIMessage({ content: "", tool_calls })] }),
      () => "deny",
    );
    const [first, ...calls] = await dev.pauses(id);
    assert.deepEqual(first.action.args, { messages: [{ type: "ai", content: "new" }] });
    assert.deepEqual(
      calls.map(({ action }) => action.tool),
      ["mail", "drop"],
    );
    assert.deepEqual(
      values.messages.slice(3).map((message) => message.tool_call_id),
      ["mail", "drop"],
    );
    assert.match(values.messages.at(-1).content, /^Not run/);
  });
});

test("an approval that went stale stays refused when its node starts again", async (t) => {
  await dev.addBriefRoute();
  const world = new World();
  const confirm = tool(() => interrupt("Sure?").status, { name: "confirm", schema: z.object({}) });
  const calls = [
    { id: "1", args: { order: "A", amount: 1 } },
    { id: "2", name: "confirm", args: {} },
  ];
  world.turn = (_, answers) => (answers.length ? { text: answers.join() } : { calls });
  const graph = loop(world, new ToolNode([refundTool(world), confirm]), {
    interruptBefore: ["tools"],
  });
  const { id, start } = gated(graph, { labels: { brief: "yes" } });
  await start(chat("A"));
  // Claims are made here, so that the first is in time however busy the machine is.
  const [[first], client] = [await dev.pending(id, 2), new Client()];
  const claim = client.take(first.id);
  const { valid_until } = await dev.decide(first, "approve");
  await client.ack(await claim);
  await until(() => Date.now() > Date.parse(valid_until));
  const finished = new Promise((onFinish) => {
    working(t, (signal) => new GatedGraph(graph, { workflow: id }).work({ signal, onFinish }));
  });
  assert.match((await play(id, finished)).values.messages.at(-1).content, /expired/);
  assert.deepEqual(world.effects, []);
});
