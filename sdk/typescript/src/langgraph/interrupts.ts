/** Questions from inside a node: our `ask()`, and any plain `interrupt()`. */

import { getConfig } from "@langchain/langgraph";

import { show } from "../arguments.js";
import { isRecord, stringify } from "../json.js";
import { isEdited, refusalText } from "../pause.js";
import type { CardRequest } from "../runner/question.js";
import { summaryIn } from "../summary.js";
import { termsOf } from "../terms.js";
import type { CardOptions, Pause } from "../types.js";
import type { Answer } from "./layout.js";
import { inboxReview, middlewareReview, type Prompt } from "./reviews.js";
import { CallRefused, editOf, type Scope, scopeIn } from "./scope.js";
import { showState } from "./values.js";

export type AskOptions<Args> = CardOptions & { summary: string } & (
    | { tool: string; args: Args; editable?: boolean; options?: never }
    | { tool?: never; args?: never; editable?: never; options?: string[] }
  );

/**
 * Interrupts a node or a tool for an approval of `tool`, or without `tool` for an answer. Gives
 * `undefined` for a refusal, which is then in `currentPause()`. LangGraph starts the node again
 * from its top, so keep its effects below the `ask`.
 */
export function ask<Args = undefined>(options: AskOptions<Args>): Answer<Args> | undefined {
  const scope = scopeIn(getConfig());
  if (!scope) throw new TypeError("ask() works only in a graph that a GatedGraph runs");
  const { summary, tool, args, editable } = options;
  if (typeof summary !== "string" || (tool === undefined ? args !== undefined : options.options)) {
    throw new TypeError("write ask({ summary, tool, args }), or ask({ summary, options })");
  }
  const subject: Partial<CardRequest> =
    tool === undefined
      ? { reason: "await_input", options: options.options }
      : { action: { tool, args: show(args) }, editable };
  const request = { ...termsOf(options), ...subject, summary, step: scope.place.name };
  const [pause] = scope.take([{ request, vital: false }]) ?? [];
  if (!pause) throw scope.leg.interruption({ summary });
  scope.use(pause);
  if (!pause.proceed) return undefined;
  const approved = isEdited(pause) ? editOf(scope, pause, args) : args;
  return { ...answerOf(pause), args: approved as Args };
}

/** What `interrupt(value, options)` is to return, in a list, or nothing if it is to throw. */
export function answerTo(scope: Scope, value: unknown, options: unknown): unknown[] {
  const prompt =
    middlewareReview(scope, value, options) ?? inboxReview(scope, value) ?? plain(scope, value);
  const decisions = scope.take(prompt.cards);
  if (decisions) return [prompt.answer(decisions)];
  scope.leg.raised.add(value);
  return [];
}

function plain(scope: Scope, value: unknown): Prompt {
  const { name, isCall } = scope.place;
  const { reply, interrupts = {} } = scope.leg.layout;
  const kind = Object.hasOwn(interrupts, name) ? interrupts[name] : undefined;
  const key = typeof kind?.edit === "string" ? kind.edit : undefined;
  if (key !== undefined && !(isRecord(value) && Object.hasOwn(value, key))) {
    throw scope.leg.refuse(`interrupts has ${name} edit "${key}", which its value does not have`);
  }
  // An edit form needs an object.
  const shown = kind?.edit && !isRecord(value) ? { value } : value;
  const subject: Partial<CardRequest> = kind?.question
    ? { reason: "await_input", options: kind.options, detail: detailOf(value) }
    : { action: { tool: name, args: showState(shown) }, editable: kind && true };
  const text = shown === value ? summaryIn(value) : undefined;
  const request = { summary: text ?? `Continue ${name}`, step: name, ...subject };
  return {
    // Any object is a yes to `if (interrupt(...))`, so such code is never given a refusal.
    cards: [{ request, vital: (Boolean(kind) || !reply) && !isCall }],
    answer(decisions) {
      const pause = decisions[0] as Pause;
      scope.use(pause);
      if (reply && !kind) return reply(value, answerOf(pause));
      if (!pause.proceed) throw new CallRefused(refusalText(pause));
      if (!kind) return watched(scope, answerOf(pause));
      const { payload } = answerOf(pause);
      if (kind.question) return kind.parse ? kind.parse(payload) : payload;
      const approved = isEdited(pause) ? editOf(scope, pause, shown, showState) : shown;
      const part = shown === value ? key : "value";
      return part === undefined ? approved : (approved as Record<string, unknown>)[part];
    },
  };
}

function detailOf(value: unknown): string | undefined {
  return typeof value === "string" ? undefined : stringify(showState(value));
}

function answerOf({ id, status, proceed, decision }: Pause): Answer {
  const { note = null, args = null, payload = null } = decision ?? {};
  return { status, proceed, note, args, payload, pause_id: id };
}

/** Serialisers and `await` look for these on any object. */
const PROBED = /^(then|lc|lc_.*|lg_.*|_.*)$/;
const AS_TEXT: unknown[] = [Symbol.toPrimitive, "toJSON", "toString"];

/** An answer that notices if its node expects another shape, and so may read a yes as a no. */
function watched(scope: Scope, answer: Answer): Answer {
  const read = new Set<string>();
  scope.doubt = () => {
    const [key] = read;
    if (key === undefined || [...read].some((other) => other in answer)) return undefined;
    const advice = "Give the GatedGraph a reply function.";
    return `The node looked for "${key}" in its answer, and may have taken it as a no. ${advice}`;
  };
  const proxy = new Proxy(answer, {
    get(target, key) {
      if (AS_TEXT.includes(key)) return () => refuseAsData(scope);
      if (typeof key === "string" && !PROBED.test(key)) read.add(key);
      return Reflect.get(target, key) as unknown;
    },
  });
  scope.answers.add(proxy);
  return proxy;
}

function refuseAsData({ leg, place }: Scope): never {
  throw leg.refuse(
    `${place.name} uses the answer of its interrupt() as data; to have it return a value, name ` +
      `${place.name} in interrupts, or give the GatedGraph a reply function`,
  );
}

/** Throws if what `scope` writes or returns holds the answer to one of its plain interrupts. */
export function keepAnswersOut(scope: Scope, output: unknown): void {
  if (!scope.answers.size) return;
  // A set goes on to the members that are added while it is being read.
  const parts = new Set([output]);
  for (const part of parts) {
    if (scope.answers.has(part)) refuseAsData(scope);
    if (typeof part !== "object" || part === null || ArrayBuffer.isView(part)) continue;
    const isCollection = part instanceof Map || part instanceof Set;
    for (const inner of isCollection ? part : Object.values(part)) parts.add(inner);
  }
}
