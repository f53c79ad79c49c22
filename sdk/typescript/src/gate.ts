/** One function behind an approval. */

import { randomUUID } from "node:crypto";

import type { StandardSchemaV1 } from "@standard-schema/spec";

import { ambient } from "./ambient.js";
import { applyEdit, show } from "./arguments.js";
import { ApprovedCall } from "./call.js";
import { Client, markFinished, PARTING_MS } from "./client.js";
import { ArgumentsChanged, describe, EditRefused, PausegateError, refusal } from "./errors.js";
import { isRecord, same } from "./json.js";
import { underLease } from "./lease.js";
import { approvedArgs, digest, isEdited, refusalText, shorten } from "./pause.js";
import { termsOf, underTerms } from "./terms.js";
import type { Abortable, CardOptions, Claim, Pause, PauseRequest } from "./types.js";

type Text<Args, This> = string | ((this: This, args: Args) => string);

export interface GateOptions<
  Args,
  This = unknown,
  Input = Args,
  Context = object,
> extends CardOptions {
  /** The name that routes match. */
  tool: string;
  /** It is worked out again after the wait, and must come out the same. */
  summary: Text<Args, This>;
  /** A Zod or other Standard Schema. Its defaults go on the card, and it checks any edit. */
  schema?: StandardSchemaV1<Input, Args>;
  /** Whether to run with the approver's edit, where the route allows one. */
  editable?: boolean;
  /** Properties to leave off the card, such as a connection. The approval does not cover them. */
  omit?: readonly NoInfer<keyof Args & string>[];
  /** Calls that give the same text share one card, also across restarts, and only one runs. */
  once?: Text<Args, This>;
  /** By default, each call is a run of its own. */
  runId?: Text<Args, This>;
  /** Card options for one call, such as its requester, from its argument and its context. */
  terms?: (this: This, args: Args, context: Context) => CardOptions;
  workflow?: string;
  client?: Client;
  /** The lease, which is extended while the function runs. 60 s by default. */
  leaseMs?: number;
}

export interface Approval {
  /** Its `id` is the idempotency key for the effect. */
  pause: Pause;
  /** Aborts with the caller's signal, or if the lease is lost. */
  signal: AbortSignal;
}

/** It also fits what frameworks pass to a tool, so that a gated function can be one. */
export interface CallOptions extends Abortable {
  /** The AI SDK's name for `signal`. */
  abortSignal?: AbortSignal;
  /** The mark of OpenAI's `RunContext`, for which a refusal is returned as text and not thrown. */
  isToolApproved?: unknown;
}

const WITHDRAW_AFTER = "30s";

/**
 * Makes each call of `action` wait for approval, and throw a `NotApproved` without it. The card
 * shows its first argument. What follows is a framework's context, which passes through unshown.
 */
// eslint-disable-next-line @typescript-eslint/no-explicit-any -- so that an untyped argument can be destructured
export function gate<Args = any, Result = unknown, This = unknown, Input = Args, Context = object>(
  options: GateOptions<Args, This, Input, Context>,
  action: (this: This, args: Args, approval: Approval & Context, ...more: never[]) => Result,
): (
  this: This,
  args: Input,
  call?: CallOptions & Context,
  ...more: unknown[]
) => Promise<Awaited<Result>> {
  checkGate(options, action);
  const { tool, schema, editable, omit = [], once, workflow, leaseMs } = options;
  termsOf(options);

  return async function (this: This, input, given, ...more): Promise<Awaited<Result>> {
    const call = (given === undefined ? {} : given) as CallOptions & Context;
    if (typeof call !== "object" || call === null) {
      throw new TypeError(`${tool} takes one argument, which its card shows; pass an object`);
    }
    // The OpenAI Agents SDK passes its signal in a third argument.
    const signal = call.signal ?? call.abortSignal ?? (more[0] as Abortable | undefined)?.signal;
    const client = options.client ?? new Client();
    const args = schema ? await validate(schema, input, TypeError) : (input as unknown as Args);
    const render = (text: Text<Args, This>) => {
      const rendered: unknown = typeof text === "function" ? text.call(this, args) : text;
      if (typeof rendered === "string") return rendered;
      throw new TypeError(`the summary, once and runId of ${tool} must give strings`);
    };
    const shown = { args: show(split(args, omit)[0]), summary: render(options.summary) };

    const name = once === undefined ? randomUUID() : digest(tool, workflow ?? null, render(once));
    const ownRun = `${shorten(tool, 64)}-${name.slice(-12)}`;
    const runId = options.runId === undefined ? ownRun : render(options.runId);
    if (ambient().claimed === runId) {
      throw new PausegateError(`the run "${runId}" is claimed by the caller; use another runId`);
    }
    // The client adds the run's terms by itself to a card of that very run.
    const { run } = ambient();
    const inherited = run?.id === runId ? undefined : run?.terms;
    const request = {
      ...underTerms(inherited, termsOf(options, options.terms?.call(this, args, call))),
      run_id: runId,
      workflow,
      summary: shown.summary,
      action: { tool, args: shown.args },
      editable,
      // Without `once`, nobody can come back for the decision if this process dies.
      withdraw_after: once === undefined ? WITHDRAW_AFTER : undefined,
    };
    const claim = await decision(client, request, { name, leaseMs, signal });

    let result: Awaited<Result> | undefined;
    const { failure } = await underLease(client, claim, async ({ pause, signal: lease }) => {
      if (pause.status !== "approved") {
        return { outcome: "skipped", failure: { error: refusal(pause) } };
      }
      const approved = new ApprovedCall(pause);
      const either = AbortSignal.any(signal ? [signal, lease] : [lease]);
      try {
        const final = isEdited(pause) ? await edited(args, pause, options) : args;
        // Nothing is awaited between these checks and the call.
        if (
          render(options.summary) !== shown.summary ||
          !same(show(split(args, omit)[0]), shown.args)
        ) {
          throw new ArgumentsChanged(`the call of ${tool} changed while it awaited approval`);
        }
        approved.check({ args: split(final, omit)[0] });
        either.throwIfAborted();
        const approval = { ...call, pause, signal: either };
        const ending = approved.run(() => action.call(this, final, approval, ...(more as never[])));
        return await ending.then(
          (output) => ((result = output), approved.report),
          (error: unknown) => ({ ...approved.report, failure: { error } }),
        );
      } catch (error) {
        return { outcome: "skipped", message: describe(error), failure: { error } };
      }
    });
    if (runId === ownRun) await markFinished(client, runId);
    // That SDK hides what a tool throws, and tells the model to try again.
    if (failure && call.isToolApproved && claim.pause.status !== "approved") {
      return refusalText(claim.pause) as Awaited<Result>;
    }
    if (failure) throw failure.error;
    return result as Awaited<Result>;
  };
}

function checkGate({ tool, summary }: { tool: unknown; summary: unknown }, action: unknown): void {
  if (typeof tool !== "string" || !tool || !summary || typeof action !== "function") {
    throw new TypeError("write gate({ tool, summary }, async (args) => { … })");
  }
  if (action.constructor.name.includes("Generator")) {
    throw new TypeError("a generator would run after its claim has ended; return a list");
  }
}

/** The part of the arguments that is shown, and the part that is omitted. */
function split(args: unknown, omit: readonly string[]): [unknown, object | undefined] {
  if (!omit.length || !isRecord(args)) return [args, undefined];
  const part = (omitted: boolean) =>
    Object.fromEntries(Object.entries(args).filter(([key]) => omit.includes(key) === omitted));
  return [part(false), part(true)];
}

async function edited<Args>(
  args: Args,
  pause: Pause,
  { schema, omit = [] }: { schema?: StandardSchemaV1<unknown, Args>; omit?: readonly string[] },
): Promise<Args> {
  const [visible, omitted] = split(args, omit);
  const changed = applyEdit(visible, approvedArgs(pause));
  const whole = (omitted ? { ...(changed as object), ...omitted } : changed) as Args;
  // The schema only judges. Its output could be transformed again, and is not what was approved.
  if (schema) await validate(schema, whole, EditRefused);
  return whole;
}

async function validate<Args>(
  schema: StandardSchemaV1<unknown, Args>,
  value: unknown,
  Refusal: new (message: string) => Error,
): Promise<Args> {
  const result = await schema["~standard"].validate(value);
  if (!result.issues) return result.value;
  const issues = result.issues.map(({ message }) => message).join("; ");
  throw new Refusal(`the arguments do not fit the schema: ${issues}`);
}

/** Asks and waits. A caller that gives up, and cannot come back, leaves no live card behind. */
async function decision(
  client: Client,
  request: PauseRequest,
  { name, leaseMs, signal }: Abortable & { name: string; leaseMs: number | undefined },
): Promise<Claim> {
  const { id } = await (request.withdraw_after && signal
    ? createDespite(signal, client, request, name)
    : client.create(request, { idempotencyKey: name, signal }));
  try {
    return await client.take(id, { leaseMs, signal });
  } catch (error) {
    if (signal?.aborted && request.withdraw_after) {
      const note = "The caller stopped waiting.";
      // If this fails, the server withdraws the card by itself a little later.
      await client
        .cancel(id, { note, signal: AbortSignal.timeout(PARTING_MS) })
        .catch(() => undefined);
    }
    throw error;
  }
}

/** Waits a little past an abort: the card may be out, and only the answer has the id to cancel. */
async function createDespite(
  signal: AbortSignal,
  client: Client,
  request: PauseRequest,
  idempotencyKey: string,
): Promise<Pause> {
  signal.throwIfAborted();
  const late = new AbortController();
  let timer: NodeJS.Timeout | undefined;
  const countDown = () => (timer = setTimeout(() => late.abort(signal.reason), PARTING_MS));
  signal.addEventListener("abort", countDown);
  try {
    return await client.create(request, { idempotencyKey, signal: late.signal });
  } catch (error) {
    signal.throwIfAborted();
    throw error;
  } finally {
    signal.removeEventListener("abort", countDown);
    clearTimeout(timer);
  }
}
