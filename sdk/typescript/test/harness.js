/** A real `pausegate dev`, the approver's side of it, and child processes. */

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { after } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";

export const PACKAGE = fileURLToPath(new URL("..", import.meta.url));
export const ROOT = resolve(PACKAGE, "../..");
export const BINARY = resolve(process.env.PAUSEGATE_BIN ?? join(ROOT, "target/debug/pausegate"));
const PATIENCE_MS = 120_000;

// Inherited by every child: nothing may leave loopback.
for (const name of Object.keys(process.env)) {
  if (/^(LANGSMITH|LANGCHAIN|OPENAI|OTEL|SLACK)_/i.test(name)) delete process.env[name];
}

const cleanups = [];
after(async () => {
  for (const cleanup of cleanups.reverse()) await cleanup();
});

/** A run id or workflow name that no other test uses. */
export const unique = () => `t-${randomBytes(6).toString("hex")}`;

export function folder() {
  const path = mkdtempSync(join(tmpdir(), "pausegate-"));
  cleanups.push(() => rmSync(path, { recursive: true, force: true }));
  return path;
}

/** The first truthy value of `condition()`, for states that send no signal. */
export async function until(condition, what = condition.toString()) {
  const deadline = Date.now() + PATIENCE_MS;
  for (;;) {
    const value = await condition();
    if (value) return value;
    assert.ok(Date.now() < deadline, `timed out waiting for ${what}`);
    await sleep(50);
  }
}

/** Lets a promise run while the test does something else, and fail when it is awaited. */
export function background(promise) {
  promise.catch(() => {});
  return promise;
}

export class Child {
  stdout = "";
  stderr = "";

  constructor(command, args, { env, cwd } = {}) {
    this.process = spawn(command, args, { cwd, env: { ...process.env, ...env } });
    this.process.stdout.on("data", (data) => (this.stdout += data));
    this.process.stderr.on("data", (data) => (this.stderr += data));
    this.closed = once(this.process, "close").then(([code]) => (this.code = code ?? -1));
    cleanups.push(() => this.kill("SIGTERM"));
  }

  /** Like `until`, but fails at once, with the output, if the child exits first. */
  until(condition) {
    return until(async () => {
      const exited = this.code !== undefined;
      const value = await condition();
      assert.ok(value || !exited, `it exited:\n${this.stdout}\n${this.stderr}`);
      return value;
    });
  }

  line(text) {
    const lines = () => this.stdout.split("\n").slice(0, -1);
    return this.until(() => lines().find((line) => line.includes(text)));
  }

  async succeeds() {
    await until(() => this.code !== undefined, "the child to exit");
    assert.equal(this.code, 0, this.stdout + this.stderr);
    return this.stdout;
  }

  async kill(signal = "SIGKILL") {
    this.process.kill(signal);
    await this.closed;
  }
}

export function node(script, args = [], options = {}) {
  return new Child(process.execPath, [resolve(PACKAGE, script), ...args], options);
}

/** Serves a Node handler on a free port, and gives its address. */
export async function listen(handler) {
  const server = createServer(handler).listen(0, "127.0.0.1");
  await once(server, "listening");
  cleanups.push(() => server.close().closeAllConnections());
  return `http://127.0.0.1:${server.address().port}`;
}

export async function bodyOf(request) {
  return Buffer.concat(await request.toArray());
}

/** Starts `pausegate dev`, and points this process and its children at it. */
export async function startDev() {
  const dev = new Dev();
  await dev.start();
  Object.assign(process.env, { PAUSEGATE_URL: dev.url, PAUSEGATE_TOKEN: dev.tokens.agent });
  return dev;
}

class Dev {
  #folder = folder();

  /** Starts the server, on the same port and data if it ran before. */
  async start() {
    const address = this.url ? new URL(this.url).host : "127.0.0.1:0";
    const options = ["--json", "--no-sample", "--data", "data", "--listen", address];
    this.child = new Child(BINARY, ["dev", ...options], { cwd: this.#folder });
    const details = JSON.parse(await this.child.line("page_url"));
    this.url = details.url.replace(/\/$/, "");
    this.tokens = details.tokens;
    this.pageUrl = details.page_url;
    this.config = resolve(this.#folder, details.config);
  }

  /** Adds TOML ahead of the first route, and waits until `request` shows that it applies. */
  async configure(toml, request, applies = () => true) {
    const config = readFileSync(this.config, "utf8");
    writeFileSync(this.config, config.replace(/^\[\[routes]]/m, `${toml}\n\n$&`));
    const probe = { run_id: unique(), summary: "Probe", ...request };
    await until(() => this.call("agent", "/v1/pauses", probe).then(applies, () => false));
  }

  /** Requests with the label `brief` get approvals that are valid for a second. */
  async addBriefRoute() {
    const brief = 'name = "brief"\nwhen = \'"brief" in labels\'\nvalid_for = "1s"';
    const people = 'channel = "C0APPROVALS"\napprovers = ["U01ALICE"]';
    const probe = { labels: { brief: "yes" } };
    await this.configure(
      `[[routes]]\n${brief}\n${people}`,
      probe,
      ({ route }) => route === "brief",
    );
  }

  /** Gives the server a webhook target. Set `handler` on what it returns. */
  async target() {
    const target = { name: unique(), secret: `whsec_${randomBytes(24).toString("base64")}` };
    target.deliveries = [];
    const url = await listen(async (request, response) => {
      const init = { method: "POST", headers: request.headers, body: await bodyOf(request) };
      target.deliveries.push(() => new Request(url, init));
      const reply = await target.handler(new Request(url, init));
      response.writeHead(reply.status, Object.fromEntries(reply.headers)).end(await reply.text());
    });
    await this.addTarget(target, url);
    return target;
  }

  addTarget({ name, secret }, url) {
    const settings = `name = "${name}"\nkind = "webhook"\nurl = "${url}"\nsecret = "${secret}"`;
    const toml = `[[targets]]\n${settings}\nkeys = ["dev-agent"]\nretries = ["100ms", "100ms"]`;
    return this.configure(toml, { target: name });
  }

  async call(key, path, body) {
    const response = await fetch(this.url + path, {
      method: body ? "POST" : "GET",
      headers: { authorization: `Bearer ${this.tokens[key]}`, "content-type": "application/json" },
      body: typeof body === "string" ? body : JSON.stringify(body),
    });
    const text = await response.text();
    assert.ok(response.ok, `${path}: ${response.status} ${text}`);
    return text ? JSON.parse(text) : undefined;
  }

  /** The pauses of a workflow, oldest first, without its holds. */
  async pauses(workflow) {
    const { items } = await this.call("agent", `/v1/pauses?workflow=${workflow}&limit=200`);
    return items.filter((pause) => !pause.hold).reverse();
  }

  /** Waits until exactly `count` pauses of a workflow are pending, and returns them. */
  pending(workflow, count = 1) {
    return until(async () => {
      const found = (await this.pauses(workflow)).filter(({ status }) => status === "pending");
      return found.length === count && found;
    }, `${count} pending pauses`);
  }

  /** Decides as the operator, who is U01ALICE. `args` may be JSON text, to be sent as it is. */
  decide({ id, revision }, verb, { args, ...more } = {}) {
    const body = JSON.stringify({ ...(verb === "approve" && { revision }), ...more });
    const edit = typeof args === "string" ? args : JSON.stringify(args);
    const path = `/v1/pauses/${id}/${verb}`;
    return this.call("operator", path, edit ? body.replace("{", () => `{"args":${edit},`) : body);
  }

  /** Waits for the workflow's one pending pause, and decides it. */
  async answer(workflow, verb, more) {
    const [pause] = await this.pending(workflow);
    await this.decide(pause, verb, more);
    return pause;
  }

  /** Presses a button on the card in the stand-in for Slack. */
  async click({ id }, action, more) {
    const body = JSON.stringify({ pause_id: id, action_id: action, ...more });
    const headers = { "content-type": "application/json" };
    const response = await fetch(`${this.pageUrl}click`, { method: "POST", headers, body });
    assert.ok(response.ok, await response.text());
  }

  /** Pauses, resumes or cancels a run as the operator. */
  steer(runId, verb, body = {}) {
    return this.call("operator", `/v1/runs/${runId}/${verb}`, body);
  }

  async runState(runId) {
    return (await this.call("agent", `/v1/runs/${runId}`)).state;
  }

  /** Waits for a run to show as finished, which the SDK itself waits for only briefly. */
  finished(runId) {
    return until(async () => (await this.runState(runId)) === "finished", "the run to finish");
  }

  /** Waits for a pause's hand-back to be done or failed, and returns it. */
  handback({ id }) {
    return until(async () => {
      const { handback } = await this.call("agent", `/v1/pauses/${id}`);
      return ["done", "failed"].includes(handback.state) && handback;
    }, "the end of the hand-back");
  }

  async outcomes(workflow) {
    const handbacks = await Promise.all((await this.pauses(workflow)).map((p) => this.handback(p)));
    return handbacks.map(({ outcome }) => outcome);
  }
}

/** Runs a worker until the test ends. */
export function working(t, work) {
  const stop = new AbortController();
  const done = background(work(stop.signal));
  t.after(() => (stop.abort(), done));
}
