export { currentPause } from "./ambient.js";
export { Client, type ClaimOptions, type CreateOptions, type ListOptions } from "./client.js";
export {
  AlreadyHandled,
  ApiError,
  ArgumentsChanged,
  Cancelled,
  CannotResume,
  ClaimLost,
  Denied,
  EditRefused,
  Escalated,
  Expired,
  InvalidReceipt,
  NotApproved,
  PausegateError,
  Replaced,
  Retry,
  RunBusy,
  RunEnded,
  Unavailable,
} from "./errors.js";
export type { EventOptions } from "./events.js";
export { type Approval, type CallOptions, gate, type GateOptions } from "./gate.js";
export type { ClientOptions } from "./http.js";
export { ExactNumber } from "./json.js";
export type { Handback } from "./lease.js";
export { approvedArgs, approvedArgsJson } from "./pause.js";
export {
  type Receipt,
  type ReceiptOptions,
  type ReceiptStepUp,
  verifyReceipt,
} from "./receipts.js";
export type { RunEvent } from "./runner/runner.js";
export type { ForRun, RunInfo } from "./terms.js";
export type * from "./types.js";
export { webhook, type WebhookHandler, type WebhookOptions } from "./webhook.js";
export { work, type WorkOptions } from "./worker.js";
