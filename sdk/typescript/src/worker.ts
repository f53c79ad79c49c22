/** Resuming in another process than the one that paused. */

import { ApprovedCall } from "./call.js";
import { Client, LONG_POLL_MS } from "./client.js";
import { CannotResume, describe, Retry } from "./errors.js";
import { type Handback, type Settlement, underLease } from "./lease.js";
import { isUnreachedHold } from "./pause.js";
import { termsOn, withinRun } from "./terms.js";
import type { Abortable, Claim, Pause } from "./types.js";

export interface ServeOptions extends Abortable {
  /** How many hand-backs to work on at once. One run never has two. By default, 1. */
  concurrency?: number;
  /** Gets what a run threw. By default that is logged. The worker goes on in either case. */
  onError?: (error: unknown, pause: Pause) => unknown;
}

export interface Handlers {
  /** Gets each go-ahead. If it throws, that is reported, and only `Retry` brings another try. */
  resume: (handback: Handback) => unknown;
  /** Gets every other decision. */
  onRefusal?: (handback: Handback) => unknown;
}

export interface WorkOptions extends ServeOptions, Handlers {
  workflow: string;
  client?: Client;
  /** The lease, which is extended while a handler runs. 60 s by default. */
  leaseMs?: number;
}

/**
 * Claims a workflow's hand-backs, keeps each lease alive, calls a handler and acks. Once `signal`
 * aborts, it returns when the handlers that are running have ended.
 */
export async function work(options: WorkOptions): Promise<void> {
  const { client = new Client() } = options;
  if (typeof options.resume !== "function")
    throw new TypeError("give the worker a resume function");
  await serve(client, options, async (claim) => {
    const { failure } = await underLease(client, claim, (handback) => dispatch(options, handback));
    if (failure) throw failure.error;
  });
}

export async function dispatch(handlers: Handlers, handback: Handback): Promise<Settlement> {
  const { pause } = handback;
  const handler = pause.proceed ? handlers.resume : handlers.onRefusal;
  if (!handler || isUnreachedHold(pause)) return { outcome: "skipped" };
  const call = new ApprovedCall(pause);
  try {
    await call.run(() => withinRun(pause.run_id, termsOn(pause), () => handler(handback)));
    return call.report;
  } catch (error) {
    if (error instanceof Retry || error instanceof CannotResume) throw error;
    return { message: describe(error), ...call.report, failure: { error } };
  }
}

export function requireWorkflow(workflow: string): void {
  if (typeof workflow !== "string" || !workflow.trim()) {
    throw new TypeError("name a workflow, or a worker would take other programs' decisions");
  }
}

export async function reportError(
  client: Client,
  { onError }: Pick<ServeOptions, "onError">,
  error: unknown,
  pause: Pause,
): Promise<void> {
  const log = (what: unknown) => client.http.warn(`run "${pause.run_id}": ${describe(what)}`);
  try {
    if (onError) await onError(error, pause);
    else if (!(error instanceof Retry)) log(error);
  } catch (trouble) {
    log(trouble);
  }
}

export async function serve(
  client: Client,
  options: ServeOptions & { workflow: string; leaseMs?: number },
  handle: (claim: Claim) => Promise<void>,
): Promise<void> {
  const { workflow, leaseMs, concurrency = 1, signal } = options;
  requireWorkflow(workflow);
  if (!Number.isInteger(concurrency) || concurrency < 1) {
    throw new TypeError("concurrency must be a whole number, at least 1");
  }
  const running = new Set<Promise<void>>();
  const look = () => client.claim({ workflow, leaseMs, waitMs: LONG_POLL_MS, signal });
  try {
    for (;;) {
      const claim = await client.http.poll(look, signal);
      const task: Promise<void> = handle(claim)
        .catch((error: unknown) => reportError(client, options, error, claim.pause))
        .finally(() => running.delete(task));
      running.add(task);
      if (running.size >= concurrency) await Promise.race(running);
    }
  } catch (error) {
    if (!signal?.aborted) throw error;
  } finally {
    await Promise.all(running);
  }
}
