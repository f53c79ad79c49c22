/** The Vercel AI SDK, 6 and 7: each tool approval becomes a card, and the history is the checkpoint. */

import {
  asSchema,
  generateText,
  type ModelMessage,
  streamText,
  type TextStreamPart,
  type ToolApprovalResponse,
  type ToolSet,
} from "ai";

import { applyEdit, show, withDefaultsOf } from "../arguments.js";
import type { ApprovedCall } from "../call.js";
import { CannotResume, describe, EditRefused } from "../errors.js";
import { same } from "../json.js";
import { approvedArgs, isEdited, refusalText } from "../pause.js";
import type { CardRequest } from "../runner/question.js";
import { type Framework, type Leg, type TurnOptions, TurnRunner } from "../runner/turns.js";
import { load, refuseApprovals, resultOf, save, type Waiting, waitingIn } from "./history.js";
import {
  type AgentSettings,
  checkSource,
  CONTEXTS,
  type LoopAgent,
  prepare,
  type Prepared,
  type RunValues,
  type Settings,
  type Source,
} from "./settings.js";
import { watch } from "./tools.js";

export type { TurnCall, TurnResult } from "../runner/turns.js";
export type { AgentSettings, RunValues };

export interface AgentOptions extends TurnOptions<RunValues> {
  /** Whether a call runs with the approver's edit, where the route allows one. */
  editable?: boolean;
  /** Words a call's card. By default, "Call" and the tool's name. */
  summary?: (call: { toolName: string; input: unknown }) => string | undefined;
}

export interface AgentOutput {
  /** The text of the model's latest step. */
  text: string;
  /** The whole history, to which the next turn's message can be added. */
  messages: ModelMessage[];
  /** The result of the latest `generateText` or `streamText` here, for its usage and its output. */
  last: unknown;
}

type Input = string | ModelMessage[];
type Chunk = TextStreamPart<ToolSet>;
type Agent<Tools extends ToolSet> = AgentSettings<Tools> | LoopAgent<Tools>;

/** Calls `generateText`, or `streamText` for `stream`, until no tool call waits for an approval. */
export class GatedAgent<Tools extends ToolSet, Context = undefined> extends TurnRunner<
  Input,
  Context,
  AgentOutput,
  TextStreamPart<Tools>,
  RunValues
> {
  readonly #find: (context: unknown) => Source | Promise<Source>;
  readonly #options: AgentOptions;

  /** `agent` may be a function of the run's `context`. It is called again on each resume. */
  constructor(
    agent: Agent<Tools> | ((context: Context) => Agent<Tools> | Promise<Agent<Tools>>),
    options: AgentOptions,
  ) {
    super(options);
    const given = agent as Source | ((context: unknown) => Source);
    if (typeof given !== "function") checkSource(given);
    this.#find = typeof given === "function" ? given : () => given;
    this.#options = options;
  }

  protected framework(
    emit?: (chunk: TextStreamPart<Tools>) => void,
  ): Framework<Input, AgentOutput, RunValues> {
    return {
      name: "ai-sdk",
      keys: ["context", ...CONTEXTS],
      begin: async (input, turn) => {
        const messages =
          typeof input === "string" ? [{ role: "user" as const, content: input }] : input;
        if (!Array.isArray(messages))
          throw new TypeError("the input is a prompt or a list of messages");
        refuseApprovals(messages);
        const settings = await prepare(this.#find, turn, messages);
        return new ModelCall(settings, this.#options, emit).run(messages, [], turn.signal);
      },
      resume: async (saved, turn, calls) => {
        const messages = load<ModelMessage[]>(saved as string);
        const settings = await prepare(this.#find, turn, messages);
        return new ModelCall(settings, this.#options, emit).resume(messages, calls);
      },
      save: ({ text, messages }) => save({ text, messages }),
      load: (text) => load<AgentOutput>(text),
    };
  }
}

/** One call of `generateText` or `streamText`. */
class ModelCall {
  readonly #settings: Prepared;
  readonly #options: AgentOptions;
  readonly #emit: ((chunk: Chunk) => void) | undefined;
  /** By the id of its tool call. */
  readonly #approved = new Map<string, ApprovedCall>();
  /** The history before the latest step, in which every call that has run has its result. */
  #safePoint: ModelMessage[] | undefined;
  #hasToolStarted = false;

  constructor(settings: Prepared, options: AgentOptions, emit?: (chunk: Chunk) => void) {
    this.#settings = settings;
    this.#options = options;
    this.#emit = emit;
  }

  async resume(messages: ModelMessage[], calls: ApprovedCall[]): Promise<Leg<AgentOutput>> {
    const waiting = calls.length ? waitingIn(this.#settings.messages) : [];
    if (waiting.length !== calls.length) {
      throw new CannotResume("the saved run waits on other calls than those that were shown");
    }
    const content = await Promise.all(
      waiting.map((one, at) => this.#respond(one, calls[at] as ApprovedCall)),
    );
    const leg = await this.run(messages, content.length ? [{ role: "tool", content }] : []);
    if ("error" in leg && !this.#safePoint && !this.#hasToolStarted)
      throw new CannotResume(describe(leg.error), { cause: leg.error });

    // The provider makes these calls, so only their results tell of them.
    for (const [at, { call }] of waiting.entries()) {
      const result = "output" in leg ? resultOf(leg.output.messages, call.toolCallId) : undefined;
      if (!call.providerExecuted || !result || result.type === "execution-denied") continue;
      if (result.type.startsWith("error")) calls[at]?.threw("The provider reported an error.");
      else calls[at]?.returned();
    }
    return leg;
  }

  async #respond(
    { request, call }: Waiting,
    approved: ApprovedCall,
  ): Promise<ToolApprovalResponse> {
    const { providerExecuted } = call;
    const { pause } = approved;
    const type = "tool-approval-response" as const;
    const response = { type, approvalId: request.approvalId, providerExecuted };
    if (pause.status !== "approved")
      return { ...response, approved: false, reason: refusalText(pause) };
    // The AI SDK runs the input that the history has, if the tool's schema makes the same again.
    if (isEdited(pause)) {
      try {
        call.input = applyEdit(call.input, approvedArgs(pause));
        delete request.inputSchemaInput;
      } catch (error) {
        if (!(error instanceof EditRefused)) throw error;
        approved.skipped(describe(error));
        return { ...response, approved: false, reason: `Not run. ${error.message}` };
      }
    } else if ("inputSchemaInput" in request) {
      const schema = asSchema(this.#settings.tools?.[call.toolName]?.inputSchema);
      const again = await schema.validate?.(structuredClone(request.inputSchemaInput));
      if (again?.success && !same(show(again.value), show(call.input))) {
        request.inputSchemaInput = withDefaultsOf(call.input, request.inputSchemaInput);
      }
    }
    if (providerExecuted) approved.unseen();
    this.#approved.set(call.toolCallId, approved);
    return { ...response, approved: true };
  }

  /** Calls the model with the prepared messages and `answers`, and adds both to `history`. */
  async run(
    history: ModelMessage[],
    answers: ModelMessage[],
    abortSignal?: AbortSignal,
  ): Promise<Leg<AgentOutput>> {
    const own = this.#settings;
    const messages = [...own.messages, ...answers];
    const withNew = (added: ModelMessage[]) => [...history, ...answers, ...added];
    const prepareStep: Settings["prepareStep"] = (step) => {
      // In version 7, `messages` has the changes of earlier calls of prepareStep.
      this.#safePoint = withNew(step.responseMessages ?? step.messages.slice(messages.length));
      this.#hasToolStarted = false;
      this.#approved.clear(); // A later turn may use a call's id again.
      return own.prepareStep?.(step);
    };
    const tools = watch(own.tools ?? {}, (id) => {
      this.#hasToolStarted = true;
      return this.#approved.get(id);
    });
    // The history never leaves our keeping, and its signatures would forbid an edit.
    const unsigned = { experimental_toolApprovalSecret: undefined };
    const settings = { ...own, ...unsigned, tools, prepareStep, messages, abortSignal };
    try {
      const last = this.#emit ? await stream(settings, this.#emit) : await generateText(settings);
      const added = await (last.responseMessages ?? (await last.response).messages);
      const all = withNew(added);
      const requests = added.length ? waitingIn(all).map((one) => this.#request(one)) : [];
      const output = { text: await last.text, messages: all, last };
      return { output, requests, saved: requests.length ? save(all) : undefined };
    } catch (error) {
      const saved = this.#safePoint && save(this.#safePoint);
      // Going on from the safe point would start that tool again.
      return { error, saved, isModelError: !this.#hasToolStarted };
    }
  }

  #request({ call }: Waiting): CardRequest {
    const { toolName, input, providerExecuted } = call;
    if (!providerExecuted && !this.#settings.tools?.[toolName]?.execute) {
      throw new TypeError(`${toolName} needs an approval, but has no execute function to run`);
    }
    return {
      summary: this.#options.summary?.({ toolName, input }) ?? `Call ${toolName}`,
      step: toolName,
      action: { tool: toolName, args: show(input) },
      editable: this.#options.editable && !providerExecuted,
    };
  }
}

async function stream(settings: Parameters<typeof generateText>[0], emit: (chunk: Chunk) => void) {
  // Errors are thrown below, so the default of printing them is not wanted.
  const result = streamText({ onError() {}, ...settings });
  let failure: { error: unknown } | undefined;
  for await (const chunk of result.stream ?? result.fullStream) {
    emit(chunk);
    if (chunk.type === "error") failure ??= chunk;
    if (chunk.type === "abort") failure ??= { error: new Error("the model's stream was aborted") };
  }
  settings.abortSignal?.throwIfAborted();
  if (failure) throw failure.error;
  return result;
}
