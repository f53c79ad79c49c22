import assert from "node:assert/strict";
import { Session } from "node:inspector";
import { describe, test } from "node:test";

import { tool } from "@langchain/core/tools";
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
import { createAgent } from "langchain";
import { CannotResume, Client } from "pausegate";
import { ask, GatedGraph } from "pausegate/langgraph";
import { z } from "zod";

import { interrupting, loop, refundTool, Scripted } from "./agents/langgraph.js";
import { World } from "./agents/world.js";
import { chat, dev, gated, graphOf, play, State } from "./graphs.js";
import { background, until, working } from "./harness.js";
import { collect } from "./scenarios.js";

describe("nothing runs twice, and outcomes are true", { concurrency: 4 }, () => {
  test("after a later task fails, finished tasks are kept", async () => {
    const did = [];
    const charge = task("charge", () => interrupt("Charge?") && did.push("charge"));
    const mail = task("mail", () => assert.ok(did.push("mail") > 2, "mail is down"));
    const flow = entrypoint({ name: "flow", checkpointer: new MemorySaver() }, async () => {
      await charge();
      await mail();
      return "done";
    });
    const { id, run } = gated(flow);
    await assert.rejects(play(id, run()), /mail is down/);
    assert.equal((await run(null)).values, "done");
    assert.deepEqual([did, await dev.outcomes(id)], [["charge", "mail", "mail"], ["ran"]]);
  });

  test("a node that fails is asked about again, and the slow one beside it is not", async () => {
    const did = [];
    const slow = () => until(() => did.includes("flaky")).then(() => did.push("slow"));
    const flaky = () => assert.ok(did.push("flaky") > 1, "it broke");
    const { id, run } = gated(graphOf([{ flaky, slow }], { interruptBefore: "*" }));
    await assert.rejects(play(id, run()), /it broke/);
    await play(id, run(null));
    assert.deepEqual(
      [did, await dev.outcomes(id)],
      [
        ["flaky", "slow", "flaky"],
        ["failed", "ran", "ran"],
      ],
    );
  });

  test("a retry policy does not use one approval twice", async () => {
    let count = 0;
    const retryPolicy = { initialInterval: 1, jitter: false, logWarning: false };
    const graph = new StateGraph(State)
      .addNode("pay", () => void assert.ok(interrupt("Pay?") && ++count > 1), { retryPolicy })
      .addEdge(START, "pay")
      .compile({ checkpointer: new MemorySaver() });
    const { id, run } = gated(graph);
    await play(id, run());
    assert.deepEqual([count, await dev.outcomes(id)], [2, ["failed", "ran"]]);
  });

  test("a node that makes its calls one by one does not repeat the earlier ones", async () => {
    const world = new World();
    const refund = interrupting(world);
    async function tools({ messages }) {
      const answers = [];
      for (const call of messages.at(-1).tool_calls)
        answers.push(await refund.invoke({ ...call, type: "tool_call" }));
      return { messages: answers };
    }
    const { id, run } = gated(loop(world, tools));
    const { values } = await play(id, run(chat("A B C")));
    assert.deepEqual(
      world.effects.map(({ args }) => args.order),
      ["A", "B", "C"],
    );
    assert.match(values.messages.at(-1).content, /refunded A.*refunded B.*refunded C/);
  });

  test("a call that needs no approval is not repeated, and its Command is kept", async () => {
    const world = new World();
    let count = 0;
    const answer = (id) => ({ role: "tool", tool_call_id: id, content: `looked ${++count}` });
    const look = tool(
      (_, { toolCall }) => new Command({ update: { messages: [answer(toolCall.id)] } }),
      { name: "look", schema: z.object({}) },
    );
    const calls = [
      { id: "1", name: "look", args: {} },
      { id: "2", args: { order: "A", amount: 1 } },
    ];
    const model = new Scripted((_, answers) =>
      answers.length ? { text: answers.join() } : { calls },
    );
    const tools = [look, interrupting(world)];
    const { id, run } = gated(
      createAgent({ model, tools, version: "v1", checkpointer: new MemorySaver() }),
    );
    assert.equal(
      (await play(id, run(chat("A")))).values.messages.at(-1).content,
      "looked 1,refunded A",
    );
  });

  test("of two equal calls, the refused one stays refused when their node starts again", async () => {
    const world = new World();
    const confirm = tool(() => interrupt("Sure?").status, {
      name: "confirm",
      schema: z.object({}),
    });
    const args = { order: "A", amount: 1 };
    const calls = [
      { id: "1", args },
      { id: "2", args },
      { id: "3", name: "confirm", args: {} },
    ];
    world.turn = (_, answers) => (answers.length ? { text: "done" } : { calls });
    const tools = new ToolNode([refundTool(world), confirm]);
    const { id, run } = gated(loop(world, tools, { interruptBefore: ["tools"] }));
    let count = 0;
    await play(id, run(chat("A")), () => (++count === 2 ? "deny" : "approve"));
    assert.deepEqual([world.effects.length, count], [1, 4]);
  });

  /** A thread whose first node ran under a holder that died before its ack. */
  async function orphaned() {
    const did = [];
    const graph = graphOf([{ a: () => did.push("a") }, { b: () => did.push("b") }], {
      interruptBefore: "*",
    });
    const { id, start, run } = gated(graph);
    await start();
    const first = await dev.answer(id, "approve");
    const stop = new AbortController();
    const dying = (url, init) =>
      url.endsWith("/ack") ? (stop.abort(), Promise.reject(new Error())) : fetch(url, init);
    const client = new Client({ fetch: dying, retryForMs: 0, logger: { warn() {} } });
    await new GatedGraph(graph, { workflow: id, client, leaseMs: 1000 }).work({
      signal: stop.signal,
    });
    return { id, graph, run, did, first };
  }

  test("a holder that dies before its ack leaves nothing to run again", async () => {
    const { id, run, did } = await orphaned();
    await play(id, run(null), () => "deny");
    assert.deepEqual([did, await dev.outcomes(id)], [["a"], ["ran", "skipped"]]);
  });

  for (const [verb, ran, outcomes] of [
    ["approve", ["a", "b"], ["ran", "ran"]],
    ["deny", ["a"], ["ran", "skipped"]],
  ]) {
    test(`a dead holder's outcome is kept when the next card is claimed first: ${verb}`, async () => {
      const { id, graph, did, first } = await orphaned();
      let hasAcked = false;
      const nextFirst = async (url, init) => {
        hasAcked ||= url.endsWith("/ack");
        const isEarly = !hasAcked && url.endsWith("/claims") && init.body.includes(first.id);
        return isEarly ? new Response(null, { status: 204 }) : fetch(url, init);
      };
      const { run } = gated(graph, { workflow: id, client: new Client({ fetch: nextFirst }) });
      await play(id, run(null, { threadId: id }), () => verb);
      assert.deepEqual([did, await dev.outcomes(id)], [ran, outcomes]);
    });
  }

  test("a thread whose checkpoint is gone runs nothing", async () => {
    const graph = graphOf([{ drop: assert.fail }], { interruptBefore: ["drop"] });
    const { id, run } = gated(graph);
    const running = run();
    await dev.pending(id);
    await graph.checkpointer.deleteThread(id);
    const pause = await dev.answer(id, "approve");
    await assert.rejects(running, CannotResume);
    assert.equal((await dev.handback(pause)).state, "failed");
  });

  for (const verb of ["resume", "cancel"]) {
    test(`a hold parks a thread between steps, until its ${verb}`, async () => {
      const did = [];
      const { id, start, run } = gated(
        graphOf([{ a: () => dev.steer(id, "pause") }, { b: () => did.push("b") }]),
      );
      assert.deepEqual(
        [(await start()).status, await dev.runState(id), did],
        ["held", "paused", []],
      );
      const running = run(null);
      await dev.steer(id, verb);
      const wanted = verb === "resume" ? ["finished", ["b"]] : ["cancelled", []];
      assert.deepEqual([(await running).status, did], wanted);
    });
  }
});

describe("existing graphs work as they are", { concurrency: 4 }, () => {
  test("reply shapes the answer, and without it a misread approval is not reported as ran", async () => {
    const did = [];
    const graph = graphOf([{ mail: () => did.push(interrupt({ message: "Send?" }).action) }]);
    const reply = (_, { proceed }) => ({ action: proceed ? "approve" : "reject" });
    const { id, run } = gated(graph, { reply });
    await play(id, run());
    await play(id, run(), () => "deny");
    const bare = gated(graph);
    await play(bare.id, bare.run());
    assert.deepEqual(
      [did, await dev.outcomes(bare.id)],
      [["approve", "reject", undefined], [null]],
    );
  });

  test("Agent Inbox's requests are understood", async () => {
    const did = [];
    const config = { allow_accept: true, allow_ignore: true };
    const request = { action_request: { action: "write_email", args: { to: "ann" } }, config };
    const { id, run } = gated(graphOf([{ review: () => did.push(interrupt([request])[0].type) }]));
    await play(id, run());
    await play(id, run(), () => "deny");
    assert.deepEqual(
      [did, (await dev.pauses(id))[0].action.tool],
      [["accept", "ignore"], "write_email"],
    );
  });

  test("ask puts a question, and a stream has LangGraph's own modes", async () => {
    const choose = (_, { writer }) =>
      writer(ask({ summary: "Region?", options: ["eu", "us"] }).payload);
    const { id, runner } = gated(graphOf([{ choose }]));
    const streaming = background(
      collect(runner.stream({}, { threadId: id, streamMode: ["custom"] })),
    );
    await dev.answer(id, "resume", { payload: "eu" });
    const chunks = (await streaming).filter(({ type }) => type === "chunk");
    assert.deepEqual(
      chunks.map(({ chunk }) => chunk),
      [["custom", "eu"]],
    );
  });

  test("outside a GatedGraph, LangGraph is as it was", async () => {
    const graph = graphOf([{ a: () => assert.equal(interrupt("?"), "yes") }], {
      interruptBefore: ["a"],
    });
    const config = { configurable: { thread_id: gated(graph).id } };
    assert.deepEqual((await graph.invoke({}, config)).__interrupt__, []);
    assert.equal((await graph.invoke(null, config)).__interrupt__[0].value, "?");
    assert.equal(
      (await graph.invoke(new Command({ resume: "yes" }), config)).__interrupt__,
      undefined,
    );
  });
});

test("without an inspector, interrupt() is refused and ask() works", async (t) => {
  t.mock.method(Session.prototype, "connect", () => assert.fail("there is no inspector"));
  const plain = gated(graphOf([{ pay: () => interrupt("Pay?") && assert.fail() }]));
  await assert.rejects(plain.run(), /use ask\(\)/);
  const { id, run } = gated(
    graphOf([{ pay: () => ask({ summary: "Pay?", tool: "pay", args: {} }) }]),
  );
  assert.equal((await play(id, run())).status, "finished");
});

/** A client that runs `between` once, when its first POST to `path` has been answered. */
function meddling(path, between) {
  let isDone = false;
  const meddle = async (url, init) => {
    const response = await fetch(url, init);
    if (isDone || init.method !== "POST" || !String(url).endsWith(path)) return response;
    isDone = true;
    await between();
    return response;
  };
  return new Client({ fetch: meddle });
}

for (const [verb, wanted] of Object.entries({ approve: "finished", deny: "stopped" })) {
  test(`a ${wanted} turn's reply is its own, though the user writes again at once`, async (t) => {
    const graph = graphOf([{ drop() {} }], { interruptBefore: ["drop"] });
    const { id, start } = gated(graph);
    await start({ table: "first" });
    const client = meddling("/ack", () => start({ table: "second" }));
    const worker = new GatedGraph(graph, { workflow: id, client });
    await dev.answer(id, verb);
    const { status, values } = await new Promise((onFinish) => {
      working(t, (signal) => worker.work({ signal, onFinish }));
    });
    assert.deepEqual([status, values.table], [wanted, "first"]);
    assert.equal((await dev.pending(id))[0].action.args.table, "second");
  });
}

test("start does not give the reply that a quick worker has given", async (t) => {
  const graph = graphOf([{ drop() {} }], { interruptBefore: ["drop"] });
  const { id, runner } = gated(graph, { labels: { demo: "auto" } });
  const finished = new Promise((onFinish) => {
    working(t, (signal) => runner.work({ signal, onFinish }));
  });
  const client = meddling("/v1/pauses", () => finished);
  const web = new GatedGraph(graph, { workflow: id, labels: { demo: "auto" }, client });
  assert.equal((await web.start({ table: "logs" }, { threadId: id })).status, "waiting");
  assert.equal((await finished).status, "finished");
});
