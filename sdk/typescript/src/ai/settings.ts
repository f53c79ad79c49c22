/** What a model is called with: plain settings, a function of the context, or a `ToolLoopAgent`. */

import type { generateText, ModelMessage, ToolSet } from "ai";

import { isRecord } from "../json.js";
import type { Turn } from "../runner/turns.js";
import { checkApprovals } from "./approvals.js";

/** What you would pass to `generateText`, apart from the prompt. */
export type AgentSettings<Tools extends ToolSet> = Omit<
  Parameters<typeof generateText<Tools>>[0],
  "prompt" | "messages" | "abortSignal"
>;

/** A `ToolLoopAgent`. The run's context is its call options. */
export interface LoopAgent<Tools extends ToolSet> {
  readonly tools: Tools;
  generate(options: never): unknown;
}

/** What `forRun` may give. All but `context` are settings of the AI SDK. */
export interface RunValues {
  /** Goes over the run's own context. It is never stored. */
  context?: unknown;
  runtimeContext?: unknown;
  toolsContext?: unknown;
  experimental_context?: unknown;
}

export const CONTEXTS = ["runtimeContext", "toolsContext", "experimental_context"] as const;

export type Settings = AgentSettings<ToolSet>;
export type Source = Settings | LoopAgent<ToolSet>;
export type Prepared = Settings & { messages: ModelMessage[] };

/** A `ToolLoopAgent` has no public way to be called with other tools, which ours must be. */
interface LoopInternals {
  settings: Settings;
  prepareCall(call: { messages: ModelMessage[]; options: unknown }): Promise<Partial<Prepared>>;
}

/** Refuses what cannot be gated, and gives an agent's insides. */
export function checkSource(source: Source): LoopInternals | undefined {
  if (!source || !("generate" in source)) {
    if (!source?.model) throw new TypeError("pass a ToolLoopAgent, or what generateText takes");
    checkApprovals(source);
    return undefined;
  }
  const agent = source as Partial<LoopInternals>;
  if (!agent.settings?.model || typeof agent.prepareCall !== "function") {
    throw new TypeError("this agent is not a ToolLoopAgent that we know; pass its settings");
  }
  checkApprovals({ ...agent.settings, ...(!agent.settings.tools && { toolApproval: undefined }) });
  return agent as LoopInternals;
}

/** The settings for one call with `messages`, once they are known to be those of this run. */
export async function prepare(
  find: (context: unknown) => Source | Promise<Source>,
  turn: Turn<RunValues>,
  messages: ModelMessage[],
): Promise<Prepared> {
  const [own, given] = [turn.context, turn.values.context];
  const context = isRecord(own) && isRecord(given) ? { ...own, ...given } : (given ?? own);
  const source = await find(context);
  const agent = checkSource(source);
  const prepared = await agent?.prepareCall({ messages, options: context });
  const settings = { ...(agent ? { ...callbacksOf(agent), ...prepared } : source) } as Prepared;
  checkApprovals(settings);
  const contexts = Object.fromEntries(
    CONTEXTS.map((key) => [key, turn.values[key] ?? (settings as RunValues)[key]]),
  );
  turn.verify({ context: given, ...contexts });
  return { ...settings, ...contexts, messages: prepared?.messages ?? messages };
}

/** The agent adds these itself, after it has prepared a call. */
function callbacksOf({ settings }: LoopInternals): object {
  const callbacks = Object.entries(settings).filter(([key]) =>
    /^(experimental_)?on[A-Z]/.test(key),
  );
  return Object.fromEntries(callbacks);
}
