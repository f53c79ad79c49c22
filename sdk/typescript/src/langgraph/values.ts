/** A graph's values on a card, and the tool calls that wait in its conversation. */

import { AIMessage, BaseMessage, type ToolCall, ToolMessage } from "@langchain/core/messages";
import type { StandardSchemaV1 } from "@standard-schema/spec";

import { applyEdit, type Show, withToJson } from "../arguments.js";
import { EditRefused } from "../errors.js";
import { isList, isRecord, parse, same, stringify } from "../json.js";
import { approvedArgs, isEdited } from "../pause.js";
import type { Pause } from "../types.js";

/** The schemas of a graph's tools, by name. */
export type Tools = Map<string, Partial<StandardSchemaV1> | undefined>;

/** Like `show`, and also for what a checkpointer can keep: messages, maps, sets and instances. */
export const showState: Show = (value) => parse(stringify(value ?? null, "args", asStored));

function asStored(given: unknown): unknown {
  if (BaseMessage.isInstance(given)) {
    // Without ids and usage figures, which would crowd the text off a card.
    const calls = callsIn(given).map(({ name, args }) => ({ name, args }));
    return { type: given.type, content: given.content, ...(calls.length && { tool_calls: calls }) };
  }
  if (given instanceof Map || given instanceof Set) return [...given];
  const value = withToJson(given);
  const hasFields = value instanceof Object && Object.keys(value).length > 0;
  const isOpaque = typeof value === "function" || ArrayBuffer.isView(value);
  return hasFields && !isOpaque && !isList(value) && !isRecord(value) ? { ...value } : value;
}

export function isConversation(value: unknown): value is BaseMessage[] {
  return isList(value) && value.length > 0 && value.every((item) => BaseMessage.isInstance(item));
}

function callsIn(message: unknown): ToolCall[] {
  return AIMessage.isInstance(message) ? (message.tool_calls ?? []) : [];
}

function conversationIn(input: unknown): BaseMessage[] {
  const messages = isRecord(input) ? input.messages : input;
  return isConversation(messages) ? messages : [];
}

/** The one call of a `Send` to a `ToolNode`. */
export function sentCall(input: unknown): ToolCall | undefined {
  return isRecord(input) ? (input.lg_tool_call as ToolCall | undefined) : undefined;
}

/** Every call of the model's latest turn. */
export function latestCalls(input: unknown): ToolCall[] {
  return callsIn(conversationIn(input).findLast((message) => AIMessage.isInstance(message)));
}

/** The calls of the model's latest turn that have no answer, which is what a `ToolNode` runs. */
export function waitingCalls(input: unknown): ToolCall[] {
  const sent = sentCall(input);
  if (sent) return [sent];
  const messages = conversationIn(input);
  const answers = messages.filter((message) => ToolMessage.isInstance(message));
  const answered = new Set<unknown>(answers.map((message) => message.tool_call_id));
  return latestCalls(input).filter(({ id }) => !answered.has(id));
}

/** A `ToolNode`'s input, changed so that it runs `calls` and no others. */
export function withCalls(input: unknown, calls: ToolCall[]): unknown {
  if (sentCall(input)) return { ...(input as object), lg_tool_call: calls[0] };
  const before = conversationIn(input);
  const at = before.findLastIndex((message) => AIMessage.isInstance(message));
  const { id, content } = before[at] as AIMessage;
  const messages = before.with(at, new AIMessage({ id, content, tool_calls: calls }));
  return isList(input) ? messages : { ...(input as object), messages };
}

export function notRun({ id = "", name }: ToolCall, content: string): ToolMessage {
  return new ToolMessage({ content, name, tool_call_id: id, status: "error" });
}

/** What a tool's schema makes of `args`, if it is known, takes them, and needs no await. */
export function parsedArgs(
  tools: Tools,
  name: string,
  args: unknown,
): { value: unknown } | undefined {
  const result = tools.get(name)?.["~standard"]?.validate(args);
  if (result instanceof Promise) result.catch(() => undefined);
  return result && !(result instanceof Promise) && !result.issues ? result : undefined;
}

/** The arguments as the tool will get them, with the defaults of its schema. */
export function effectiveArgs(tools: Tools, name: string, args: unknown): unknown {
  return showState((parsedArgs(tools, name, args) ?? { value: args }).value);
}

/** The arguments to call a tool with: its own, or an edit that the tool will get unchanged. */
export function approvedCallArgs(tools: Tools, name: string, own: unknown, pause: Pause): unknown {
  if (!isEdited(pause)) return own;
  const edit = applyEdit(pause.action?.args, approvedArgs(pause));
  if (!same(effectiveArgs(tools, name, edit), edit)) {
    throw new EditRefused(`the schema of ${name} would change the edited arguments`);
  }
  return edit;
}
