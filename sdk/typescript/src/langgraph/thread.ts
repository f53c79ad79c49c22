/** One thread of a graph: running it, looking at it and stopping it. */

import { ToolMessage } from "@langchain/core/messages";
import { mergeConfigs, type RunnableConfig } from "@langchain/core/runnables";
import { type BaseCheckpointSaver, END, type StateSnapshot } from "@langchain/langgraph";

import { CannotResume } from "../errors.js";
import { isList, isRecord } from "../json.js";
import type { Graph } from "./hooks.js";
import { Journal } from "./journal.js";
import type { Leg } from "./leg.js";
import { Scope, SCOPE_KEY } from "./scope.js";
import { isConversation, notRun, waitingCalls } from "./values.js";

export interface Streamable {
  stream(input: unknown, options: RunnableConfig): Promise<AsyncIterable<unknown>>;
}

export interface RootGraph extends Graph, Streamable {
  checkpointer: BaseCheckpointSaver;
  outputChannels: string | string[];
  getState(config: RunnableConfig): Promise<StateSnapshot>;
  updateState(config: RunnableConfig, values: null, asNode: string): Promise<RunnableConfig>;
  getSubgraphs(namespace: undefined, recurse: true): Iterable<[string, Graph]>;
}

export interface Standing {
  status: "finished" | "stopped" | "waiting" | "held";
  values: unknown;
}

/** LangGraph applies the writes of this task before those of any node. */
const NO_TASK = "00000000-0000-0000-0000-000000000000";
const DEEPEST_DEFERRAL = 20;

export class Thread {
  readonly id: string;
  readonly journal: Journal;
  readonly #graph: RootGraph;
  readonly #entrance: Streamable;
  readonly #config: RunnableConfig;

  /** `entrance` is the graph, or the agent around it, which fills in its middleware's state. */
  constructor(graph: RootGraph, entrance: Streamable, id: string) {
    this.id = id;
    this.journal = new Journal(graph.checkpointer, id);
    this.#graph = graph;
    this.#entrance = entrance;
    this.#config = { configurable: { thread_id: id } };
  }

  look(): Promise<StateSnapshot> {
    return this.#graph.getState(this.#config);
  }

  async requireCheckpoint(): Promise<StateSnapshot> {
    const state = await this.look();
    if (state.createdAt) return state;
    throw new CannotResume(
      `the checkpoint of the thread "${this.id}" is missing, so nothing ran; check its id, ` +
        "and that the checkpointer keeps threads past the approval's deadline",
    );
  }

  /** Where the thread stands in `state`, by the journal as it was last read or written here. */
  standing(state: StateSnapshot): Standing {
    const { stopped, question } = this.journal.entry;
    const values = this.#output(state);
    if (state.tasks.length) return { status: question ? "waiting" : "held", values };
    return { status: stopped ? "stopped" : "finished", values };
  }

  async latestStanding(): Promise<Standing> {
    const state = await this.look();
    await this.journal.load();
    return this.standing(state);
  }

  /** The state, narrowed to the graph's output schema. */
  #output({ values }: { values: unknown }): unknown {
    const keys = this.#graph.outputChannels;
    if (!isList(keys) || !isRecord(values)) return values;
    return Object.fromEntries(Object.entries(values).filter(([key]) => keys.includes(key)));
  }

  async run(leg: Leg, input: unknown, config: RunnableConfig, emit?: (chunk: unknown) => void) {
    const root = new Scope(leg, { id: "", name: "", within: [], tools: new Map() });
    const configurable = { ...config.configurable, thread_id: this.id, [SCOPE_KEY]: () => root };
    const handleLLMError = (error: unknown) => void leg.modelErrors.add(error);
    const listener = { name: "pausegate", awaitHandlers: true, handleLLMError };
    const { callbacks } = mergeConfigs({ callbacks: config.callbacks }, { callbacks: [listener] });
    const options = { ...config, configurable, callbacks };
    for await (const chunk of await this.#entrance.stream(input, options)) {
      emit?.(chunk);
    }
  }

  /** Drops every waiting node unrun, and answers the tool calls that are left with `why`. */
  async stop(why: string): Promise<void> {
    let state = await this.look();
    // Ending a step wakes the nodes after those that had finished, which must not run either.
    for (let depth = 0; state.tasks.length; depth++) {
      if (depth === DEEPEST_DEFERRAL) throw new CannotResume(`"${this.id}" cannot be stopped`);
      await this.#graph.updateState(this.#config, null, END);
      state = await this.look();
    }
    const writes = this.#missingAnswers(state.values, why);
    if (!writes.length) return;
    await this.#graph.checkpointer.putWrites(state.config, writes, NO_TASK);
    await this.#graph.updateState(this.#config, null, END);
  }

  /** Models refuse a history in which a tool call has no answer. */
  #missingAnswers(values: unknown, why: string): [string, unknown][] {
    const ran = Object.values(this.journal.entry.results)
      .map((result) => ("output" in result ? result.output : undefined))
      .filter((output) => ToolMessage.isInstance(output));
    const parts = isRecord(values) ? Object.entries(values) : [["__root__", values] as const];
    return parts.flatMap(([key, messages]): [string, unknown][] => {
      if (!isConversation(messages)) return [];
      const answers = waitingCalls(messages)
        .filter(({ id }) => id)
        .map(
          (call) => ran.find(({ tool_call_id }) => tool_call_id === call.id) ?? notRun(call, why),
        );
      const isReplaced = this.#graph.channels[key]?.lc_graph_name === "LastValue";
      return answers.length ? [[key, isReplaced ? [...messages, ...answers] : answers]] : [];
    });
  }
}
