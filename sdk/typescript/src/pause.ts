/** Reading a pause, and wording a request. */

import { createHash } from "node:crypto";

import { PausegateError, refusal, verdict } from "./errors.js";
import { argsText, canonical, parse } from "./json.js";
import type { Pause } from "./types.js";

export const LONGEST_SUMMARY = 2000;

/** The exact JSON text that the receipt covers. Throws `NotApproved` unless it was approved. */
export function approvedArgsJson(pause: Pause): string {
  if (pause.status !== "approved") throw refusal(pause);
  const holder = isEdited(pause) ? pause.decision : pause.action;
  const text = holder ? argsText(holder) : "null";
  if (text === undefined) {
    throw new PausegateError("this is a copy of a pause; pass the one that the client gave");
  }
  return text;
}

/** The arguments to run, after any edit. Throws `NotApproved` unless it was approved. */
export function approvedArgs(pause: Pause): unknown {
  return parse(approvedArgsJson(pause));
}

/** What a model is told about a call that was not approved. */
export function refusalText(pause: Pause): string {
  return `Not run. The request was ${verdict(pause)}`;
}

export function isEdited(pause: Pause): boolean {
  return (pause.decision?.args ?? null) !== null;
}

export function isPending(pause: Pause): boolean {
  return pause.status === "pending";
}

/** Whether the hand-back is over, for better or worse. */
export function isHandled({ handback }: Pause): boolean {
  return handback.state === "done" || handback.state === "failed";
}

/** Whether it is a hold that has not stopped the run, which leaves nothing to resume. */
export function isUnreachedHold({ hold }: Pause): boolean {
  return hold ? !hold.reached : false;
}

export function digest(...data: unknown[]): string {
  return createHash("sha256").update(canonical(data)).digest("hex").slice(0, 32);
}

/** Text that the server takes whatever it held, with a mark where it was cut. */
export function shorten(text: string, length: number): string {
  const characters = [...text.slice(0, 2 * length + 2).replace(/\p{Surrogate}/gu, "\uFFFD")];
  if (characters.length <= length) return characters.join("");
  return `${characters.slice(0, length - 1).join("")}…`;
}
