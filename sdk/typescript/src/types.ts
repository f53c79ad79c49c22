/** The API's own shapes, under the API's own field names. */

import type { components } from "./wire.js";

type Schemas = components["schemas"];

export type Pause = Schemas["Pause"];
export type PauseRequest = Schemas["PauseRequest"];
export type Outcome = Schemas["Outcome"];
export type Run = Schemas["Run"];
export type Boundary = Schemas["AtBoundary"];
export type BoundaryReport = Schemas["BoundaryReport"];
export type KeySet = Schemas["KeySet"];

/** The sole right to act on a resolved pause, for `leaseMs` unless it is extended. */
export type Claim = Schemas["Claim"] & { leaseMs: number };

/** An entry of the event stream. Pass its `id` as `after` to go on from there. */
export type PausegateEvent = Schemas["Event"] & { id: string | undefined };

/** What the approvers are told came of a decision. */
export interface Report {
  outcome?: Outcome;
  message?: string;
}

export interface Abortable {
  signal?: AbortSignal;
}

/** `CardOptions` under the API's names. */
export type Terms = Pick<PauseRequest, "detail" | "timeout" | "requester" | "labels" | "reply_to">;

/** What any request may say to the approvers and to the routing policy. */
export interface CardOptions {
  detail?: string;
  /** Such as `"30m"`. It can only shorten the route's timeout. */
  timeout?: string;
  /** The Slack user id or email address of the person that the agent acts for. */
  requester?: string;
  labels?: Record<string, string>;
  /** The Slack thread that the request came from. */
  replyTo?: { channel: string; threadTs?: string };
}
