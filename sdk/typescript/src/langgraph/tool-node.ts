/** A `ToolNode`. If it is gated, each call has a card, and the model hears of a refusal. */

import type { ToolCall, ToolMessage } from "@langchain/core/messages";
import type { RunnableConfig } from "@langchain/core/runnables";
import { isCommand, isGraphBubbleUp } from "@langchain/langgraph";

import { describe, EditRefused } from "../errors.js";
import { isList, isRecord } from "../json.js";
import { refusalText } from "../pause.js";
import type { Pause } from "../types.js";
import { callCard, decisionsOn, type Node, summaryOf } from "./breakpoints.js";
import type { Card, Reviewed } from "./journal.js";
import type { Gate } from "./layout.js";
import { callDigest } from "./reviews.js";
import type { Scope } from "./scope.js";
import { earlierAnswer } from "./tool-calls.js";
import { approvedCallArgs, latestCalls, notRun, waitingCalls, withCalls } from "./values.js";

export async function runTools(
  scope: Scope,
  node: Node,
  gate: Gate,
  input: unknown,
  config: RunnableConfig,
): Promise<unknown> {
  const { journal, pauses, adopted } = scope.leg;
  const calls = waitingCalls(input);
  scope.firstCall = calls[0]?.id;
  scope.runsTools = true;
  // A `Send` may have only its one call, and the others of the turn are then in the state.
  const read = config.configurable?.__pregel_read as (keys: string[]) => unknown;
  const hasReviews = journal.entry.reviewed.length > 0 && "messages" in node.channels;
  const turn = [...calls, ...(hasReviews ? latestCalls(read(["messages"])) : [])];
  const reviews = new Map(calls.map((call) => [call, takeReview(scope, call, turn)]));
  const gated = calls.filter((call) => node.isGated || reviews.get(call)?.spent);
  if (gated.some(({ id }) => !id || calls.filter((other) => other.id === id).length > 1)) {
    throw scope.leg.refuse("each call of a gated ToolNode needs an id of its own");
  }
  const open = gated.filter((call) => !earlierAnswer(scope, call));
  const decisions = decisionsOn(
    scope,
    open.map((call) => cardFor(scope, gate, call, input)),
  );

  const toRun: ToolCall[] = [];
  const answers: ToolMessage[] = [];
  for (const call of calls) {
    const decision = decisions[open.indexOf(call)];
    const earlier = gated.includes(call) ? earlierAnswer(scope, call) : undefined;
    const outcome = decision ? asDecided(scope, call, decision) : call;
    if (earlier || typeof outcome === "string") {
      answers.push(earlier ?? notRun(call, outcome as string));
      continue;
    }
    toRun.push(outcome);
    const approval = decision ?? pauses.get(reviews.get(call)?.pauseId ?? "");
    if (approval) scope.expect(call.id, approval);
  }

  const used = [...reviews.values()].filter((review) => review !== undefined);
  try {
    let output: unknown;
    if (calls.every((call, at) => call === toRun[at])) output = await node.invoke(input, config);
    else if (toRun.length) output = await node.invoke(withCalls(input, toRun), config);
    journal.entry.reviewed = journal.entry.reviewed.filter((review) => !used.includes(review));
    return answers.length ? withAnswers(input, output, answers) : output;
  } catch (error) {
    for (const review of isGraphBubbleUp(error) ? [] : used) {
      review.spent = true;
      adopted.delete(review.pauseId);
    }
    throw error;
  }
}

function cardFor(scope: Scope, gate: Gate, call: ToolCall, input: unknown): Card {
  const { request, given } = callCard(scope, call, false);
  const summary = summaryOf(gate, input) ?? request.summary;
  return {
    request: { ...request, summary, editable: gate.editable },
    vital: false,
    callId: call.id,
    given,
  };
}

/** A `ToolNode` answers in the shape of its input, or with a list if a tool gave a `Command`. */
function withAnswers(input: unknown, output: unknown, answers: ToolMessage[]): unknown {
  const shaped = (messages: unknown[]) => (isList(input) ? messages : { messages });
  if (isList(output) && output.some(isCommand)) return [...output, shaped(answers)];
  const own = isRecord(output) ? output.messages : output;
  return shaped([...(isList(own) ? own : []), ...answers]);
}

/**
 * The approval that the middleware's review gave this call in an earlier node. A later hook may have
 * changed the call, which must then meet its approval, and not pass as one that needed none.
 */
function takeReview(
  scope: Scope,
  { id, name, args }: ToolCall,
  turn: ToolCall[],
): Reviewed | undefined {
  const { journal, adopted, pauses } = scope.leg;
  const open = journal.entry.reviewed.filter(
    ({ pauseId, graph = scope.graph }) => !adopted.has(pauseId) && graph === scope.graph,
  );
  const strays = open.filter(({ callId }) => !turn.some((call) => call.id === callId));
  const review =
    open.findLast(({ callId }) => callId !== undefined && callId === id) ??
    strays.find(({ call }) => call === callDigest(name, args)) ??
    strays.find(({ pauseId, callId }) => callId && pauses.get(pauseId)?.action?.tool === name);
  if (review) adopted.add(review.pauseId);
  return review;
}

/** The call to make, or what to tell the model instead. */
function asDecided(scope: Scope, call: ToolCall, pause: Pause): ToolCall | string {
  if (!pause.proceed) return refusalText(pause);
  try {
    const args = approvedCallArgs(scope.place.tools, call.name, call.args, pause);
    return args === call.args ? call : { ...call, args: args as ToolCall["args"] };
  } catch (error) {
    if (!(error instanceof EditRefused)) throw error;
    scope.leg.callFor(pause).skipped(describe(error));
    return `Not run. ${error.message}`;
  }
}
