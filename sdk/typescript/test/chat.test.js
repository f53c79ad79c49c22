/** The example of a chat backend, as a web process and a worker. */

import assert from "node:assert/strict";
import { test } from "node:test";

import { folder, node, startDev, until } from "./harness.js";

const dev = await startDev();

test("each user's calls run for that user, under their own terms", async () => {
  const env = { CHAT_DATA: folder(), PORT: "0" };
  const [web, worker] = ["web", "worker"].map((role) => node("examples/chat.ts", [role], { env }));
  const url = (await web.line("Listening")).split(" ").at(-1);
  const send = (user, body) =>
    fetch(url, { method: body ? "POST" : "GET", headers: { "x-user": user }, body });
  const hears = (user, reply) =>
    until(async () => (await (await send(user)).text()).includes(reply), reply);
  const card = (order) =>
    until(async () => (await dev.pauses("chat")).find(({ action }) => action.args.order === order));

  const twice = await Promise.all([1, 2].map(() => send("ann", "Refund A-1 and A-2")));
  assert.deepEqual(twice.map(({ status }) => status).sort(), [200, 409]);
  await send("ben", "Refund B-1");
  await send("ben", "Sorry, I meant B-2");

  // Ann is U01ALICE. The worker posts her second card, which she cannot approve either.
  for (const order of ["A-1", "A-2"]) {
    await assert.rejects(dev.decide(await card(order), "approve"), /not_allowed/);
    await dev.click(await card(order), "approve", { user: "U02BOB" });
  }
  await dev.decide(await card("B-2"), "approve");
  await Promise.all([hears("ann", "Handled A-1 and A-2."), hears("ben", "Handled B-2.")]);
  assert.equal(await (await send("ann", "Thanks")).text(), "Handled nothing.\n");

  const effects = [];
  for (const [order, tenant] of Object.entries({ "A-1": "acme", "A-2": "acme", "B-2": "globex" })) {
    effects.push(`Refunded ${order} for ${tenant}, under the key ${(await card(order)).id}.`);
  }
  assert.deepEqual(worker.stdout.trim().split("\n").sort(), effects);
  assert.deepEqual((await dev.outcomes("chat")).sort(), ["ran", "ran", "ran", "skipped"]);
});
