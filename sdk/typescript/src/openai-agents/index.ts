/** The OpenAI Agents SDK: each call of a tool with `needsApproval` becomes a card. */

import {
  type AgentInputItem,
  type NonStreamRunOptions,
  Runner,
  type RunStreamEvent,
  type RunToolApprovalItem,
  type Session,
} from "@openai/agents";

import type { ApprovedCall } from "../call.js";
import { CannotResume } from "../errors.js";
import { isRecord, same } from "../json.js";
import { refusalText } from "../pause.js";
import type { CardRequest } from "../runner/question.js";
import {
  type Framework,
  type Leg,
  type Turn,
  type TurnOptions,
  TurnRunner,
} from "../runner/turns.js";
import { actionOf, idOf } from "./calls.js";
import { type AnyAgent, contextOf, load, save, type Saved, type State } from "./state.js";
import { watch, type Watched } from "./watch.js";

export type { TurnCall, TurnResult } from "../runner/turns.js";

/** What `forRun` may give. */
export interface RunValues {
  /** Goes over the `GatedAgent`'s context. It is never stored. */
  context?: object;
  session?: Session;
}

export interface AgentOptions extends TurnOptions<RunValues> {
  /** Goes to the tools of every run. It is never stored, which suits credentials. */
  context?: object;
  runner?: Runner;
  /** Such as `maxTurns`. They are passed again on each resume. */
  runOptions?: Omit<NonStreamRunOptions<unknown, AnyAgent>, "context" | "signal" | "stream">;
  /** Words a call's card. By default, "Call" and the tool's name. */
  summary?: (call: { toolName: string; input: unknown }) => string | undefined;
}

export interface AgentOutput {
  /** `undefined` while the run waits. */
  finalOutput: unknown;
  /** The whole history, to which the next turn's message can be added. */
  history: AgentInputItem[];
  lastAgent: AnyAgent | undefined;
}

type Input = string | AgentInputItem[];
type Emit = ((event: RunStreamEvent) => void) | undefined;

/** What one leg runs with. */
interface Setting {
  /** The part of the context that is never stored. */
  shared: unknown;
  session: Session | undefined;
  signal?: AbortSignal;
}

/** Runs an agent. A call that is refused is not run; the model is told why, and carries on. */
export class GatedAgent extends TurnRunner<Input, object, AgentOutput, RunStreamEvent, RunValues> {
  readonly #agent: AnyAgent;
  readonly #options: AgentOptions;
  readonly #runner: Runner;

  constructor(agent: AnyAgent, options: AgentOptions) {
    super(options);
    this.#agent = agent;
    this.#options = options;
    this.#runner = options.runner ?? new Runner();
  }

  protected framework(emit: Emit): Framework<Input, AgentOutput, RunValues> {
    return {
      name: "openai-agents-js",
      keys: ["context", "session"],
      begin: async (input, turn) => {
        if (typeof input !== "string" && !Array.isArray(input)) {
          throw new TypeError("a saved state could skip the gates; pass a prompt or a history");
        }
        const [setting, own] = [await this.#setting(turn), turn.context];
        if (setting.session) await answerDroppedCalls(setting.session);
        return this.#run(input, { ...setting, context: contextOf(setting.shared, own), own }, emit);
      },
      resume: async (saved, turn, calls) =>
        this.#resume(saved as Saved, await this.#setting(turn), calls, emit),
      save: ({ finalOutput, history }) => JSON.stringify({ finalOutput, history }),
      load: (text) => JSON.parse(text) as AgentOutput,
    };
  }

  async #setting(turn: Turn<RunValues>): Promise<Setting> {
    const { context: fixed, runOptions } = this.#options;
    const { context: given, session = runOptions?.session } = turn.values;
    const shared = isRecord(fixed) && isRecord(given) ? { ...fixed, ...given } : (given ?? fixed);
    const conversationId = runOptions?.conversationId;
    turn.verify({ context: shared, session: await session?.getSessionId(), conversationId });
    return { shared, session, signal: turn.signal };
  }

  async #resume(
    saved: Saved,
    setting: Setting,
    calls: ApprovedCall[],
    emit: Emit,
  ): Promise<Leg<AgentOutput>> {
    const { state, context, own } = await load(this.#agent, saved, setting.shared);
    const items = state.getInterruptions();
    if (items.length !== calls.length) {
      throw new CannotResume("the saved run waits on other calls than those that were shown");
    }
    const watched = items.map((item, at): Watched => ({ item, call: calls[at] as ApprovedCall }));
    for (const { item, call } of watched) {
      const { pause } = call;
      const { tool, args } = actionOf(item);
      if (pause.status !== "approved") {
        state.reject(item, { message: refusalText(pause) });
        continue;
      }
      // A function's arguments are compared at its body, where its defaults are settled.
      const isFunction = item.rawItem.type === "function_call";
      if (tool !== pause.action?.tool || !(isFunction || same(args, pause.action.args))) {
        throw new CannotResume("the saved run waits on other calls than those that were shown");
      }
      state.approve(item);
      if (item.rawItem.type === "hosted_tool_call") call.unseen();
    }

    const leg = await watch(watched, () => this.#run(state, { ...setting, context, own }, emit));
    if (!("error" in leg)) {
      for (const one of watched) noteHostedResult(one, leg.output.history);
      return leg;
    }
    // While the state is still at its interruption, going on from it would run the tools again.
    const mayGoOn = state.toJSON().currentStep?.type !== "next_step_interruption";
    const kind = leg.error instanceof Error ? leg.error.constructor.name : "";
    if (!mayGoOn || /Tripwire|MaxTurns/.test(kind)) return leg;
    try {
      const rescued = save(state, context, setting.shared, own);
      return { ...leg, saved: rescued, isModelError: !/Tool|Guardrail|UserError/.test(kind) };
    } catch {
      return leg; // The error that the run ended with is the one to report.
    }
  }

  async #run(
    input: Input | State,
    { context, own, shared, session, signal }: Setting & { context: unknown; own: unknown },
    emit: Emit,
  ): Promise<Leg<AgentOutput>> {
    const options = { ...this.#options.runOptions, context, session, signal };
    try {
      let result;
      if (emit) {
        result = await this.#runner.run(this.#agent, input, { ...options, stream: true });
        for await (const event of result) emit(event);
        await result.completed;
        signal?.throwIfAborted();
      } else {
        result = await this.#runner.run(this.#agent, input, options);
      }
      const { history, lastAgent, interruptions } = result;
      const state = result.state as State;
      const requests = this.#requests(interruptions);
      const finalOutput: unknown = requests.length ? undefined : result.finalOutput;
      const saved = requests.length ? save(state, context, shared, own) : undefined;
      return { output: { finalOutput, history, lastAgent }, requests, saved };
    } catch (error) {
      return { error };
    }
  }

  #requests(items: RunToolApprovalItem[]): CardRequest[] {
    return items.map((item) => {
      const id = idOf(item.rawItem);
      if (
        items.some((one) => one !== item && one.agent === item.agent && idOf(one.rawItem) === id)
      ) {
        // The SDK keeps approvals by id, so one call's approval could run the other.
        throw new CannotResume(`the id "${id}" does not name exactly one tool call`);
      }
      const action = actionOf(item);
      const { tool: toolName, args: input } = action;
      const summary = this.#options.summary?.({ toolName, input }) ?? `Call ${toolName}`;
      const isInner = item.agent !== this.#agent;
      const detail = isInner ? `Asked by the agent ${item.agent.name}.` : undefined;
      return { summary, detail, step: toolName, action };
    });
  }
}

/** The provider makes a hosted call, so only its result tells of it. */
function noteHostedResult({ item, call }: Watched, history: AgentInputItem[]): void {
  if (item.rawItem.type !== "hosted_tool_call") return;
  const id = (item.rawItem.providerData?.id as string | undefined) ?? item.rawItem.id;
  const result = history.find(
    ({ type, providerData }) =>
      type === "hosted_tool_call" &&
      providerData?.type === "mcp_call" &&
      providerData.approval_request_id === id,
  )?.providerData;
  if (result?.error) call.threw(result.error);
  else if (result) call.returned();
}

/** A turn that was dropped leaves its calls in the session, and models refuse one with no result. */
async function answerDroppedCalls(session: Session): Promise<void> {
  const items = await session.getItems();
  const latest = items.slice(
    items.findLastIndex((one) => "role" in one && one.role === "user") + 1,
  );
  const results = latest.filter((one) => one.type === "function_call_result");
  const answers = latest
    .filter((one) => one.type === "function_call")
    .filter(({ callId }) => !results.some((result) => result.callId === callId))
    .map(({ callId, name }) => ({
      type: "function_call_result" as const,
      status: "completed" as const,
      callId,
      name,
      output: "No result. New input came before this call had one.",
    }));
  if (answers.length) await session.addItems(answers);
}
