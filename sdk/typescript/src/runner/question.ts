/**
 * Several cards, one continuation.
 *
 * A framework stops on a question that needs one or more decisions, such as a model's turn with
 * three tool calls. Each decision is a pause of its own, labelled with the question's key and its
 * position. The run goes on under the claim of whichever member is handled once all are decided.
 * A run has one live claim, so members take turns, and each reads from the others' acks whether
 * the run has gone on already, and what came of its own request.
 */

import { describe } from "../errors.js";
import type { Settlement } from "../lease.js";
import { isPending } from "../pause.js";
import type { Outcome, Pause, PauseRequest, Report } from "../types.js";

export type CardRequest = Omit<PauseRequest, "run_id">;

export interface Question {
  key: string;
  requests: CardRequest[];
}

export const LABEL = "sdk.question";
const WAITS = "The run goes on once the other requests of this step are decided.";

/** Why a whole question was dropped. One member with such a note or ack speaks for all. */
export const DROPPED = {
  replaced: "New input replaced this request.",
  aborted: "The caller stopped waiting.",
  cancelled: "The run was cancelled.",
};

export function keyOf(pause: Pause): string | undefined {
  return pause.labels[LABEL]?.split("/")[0];
}

export function positionOf(pause: Pause): number {
  return Number(pause.labels[LABEL]?.split("/")[1]);
}

/** The ack of a member whose question is not yet decided. */
export function waits(pause: Pause): Report {
  return { outcome: pause.proceed ? undefined : "skipped", message: WAITS };
}

/** The ack of the member that the run went on under, from the reports of all members in order. */
export function settle(pause: Pause, reports: Report[], failure?: { error: unknown }): Settlement {
  const own = reports[positionOf(pause)];
  // A refusal is skipped without a message, and needs no mention.
  const others = reports.flatMap(({ outcome, message }, position) =>
    position === positionOf(pause) || !outcome || (outcome === "skipped" && !message)
      ? []
      : [`#${position + 1} ${outcome}`],
  );
  const sentences = [
    others.length ? `Other requests of this step: ${others.join(", ")}.` : "",
    own?.message ?? (failure ? `A later step failed: ${describe(failure.error)}` : ""),
  ];
  const message = sentences.join(" ").trim() || undefined;
  return { outcome: own?.outcome, message, failure };
}

/** For a run's pauses: what to ack for one whose question was dropped, or dealt with under another. */
export function echoes(pauses: Pause[]): (pause: Pause) => Report | undefined {
  const dropped = new Map<string | undefined, string>();
  const dealtWith = new Set<string | undefined>();
  /** By label, the outcomes that the acks of other members list. */
  const listed = new Map<string | undefined, Outcome>();
  for (const pause of pauses.filter(keyOf)) {
    const [key, { state, outcome, message }] = [keyOf(pause), pause.handback];
    const texts = [pause.status === "cancelled" && pause.decision?.note, message];
    const why = Object.values(DROPPED).find((text) => texts.includes(text));
    if (why) dropped.set(key, why);
    // Version 0.2.0 kept no message of a target that only waited.
    if (state !== "done" || !(outcome ?? message) || message === WAITS) continue;
    dealtWith.add(key);
    const [list = ""] = /^Other requests of this step: [^.]*/.exec(message ?? "") ?? [];
    for (const [, place, told] of list.matchAll(/#(\d+) (ran|failed|skipped)/g)) {
      listed.set(`${key}/${Number(place) - 1}`, told as Outcome);
    }
  }
  return (pause) => {
    const why = dropped.get(keyOf(pause));
    if (why) return { outcome: "skipped", message: why };
    if (!dealtWith.has(keyOf(pause))) return undefined;
    const outcome = pause.proceed ? listed.get(pause.labels[LABEL]) : "skipped";
    return outcome
      ? { outcome }
      : { message: "The run went on under another request of this step." };
  };
}

export function allDecided(pauses: Pause[]): boolean {
  return !pauses.some(isPending);
}
