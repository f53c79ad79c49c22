/** A thread on a LangGraph Agent Server: its cards, in the form that a `langgraph` target answers. */

import { Client } from "../client.js";
import { isList, isRecord, stringify } from "../json.js";
import { isHandled, LONGEST_SUMMARY, shorten } from "../pause.js";
import { summaryIn } from "../summary.js";
import { termsOf, underTerms } from "../terms.js";
import type { Abortable, CardOptions, Pause, PauseRequest } from "../types.js";

export interface ThreadCardOptions extends CardOptions, Abortable {
  /** The name of the `langgraph` target. */
  target: string;
  workflow?: string;
  /** Whether a plain `interrupt()` is resumed with refusals too. */
  sendRefusals?: boolean;
  client?: Client;
}

interface Interrupt {
  id?: string;
  value?: unknown;
  response_schema?: unknown;
}

/** What `threads.getState` gives. */
export interface ThreadState {
  values: unknown;
  next: string[];
  checkpoint: { thread_id: string; checkpoint_id?: string | null };
  tasks: { name: string; interrupts: Interrupt[]; result?: unknown; error?: unknown }[];
}

type Card = Omit<PauseRequest, "run_id">;

interface Call {
  name: string;
  args: unknown;
}

const LABEL = "sdk.stop";

/**
 * Posts a card for each stop of the thread that has none, and gives its open pauses. It is safe to
 * repeat. The target posts the cards of later stops itself, with the same terms.
 */
export async function postCards(state: ThreadState, options: ThreadCardOptions): Promise<Pause[]> {
  const runId = state?.checkpoint?.thread_id;
  if (!runId || !isList(state.tasks) || !options?.target) {
    throw new TypeError("write postCards(await client.threads.getState(id), { target })");
  }
  const { target, workflow, signal, sendRefusals = false, client = new Client() } = options;
  const terms = termsOf(options);
  const known: Pause[] = [];
  for await (const pause of client.pauses({ runId, signal })) known.push(pause);

  const pauses = [];
  for (const [stop, own] of stopsOf(state)) {
    const earlier = known.filter(({ labels }) => labels[LABEL] === stop);
    const card = underTerms(terms, own);
    const request = {
      ...card,
      run_id: runId,
      workflow,
      target,
      summary: shorten(card.summary, LONGEST_SUMMARY),
      labels: { ...card.labels, [LABEL]: stop },
      checkpoint: { ...(own.checkpoint as object), send_refusals: sendRefusals, terms },
    };
    const idempotencyKey = `langgraph:${runId}:${stop}:${earlier.length}`;
    const open = earlier.find((pause) => !isHandled(pause));
    pauses.push(open ?? (await client.create(request, { idempotencyKey, signal })));
  }
  return pauses;
}

function stopsOf(state: ThreadState): [string, Card][] {
  // The target does not resume a thread that failed, since it may hold an earlier answer.
  if (state.tasks.some(({ error }) => error)) return [];
  // A task that has its result may go on listing its interrupts.
  const open = state.tasks.filter(
    ({ name, result = null }) => result === null || state.next.includes(name),
  );
  const stops = open.flatMap(({ name, interrupts }) =>
    interrupts.map((interrupt): [string, Card] => {
      const { id, value = null } = interrupt;
      if (!id) throw new TypeError(`the interrupt of ${name} has no id, so it cannot be answered`);
      return [id, { ...cardFor(name, interrupt), checkpoint: { interrupt_id: id, value } }];
    }),
  );
  const id = state.checkpoint.checkpoint_id;
  if (stops.length || !state.next.length || !id) return stops;
  const nodes = state.next.join(",");
  const action = { tool: nodes, args: state.values };
  return [[id, { summary: `Run ${nodes}`, action, checkpoint: { checkpoint_id: id } }]];
}

function cardFor(node: string, { value = null, response_schema: schema }: Interrupt): Card {
  if (isRecord(value)) {
    // Python's ask() has worded its own card.
    if (isRecord(value.pausegate) && Object.keys(value).length === 1)
      return { step: node, ...(value.pausegate as Card) };
    if (value.type === "tool_approval")
      return review([value as unknown as Call], allowedBy(schema));
    if (isList(value.actionRequests) && isList(value.reviewConfigs)) {
      throw new TypeError("the target cannot answer LangChain.js's middleware; use interrupt()");
    }
    if (isList(value.action_requests) && isList(value.review_configs)) {
      const calls = value.action_requests as Call[];
      const rules = value.review_configs as { action_name: string; allowed_decisions: string[] }[];
      const rule = rules.find(({ action_name }) => action_name === calls[0]?.name);
      return review(calls, rule?.allowed_decisions ?? []);
    }
  }
  return {
    summary: summaryIn(value) ?? `Continue ${node}`,
    step: node,
    action: { tool: node, args: value },
  };
}

function review(given: Call[], allowed: string[]): Card {
  const calls = given.map(({ name, args }) => ({ name, args }));
  const tool = calls.map(({ name }) => name).join(",");
  const summary = `Call ${tool}`;
  if (calls.length > 1) return { summary, action: { tool, args: calls } };
  const args = calls[0]?.args;
  if (allowed.includes("respond") && !allowed.includes("approve") && !allowed.includes("edit")) {
    return { summary, step: tool, reason: "await_input", detail: stringify(args) };
  }
  return { summary, step: tool, action: { tool, args }, editable: allowed.includes("edit") };
}

function allowedBy(schema: unknown): string[] {
  type Schema = {
    discriminator?: { mapping?: object };
    properties?: { type?: { const?: string } };
  };
  const { discriminator, properties } = (schema ?? {}) as Schema;
  return [...Object.keys(discriminator?.mapping ?? {}), properties?.type?.const ?? ""];
}
