/**
 * Interrupts that ask about tool calls: LangChain's `humanInTheLoopMiddleware`, and Agent Inbox.
 * Each lists the decisions that it allows, and only those are ever sent.
 */

import { CannotResume, describe, EditRefused } from "../errors.js";
import { isList, isRecord, stringify } from "../json.js";
import { digest, isEdited, refusalText } from "../pause.js";
import type { Pause } from "../types.js";
import type { Card } from "./journal.js";
import type { Scope } from "./scope.js";
import { approvedCallArgs, effectiveArgs, latestCalls, showState } from "./values.js";

/** The cards for one interrupt, and how their decisions become what it returns. */
export interface Prompt {
  cards: Card[];
  answer(decisions: Pause[]): unknown;
}

const KINDS = ["approve", "edit", "reject", "respond"] as const;
type Kind = (typeof KINDS)[number];

interface Call {
  name: string;
  args: unknown;
  description?: string;
  allowed: readonly Kind[];
}

type Decision =
  | { type: "approve" }
  | { type: "edit"; args: unknown }
  | { type: "reject" | "respond"; message: string };

export function callDigest(name: string, args: unknown): string {
  return digest(name, showState(args));
}

function isQuestion({ allowed }: Call): boolean {
  return allowed.includes("respond") && !allowed.includes("approve") && !allowed.includes("edit");
}

function cardFor(scope: Scope, call: Call, isWatched = true): Card {
  const { name, description = "", allowed } = call;
  // The stock description repeats the arguments as text, where the server cannot mask them.
  const isStock = description.includes(`\n\nTool: ${name}\nArgs: `) || !description.trim();
  const args = effectiveArgs(scope.place.tools, name, call.args);
  const action = { tool: name, args };
  const subject = isQuestion(call)
    ? { reason: "await_input" as const, detail: stringify(showState(call.args)) }
    : { action, editable: allowed.includes("edit") };
  const summary = isStock ? `Call ${name}` : description;
  // Only a call whose body is watched can be given the defaults that its card showed.
  const given = isWatched && !isQuestion(call) ? showState(call.args) : undefined;
  return {
    request: { summary, step: name, ...subject },
    vital: !allowed.includes("reject"),
    given,
  };
}

function decide(scope: Scope, call: Call, pause: Pause): Decision {
  const { name, allowed } = call;
  if (!pause.proceed) return { type: "reject", message: refusalText(pause) };
  if (isQuestion(call)) {
    const payload = pause.decision?.payload ?? null;
    scope.actOn(pause);
    return { type: "respond", message: typeof payload === "string" ? payload : stringify(payload) };
  }
  if (!isEdited(pause) && allowed.includes("approve")) return { type: "approve" };
  if (!allowed.includes("edit"))
    throw new CannotResume(`the graph does not allow approving ${name}`);
  try {
    return { type: "edit", args: approvedCallArgs(scope.place.tools, name, call.args, pause) };
  } catch (error) {
    if (!(error instanceof EditRefused)) throw error;
    scope.leg.callFor(pause).skipped(describe(error));
    if (!allowed.includes("reject")) throw error;
    return { type: "reject", message: `Not run. ${error.message}` };
  }
}

function runs({ type }: Decision): boolean {
  return type === "approve" || type === "edit";
}

export function middlewareReview(
  scope: Scope,
  value: unknown,
  options: unknown,
): Prompt | undefined {
  if (!isRecord(value)) return undefined;
  const { responseSchema } = (options ?? {}) as { responseSchema?: Schema };
  if (value.type === "tool_approval" && responseSchema)
    return perCall(scope, value, responseSchema);
  if (!isList(value.actionRequests) || !isList(value.reviewConfigs)) return undefined;

  const configs = value.reviewConfigs as { actionName: string; allowedDecisions: Kind[] }[];
  const calls = (value.actionRequests as Call[]).map((call) => {
    const config = configs.find(({ actionName }) => actionName === call.name);
    return { ...call, allowed: config?.allowedDecisions ?? [] };
  });
  // The request has no ids, so each call is found in the turn that it was taken from.
  const turn = [...latestCalls(scope.input)];
  const answerOne = (call: Call, pause: Pause) => {
    const at = turn.findIndex(
      ({ name, args }) => callDigest(name, args) === callDigest(call.name, call.args),
    );
    const callId = at < 0 ? undefined : turn.splice(at, 1)[0]?.id;
    const decision = decide(scope, call, pause);
    const args = decision.type === "edit" ? decision.args : call.args;
    const { reviewed } = scope.leg.journal.entry;
    if (runs(decision) && !reviewed.some(({ pauseId }) => pauseId === pause.id)) {
      const made = { call: callDigest(call.name, args), callId, graph: scope.graph };
      reviewed.push({ pauseId: pause.id, ...made, spent: false });
    }
    const editedAction = { name: call.name, args };
    return decision.type === "edit" ? { type: "edit", editedAction } : decision;
  };
  return {
    cards: calls.map((call) => cardFor(scope, call)),
    answer: (pauses) => ({
      decisions: calls.map((call, at) => answerOne(call, pauses[at] as Pause)),
    }),
  };
}

interface Schema {
  safeParse(value: unknown): { error?: { issues: { path: unknown[] }[] } };
}

function perCall(scope: Scope, value: Record<string, unknown>, schema: Schema): Prompt {
  const allowed = KINDS.filter(
    (type) => !schema.safeParse({ type }).error?.issues.some(({ path }) => path[0] === "type"),
  );
  const call = { ...(value as unknown as Call), allowed };
  return {
    cards: [cardFor(scope, call)],
    answer(pauses) {
      const pause = pauses[0] as Pause;
      const decision = decide(scope, call, pause);
      if (runs(decision)) scope.expect(String(value.tool_call_id), pause);
      if (decision.type !== "edit") return decision;
      return { type: "edit", edited_action: { name: call.name, args: decision.args } };
    },
  };
}

const INBOX_FLAGS = { approve: "accept", edit: "edit", reject: "ignore", respond: "respond" };

export function inboxReview(scope: Scope, value: unknown): Prompt | undefined {
  const calls: Call[] = [];
  for (const item of isList(value) ? value : [value]) {
    if (!isRecord(item) || !isRecord(item.action_request) || !isRecord(item.config))
      return undefined;
    const [{ action: name, args }, config] = [item.action_request, item.config];
    if (typeof name !== "string") return undefined;
    const allowed = KINDS.filter((kind) => config[`allow_${INBOX_FLAGS[kind]}`]);
    const description = typeof item.description === "string" ? item.description : undefined;
    calls.push({ name, args, description, allowed });
  }
  if (!calls.length) return undefined;

  const respond = (call: Call, pause: Pause) => {
    const decision = decide(scope, call, pause);
    if (runs(decision) || !pause.proceed) scope.use(pause);
    if (decision.type === "approve") return { type: "accept", args: null };
    if (decision.type === "edit") {
      return { type: "edit", args: { action: call.name, args: decision.args } };
    }
    if (decision.type === "reject") return { type: "ignore", args: null };
    return { type: "response", args: decision.message };
  };
  return {
    cards: calls.map((call) => cardFor(scope, call, false)),
    answer: (pauses) => calls.map((call, at) => respond(call, pauses[at] as Pause)),
  };
}
