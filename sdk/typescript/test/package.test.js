/** The package as a user gets it, the docs' first example, and the example programs. */

import assert from "node:assert/strict";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";

import { Child, folder, node, PACKAGE, ROOT, startDev } from "./harness.js";

const dev = await startDev();

/** Clicks a button on every card, until the program has ended. */
async function clickThrough(child, button) {
  await child.until(async () => {
    const { items } = await dev.call("agent", "/v1/pauses?status=pending");
    for (const pause of items) await dev.decide(pause, button);
    return child.code !== undefined;
  });
  return child.succeeds();
}

test("the packed package runs the docs' first example in an empty project", async () => {
  const cwd = folder();
  const npm = (args, where) =>
    new Child("npm", [...args, "--loglevel=error"], { cwd: where }).succeeds();
  // Other tests are using dist, which the prepack script would build again.
  const tarball = await npm(["pack", "--ignore-scripts", "--pack-destination", cwd], PACKAGE);
  writeFileSync(join(cwd, "package.json"), '{"type": "module"}');
  await npm(["install", "--prefer-offline", "--no-audit", `./${tarball.trim()}`], cwd);

  const page = readFileSync(join(ROOT, "docs/typescript.md"), "utf8");
  const [, example] = /```ts\n(.*?)```/s.exec(page);
  for (const name of ["first.js", "first.ts"]) writeFileSync(join(cwd, name), example);
  const run = () => new Child(process.env.OLDEST_NODE ?? process.execPath, ["first.js"], { cwd });
  assert.match(await clickThrough(run(), "approve"), /^Refunding 40 for A-17/);
  assert.match(await clickThrough(run(), "deny"), /^Not run.*denied/);

  const strict = ["--strict", "--noEmit", "--module", "nodenext", "--target", "es2022"];
  const types = ["--typeRoots", join(PACKAGE, "node_modules/@types"), "--types", "node"];
  writeFileSync(join(cwd, "second.cts"), 'import { gate } from "pausegate";\nexport = gate;');
  const required = ["--no-experimental-require-module", "-e", 'require("pausegate")'];
  await new Child(process.execPath, required, { cwd }).succeeds();
  await node("node_modules/typescript/bin/tsc", [...strict, ...types, "first.ts", "second.cts"], {
    cwd,
  }).succeeds();
});

for (const [name, printed] of Object.entries({
  langgraph: /finished Mailed: Deleted the old rows of invoices/,
  "ai-sdk": /Refunded 40 for A-17.\nThe request has been handled/,
  "openai-agents": /(Refunded 40 for .*\n){2}Both requests/,
})) {
  test(`the ${name} example runs`, async () => {
    assert.match(await clickThrough(node(`examples/${name}.ts`), "approve"), printed);
  });
}

test("a CommonJS program gates a graph and an agent", async () => {
  const printed = await clickThrough(node("test/programs/commonjs.cjs"), "approve");
  assert.equal(printed, "Run pay\nCall refund\n");
});

test("the lock file names no registry", () => {
  assert.doesNotMatch(readFileSync(join(PACKAGE, "package-lock.json"), "utf8"), /"resolved"/);
});
