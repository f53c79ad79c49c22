/** Every error that the package throws on purpose, apart from `TypeError` for a wrong call. */

import type { Pause } from "./types.js";

export class PausegateError extends Error {
  override name = "PausegateError";
}

/** Pausegate gave no answer in time. A write may or may not have been stored. */
export class Unavailable extends PausegateError {
  override name = "Unavailable";
}

/** Pausegate refused a request. Branch on `code`, which is stable. */
export class ApiError extends PausegateError {
  override name = "ApiError";
  readonly status: number;
  readonly code: string;

  constructor(status: number, code: string, detail: string) {
    super(`${detail} (${status} ${code})`);
    this.status = status;
    this.code = code;
  }
}

/** The lease lapsed, and another holder may have the hand-back. */
export class ClaimLost extends ApiError {
  override name = "ClaimLost";
}

/** The run was cancelled or finished for good. Its id cannot be used again. */
export class RunEnded extends ApiError {
  override name = "RunEnded";
}

/** The pause ended without the go-ahead, so the action did not run. */
export class NotApproved extends PausegateError {
  override name = "NotApproved";
  declare readonly pause: Pause;

  constructor(pause: Pause) {
    super(`Not run. "${pause.summary}" was ${verdict(pause)}`);
    keepOutOfLogs(this, pause);
  }
}

/** A person or a policy said no. */
export class Denied extends NotApproved {
  override name = "Denied";
}

/** The approvers sent the action back to be redesigned. */
export class Escalated extends NotApproved {
  override name = "Escalated";
}

/** Nobody decided in time, or the approval was not used in time. */
export class Expired extends NotApproved {
  override name = "Expired";
}

/** The request was withdrawn, or its run was cancelled. */
export class Cancelled extends NotApproved {
  override name = "Cancelled";
}

/** The decision was used before, and one approval allows one execution. */
export class AlreadyHandled extends PausegateError {
  override name = "AlreadyHandled";
  declare readonly pause: Pause;

  constructor(pause: Pause) {
    const { outcome, state } = pause.handback;
    super(`pause ${pause.id} was handled already: ${outcome ?? state}`);
    keepOutOfLogs(this, pause);
  }
}

/** The call is no longer what its card showed, so it did not run. */
export class ArgumentsChanged extends PausegateError {
  override name = "ArgumentsChanged";
}

/** The approver's edit does not fit the arguments' types, so the action did not run. */
export class EditRefused extends PausegateError {
  override name = "EditRefused";
}

/** New input would abandon a request that the run is waiting on. */
export class RunBusy extends PausegateError {
  override name = "RunBusy";
}

/** New input took the place of the turn that this call was waiting on. */
export class Replaced extends PausegateError {
  override name = "Replaced";
}

/** The run cannot go on, and trying again will not help. Under a claim, the hand-back fails. */
export class CannotResume extends PausegateError {
  override name = "CannotResume";
}

/** Thrown by a worker's handler to have the hand-back offered again after `delayMs`. */
export class Retry extends PausegateError {
  override name = "Retry";
  readonly delayMs: number;

  constructor(reason: string, options: ErrorOptions & { delayMs?: number } = {}) {
    super(reason, options);
    this.delayMs = options.delayMs ?? 5000;
  }
}

/** The receipt does not prove that this action was approved. */
export class InvalidReceipt extends PausegateError {
  override name = "InvalidReceipt";
}

/** Loggers print an error's enumerable properties, and a pause has the unmasked arguments. */
function keepOutOfLogs(error: Error, pause: Pause): void {
  Object.defineProperty(error, "pause", { value: pause });
}

/** The status with the note, for a person or a model to read. */
export function verdict({ status, decision }: Pause): string {
  return decision?.note ? `${status}: ${decision.note}` : status;
}

export function refusal(pause: Pause): NotApproved {
  const kinds: Partial<Record<Pause["status"], typeof NotApproved>> = {
    denied: Denied,
    escalated: Escalated,
    expired: Expired,
    cancelled: Cancelled,
  };
  return new (kinds[pause.status] ?? NotApproved)(pause);
}

export function runEnded(runId: string, state: string): RunEnded {
  return new RunEnded(409, "run_finished", `the run "${runId}" is ${state}; use a new id`);
}

export function hasCode(error: unknown, code: string): boolean {
  return error instanceof ApiError && error.code === code;
}

export function describe(error: unknown): string {
  if (error instanceof Error) return `${error.name}: ${error.message}`;
  return typeof error === "string" ? error : "Something other than an Error was thrown.";
}
