/**
 * Each tool call is a scope of its own. LangGraph starts a whole node again when one of its calls
 * asks, so the calls that have ended are answered from the journal and do not run twice.
 */

import { type ToolCall, ToolMessage } from "@langchain/core/messages";
import { Command, isGraphBubbleUp, isGraphInterrupt } from "@langchain/langgraph";

import { withDefaultsOf, withShownDefaults } from "../arguments.js";
import { ArgumentsChanged } from "../errors.js";
import { isRecord, parse, stringify } from "../json.js";
import { approvedArgs, digest } from "../pause.js";
import { CallRefused, noteEnd, Scope } from "./scope.js";
import { notRun, parsedArgs, showState } from "./values.js";

function keyOf({ place }: Scope, { id: given, name, args }: ToolCall): string {
  const id = given ?? null;
  try {
    return `${place.id}#${digest(id, name, showState(args))}`;
  } catch {
    return `${place.id}#${digest(id, name)}`; // Its arguments are not data, and cannot be compared.
  }
}

/** The answer that the call gave before its node had to start again. */
export function earlierAnswer(owner: Scope, call: ToolCall): ToolMessage | undefined {
  const result = owner.leg.journal.entry.results[`${keyOf(owner, call)}-0`];
  const output = result && "output" in result ? result.output : undefined;
  return ToolMessage.isInstance(output) ? output : undefined;
}

export function runCall(
  owner: Scope,
  call: ToolCall,
  invoke: (scope: Scope, firstSubgraph: number) => Promise<unknown>,
): Promise<unknown> {
  const { leg } = owner;
  const { results } = leg.journal.entry;
  const key = keyOf(owner, call);
  const id = owner.numbered(key);
  // Also for a call that has ended, so that each later one gets what it got the first time.
  const approval = owner.approvalFor(call);
  const lent = approval?.pause ?? owner.lend(call.name, key, Boolean(call.id));
  const earlier = results[id];
  if (earlier && "output" in earlier) return Promise.resolve(revived(earlier.output));
  if (earlier && leg.oldErrors.delete(id)) return Promise.reject(new Error(earlier.error));

  const isCall = Boolean(call.id);
  const scope = new Scope(leg, { ...owner.place, id, name: call.name, isCall }, owner, lent);
  scope.making = { approval, call };
  // LangGraph numbers a node's subgraphs as they start, and calls do not start in a fixed order.
  const isFirst = isCall && call.id === owner.firstCall && id.endsWith("-0");
  const firstSubgraph = isFirst ? 0 : parseInt(digest(id).slice(0, 12), 16);

  async function attempt(): Promise<unknown> {
    try {
      const output = await invoke(scope, firstSubgraph);
      if ((isCall || approval || scope.hasActed) && !scope.isAsking) results[id] = { output };
      return output;
    } catch (error) {
      if (error instanceof CallRefused && isCall) {
        const output = notRun(call, error.message);
        results[id] = { output };
        return output;
      }
      if (isCall && error instanceof Error && !isGraphBubbleUp(error)) {
        results[id] = { error: error.message };
      }
      throw error;
    }
  }
  return owner.adopt(scope.run(attempt));
}

/** The arguments for the body of an approved call, which LangChain has parsed as `args`. */
function checked({ making, place }: Scope, name: string, args: unknown): unknown {
  const given: unknown = making?.call.args;
  const showsGiven = !parsedArgs(place.tools, name, given);
  try {
    return making?.approval?.check({ tool: name, args, given, showsGiven, show: showState });
  } catch (error) {
    throw error instanceof ArgumentsChanged && place.isCall
      ? new CallRefused(error.message)
      : error;
  }
}

/** The last point before a tool's body, where an approved call is checked and watched. */
export async function runBody(
  scope: Scope,
  name: string,
  parsed: unknown,
  body: (args: unknown) => unknown,
  signal: AbortSignal | undefined,
): Promise<unknown> {
  const approval = scope.making?.approval;
  if (!approval) return withSteadyDefaults(scope, parsed, body);
  const args = checked(scope, name, parsed);
  try {
    const output = await approval.run(() => scope.act(() => body(args)));
    const isGenerator = Object.prototype.toString.call(output) === "[object AsyncGenerator]";
    if (!isGenerator) return output;
    return approval.follow(output as AsyncIterable<unknown>, (work) => scope.act(work));
  } catch (error) {
    // On an abort, LangChain stops waiting for a body that goes on.
    if (signal?.aborted) approval.unseen();
    else noteEnd(approval, error);
    throw error;
  }
}

/** A tool that asks is parsed again when it starts again, and gets the defaults that it first had. */
async function withSteadyDefaults(
  { leg, place, making }: Scope,
  parsed: unknown,
  body: (args: unknown) => unknown,
): Promise<unknown> {
  const kept = (leg.journal.entry.parsed ??= {});
  const first = kept[place.id];
  const args = first
    ? withShownDefaults(parsed, making?.call.args, parse(first), showState)
    : parsed;
  try {
    return await body(args);
  } catch (error) {
    try {
      if (isGraphInterrupt(error)) kept[place.id] ??= stringify(showState(args));
    } catch {
      // Its arguments are not data, so no card shows them.
    }
    throw error;
  }
}

/** The same for a runnable that is used as a tool, which parses its arguments out of our sight. */
export function runWhole(
  scope: Scope,
  { name, args }: ToolCall,
  invoke: (args: unknown) => unknown,
): Promise<unknown> {
  const pause = scope.making?.approval?.pause;
  const given = pause ? withDefaultsOf(approvedArgs(pause), args) : args;
  const parsed = parsedArgs(scope.place.tools, name, given) ?? { value: given };
  return runBody(scope, name, parsed.value, () => invoke(given), undefined);
}

/** A checkpointer gives a `Command` back as plain data. */
function revived(output: unknown): unknown {
  return isRecord(output) && output.lg_name === "Command" ? new Command(output) : output;
}
