/** The AI SDK's messages: storing them, and the approvals that wait in them. */

import type { ModelMessage, ToolApprovalRequest, ToolCallPart, ToolResultPart } from "ai";

import { CannotResume } from "../errors.js";

type Part = Exclude<ModelMessage["content"], string>[number];

export interface Waiting {
  request: ToolApprovalRequest & { inputSchemaInput?: unknown };
  call: ToolCallPart;
}

const TAG = "$pausegate:";

const REVIVERS: Record<string, (text: string) => unknown> = {
  date: (text) => new Date(Number(text)),
  url: (text) => new URL(text),
  bigint: (text) => BigInt(text),
  bytes: (text) => new Uint8Array(Buffer.from(text, "base64")),
  text: (text) => text,
};

/**
 * JSON text that keeps what a file part or a tool's parsed input may have beyond JSON. Anything
 * else is written as a provider would write it for the model.
 */
export function save(messages: unknown): string {
  return JSON.stringify(messages, function (this: Record<string, unknown>, key, json: unknown) {
    const value = this[key];
    if (value instanceof Date) return `${TAG}date:${value.getTime()}`;
    if (value instanceof URL) return `${TAG}url:${value.href}`;
    if (typeof value === "bigint") return `${TAG}bigint:${value}`;
    if (value instanceof Uint8Array || value instanceof ArrayBuffer) {
      return `${TAG}bytes:${Buffer.from(new Uint8Array(value)).toString("base64")}`;
    }
    // A model or a tool may write the tag itself.
    return typeof json === "string" && json.startsWith(TAG) ? `${TAG}text:${json}` : json;
  });
}

export function load<T>(text: string): T {
  return JSON.parse(text, (_, value: unknown) => {
    if (typeof value !== "string" || !value.startsWith(TAG)) return value;
    const end = value.indexOf(":", TAG.length);
    return REVIVERS[value.slice(TAG.length, end)]?.(value.slice(end + 1));
  }) as T;
}

function partsOf(messages: ModelMessage[]): Part[] {
  return messages.flatMap(({ content }): Part[] => (typeof content === "string" ? [] : content));
}

/** The approvals that the model's latest turn still needs. */
export function waitingIn(messages: ModelMessage[]): Waiting[] {
  const start = messages.findLastIndex(({ role }) => role === "assistant");
  const parts = partsOf(messages.slice(start));
  const answered = parts.filter((part) => part.type === "tool-approval-response");
  const calls = parts.filter((part) => part.type === "tool-call");
  return parts
    .filter((part) => part.type === "tool-approval-request")
    .filter(({ approvalId }) => !answered.some((part) => part.approvalId === approvalId))
    .map((request) => {
      const [call, twin] = calls.filter(({ toolCallId }) => toolCallId === request.toolCallId);
      if (call && !twin) return { request, call };
      // The AI SDK finds a call by its id, so one call's approval would run the other.
      throw new CannotResume(`the id "${request.toolCallId}" does not name exactly one tool call`);
    });
}

export function resultOf(
  messages: ModelMessage[],
  id: string,
): ToolResultPart["output"] | undefined {
  const results = partsOf(messages).filter((part) => part.type === "tool-result");
  return results.findLast(({ toolCallId }) => toolCallId === id)?.output;
}

/** A history often comes from a browser, and the AI SDK runs whatever it says was approved. */
export function refuseApprovals(messages: ModelMessage[]): void {
  const requests = partsOf(messages).filter((part) => part.type === "tool-approval-request");
  const callIds = new Map(requests.map(({ approvalId, toolCallId }) => [approvalId, toolCallId]));
  const hasResult = new Set<string | undefined>();
  for (const message of messages.toReversed()) {
    const parts = partsOf([message]);
    for (const part of parts) if (part.type === "tool-result") hasResult.add(part.toolCallId);
    for (const part of parts) {
      if (part.type !== "tool-approval-response" || !part.approved) continue;
      if (callIds.has(part.approvalId) && hasResult.has(callIds.get(part.approvalId))) continue;
      throw new TypeError("the input approves a tool call itself; only a card may do that");
    }
  }
}
