/** Nodes in `interruptBefore`: their cards, and what they run with afterwards. */

import type { ToolCall } from "@langchain/core/messages";
import type { RunnableConfig } from "@langchain/core/runnables";
import { isCommand, Overwrite } from "@langchain/langgraph";

import { isList, isRecord } from "../json.js";
import { isEdited } from "../pause.js";
import type { Pause } from "../types.js";
import type { Card } from "./journal.js";
import type { Gate } from "./layout.js";
import { editOf, type Scope } from "./scope.js";
import { effectiveArgs, isConversation, showState, waitingCalls } from "./values.js";

interface Channel {
  lc_graph_name: string;
  operator?: (current: unknown, update: unknown) => unknown;
}

export interface Node {
  isGated: boolean;
  runsTools: boolean;
  channels: Record<string, Channel | undefined>;
  invoke(input: unknown, config: RunnableConfig): Promise<unknown>;
}

export function decisionsOn(scope: Scope, cards: Card[]): Pause[] {
  const decisions = scope.take(cards);
  if (!decisions) throw scope.leg.interruption({ breakpoint: scope.place.name });
  return decisions;
}

export function summaryOf({ summary }: Gate, input: unknown): string | undefined {
  return typeof summary === "function" ? summary(input) : summary;
}

export function callCard(scope: Scope, { name, args }: ToolCall, vital: boolean): Card {
  const action = { tool: name, args: effectiveArgs(scope.place.tools, name, args) };
  return {
    request: { summary: `Call ${name}`, step: scope.place.name, action },
    vital,
    given: showState(args),
  };
}

export async function runGated(
  scope: Scope,
  node: Node,
  gate: Gate,
  input: unknown,
  config: RunnableConfig,
): Promise<unknown> {
  const { name } = scope.place;
  const vital = !gate.skipRefused;
  const { shown, detail } = visible(node, gate, input);
  const action = { tool: gate.tool ?? name, args: showState(shown) };
  const summary = summaryOf(gate, input) ?? `Run ${name}`;
  const own = { request: { summary, detail, step: name, action, editable: gate.editable }, vital };

  // A node that finds tool calls waiting is there to make them, so routes must see their names.
  const isDefault = [gate.summary, gate.args, gate.tool].every((given) => given === undefined);
  const calls = isDefault ? waitingCalls(input).map((call) => callCard(scope, call, vital)) : [];
  const hasMore = isRecord(shown) && Object.keys(shown).some((key) => key !== "messages");
  const decisions = decisionsOn(scope, calls.length && !hasMore ? calls : [...calls, own]);
  if (!decisions.every(({ proceed }) => proceed)) {
    const message = "Another request for this node was refused.";
    for (const pause of decisions) scope.leg.callFor(pause).skipped(message);
    return undefined;
  }
  if (calls.length) {
    waitingCalls(input).forEach(({ id }, at) => scope.expect(id, decisions[at] as Pause));
  }
  // With several calls, no one of their approvals is the node's.
  const pause = decisions.at(-1) as Pause;
  const isOwn = decisions.length > calls.length || calls.length === 1;
  if (isOwn) scope.actOn(pause);
  if (!isEdited(pause)) return node.invoke(input, config);
  const edited = editOf(scope, pause, shown as Record<string, unknown>, showState);
  const edits = Object.entries(edited).filter(
    ([key, value]) => value !== (shown as typeof edited)[key],
  );
  const output = await node.invoke({ ...(input as object), ...Object.fromEntries(edits) }, config);
  const [kind] = config.metadata?.langgraph_path as unknown[];
  if (kind === "__pregel_pull") keepEdits(node, edits, output, config);
  return output;
}

/** The part of a node's input that its card shows. */
function visible(node: Node, { args }: Gate, input: unknown): { shown: unknown; detail?: string } {
  if (args) {
    const values = (input ?? {}) as Record<string, unknown>;
    return { shown: Object.fromEntries(args.map((key) => [key, values[key] ?? null])) };
  }
  let detail: string | undefined;
  const newest = (value: unknown) => {
    if (!isConversation(value)) return value;
    if (value.length > 1) detail = `Of ${value.length} messages, only the newest is shown.`;
    return value.slice(-1);
  };
  const parts = isRecord(input)
    ? Object.entries(input)
        // These are never stored, so they cannot be the same after the wait.
        .filter(([key]) => node.channels[key]?.lc_graph_name !== "UntrackedValue")
        .map(([key, value]) => [key, newest(value)] as const)
    : undefined;
  const shown = parts ? Object.fromEntries(parts) : newest(input);
  return { shown, detail };
}

/** Writes an edit to the state, beneath the node's own updates, so that later nodes see it too. */
function keepEdits(
  node: Node,
  edits: [string, unknown][],
  output: unknown,
  config: RunnableConfig,
) {
  const updates = (isList(output) ? output : [output]).flatMap((item) => {
    const update = isCommand(item) ? item.update : item;
    return (isList(update) ? update : Object.entries(update ?? {})) as [string, unknown][];
  });
  const send = config.configurable?.__pregel_send as (writes: [string, unknown][]) => void;
  for (const [key, value] of edits) {
    const own = updates.filter(([to]) => to === key).map(([, update]) => update);
    const { operator } = node.channels[key] ?? {};
    if (own.some((update) => update instanceof Overwrite)) continue;
    if (operator) send([[key, new Overwrite(own.reduce((a, b) => operator(a, b), value))]]);
    else if (!own.length) send([[key, value]]);
  }
}
