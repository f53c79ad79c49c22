// A chat backend with several users. Run `chat.ts web` and `chat.ts worker` side by side, and then:
//
//   curl localhost:8000 -H 'x-user: ann' -d 'Refund A-17 B-2'
//   curl localhost:8000 -H 'x-user: ann'
//
// The web process posts a card and answers at once. The worker makes the approved calls, and adds
// the reply to the chat. A script plays the model, and a folder stands in for a database.

import { existsSync, mkdirSync, readFileSync, renameSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { join } from "node:path";
import { text } from "node:stream/consumers";

import { isStepCount, type ModelMessage, tool } from "ai";
import { MockLanguageModelV4 } from "ai/test";
import { currentPause, RunBusy } from "pausegate";
import { GatedAgent } from "pausegate/ai";
import { z } from "zod";

const { CHAT_DATA = "chat-data", PORT = "8000" } = process.env;
const USERS = new Map([
  ["ann", { slackId: "U01ALICE", tenant: "acme" }],
  ["ben", { slackId: "U02BOB", tenant: "globex" }],
]);

const agent = new GatedAgent(
  ({ tenant }: { tenant: string }) => ({
    model: scriptedModel(),
    tools: {
      refund: tool({
        inputSchema: z.object({ order: z.string() }),
        execute({ order }) {
          console.log(`Refunded ${order} for ${tenant}, under the key ${currentPause()?.id}.`);
          return "refunded";
        },
      }),
    },
    toolApproval: { refund: "user-approval" as const },
    stopWhen: isStepCount(10),
  }),
  // Both processes find a run's user in the same way, so a call runs only for the one who asked.
  { workflow: "chat", forRun: ({ labels }) => ({ context: { tenant: labels.tenant } }) },
);

async function say(name: string, message: string): Promise<string> {
  const user = USERS.get(name);
  const runId = `chat-${name}`;
  const input: ModelMessage[] = [...load(runId), { role: "user", content: message }];
  // Every card of the turn names this requester, who therefore cannot approve it.
  const terms = { requester: user?.slackId, labels: { tenant: user?.tenant ?? "" } };
  const result = await agent.start(input, { runId, ...terms, replace: true });
  if (result.status === "waiting") return "Waiting for an approval.";
  save(result);
  return result.text;
}

function serve(): void {
  const server = createServer((request, response) => {
    const name = String(request.headers["x-user"]); // A real app takes this from its sign-in.
    if (!USERS.has(name)) return void response.writeHead(401).end("Who are you?\n");
    if (request.method === "GET") return void response.end(JSON.stringify(load(`chat-${name}`)));
    text(request)
      .then((message) => say(name, message))
      .then(
        (reply) => response.end(`${reply}\n`),
        (error: unknown) => {
          // A double submit, or a message that came while an approved call was running.
          if (error instanceof RunBusy) return response.writeHead(409).end("One moment.\n");
          console.error(error);
          return response.writeHead(500).end("That failed.\n");
        },
      );
  });
  server.listen(Number(PORT), "127.0.0.1", () => {
    console.log(`Listening on http://127.0.0.1:${(server.address() as AddressInfo).port}`);
  });
}

function load(runId: string): ModelMessage[] {
  const path = join(CHAT_DATA, `${runId}.json`);
  return existsSync(path) ? (JSON.parse(readFileSync(path, "utf8")) as ModelMessage[]) : [];
}

function save({ runId, messages }: { runId: string; messages: ModelMessage[] }): void {
  const path = join(CHAT_DATA, `${runId}.json`);
  mkdirSync(CHAT_DATA, { recursive: true });
  writeFileSync(`${path}.${process.pid}`, JSON.stringify(messages));
  renameSync(`${path}.${process.pid}`, path);
}

/** It refunds the orders that the latest message names, one after the other. */
function scriptedModel(): MockLanguageModelV4 {
  const inputTokens = { total: 0, noCache: 0, cacheRead: 0, cacheWrite: 0 };
  const usage = { inputTokens, outputTokens: { total: 0, text: 0, reasoning: 0 } };
  const rest = { usage, warnings: [], finishReason: { unified: "stop" as const, raw: undefined } };
  return new MockLanguageModelV4({
    doGenerate({ prompt }) {
      const turn = prompt.slice(prompt.findLastIndex(({ role }) => role === "user"));
      const orders = JSON.stringify(turn[0]?.content).match(/[A-Z]-\d+/g) ?? [];
      const order = orders[turn.filter(({ role }) => role === "assistant").length];
      const call = { toolCallId: crypto.randomUUID(), input: JSON.stringify({ order }) };
      const part = order
        ? { type: "tool-call" as const, toolName: "refund", ...call }
        : { type: "text" as const, text: `Handled ${orders.join(" and ") || "nothing"}.` };
      return Promise.resolve({ content: [part], ...rest });
    },
  });
}

if (process.argv[2] === "web") serve();
else if (process.argv[2] === "worker") await agent.work({ concurrency: 8, onFinish: save });
else throw new Error("Run chat.ts web, or chat.ts worker.");
