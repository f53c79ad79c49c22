/** Trying again after a run's tools have run, and keeping the run if that does not help. */

import { describe } from "../errors.js";
import { sleep } from "../http.js";
import { shorten } from "../pause.js";
import type { Pause } from "../types.js";
import type { CardRequest } from "./question.js";

const DELAYS_MS = [500, 1000, 2000, 4000];
const RESCUE_STEP = "retry-after-failure";
export const RETRYING = "The program is trying again.";

/** Waits before each of the tries after the first. It ends early once `signal` aborts. */
export async function* retries(signal?: AbortSignal): AsyncGenerator<number> {
  for (const delayMs of DELAYS_MS) {
    await sleep(delayMs, signal).catch(() => undefined);
    if (signal?.aborted) return;
    yield delayMs;
  }
}

/** The ack ends a hand-back, so a run that failed after its tools ran is kept on a new pause. */
export function rescue(error: unknown): CardRequest {
  return {
    summary: "The run failed after its last decision. Carry on from where it stopped?",
    detail: shorten(describe(error), 1000),
    step: RESCUE_STEP,
    reason: "await_input",
    options: ["Carry on"],
  };
}

export function isRescue(pause: Pause): boolean {
  return pause.reason === "await_input" && pause.step === RESCUE_STEP;
}

/** An agent may not answer a question, but it may withdraw its own and take the checkpoint. */
export function isToCarryOn({ proceed, status, decision }: Pause): boolean {
  return proceed || (status === "cancelled" && decision?.note === RETRYING);
}
