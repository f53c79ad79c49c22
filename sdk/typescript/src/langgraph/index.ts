/** LangGraph.js: every place where a graph stops becomes a request for a person. */

import type { StreamMode } from "@langchain/langgraph";
import { Pregel } from "@langchain/langgraph/pregel";

import type { Cards } from "../runner/cards.js";
import { type RunCall, Runner, type RunnerOptions } from "../runner/runner.js";
import { breakpoints, installHooks, NO_INTERRUPT_AFTER } from "./hooks.js";
import type { Layout } from "./layout.js";
import { type GraphResult, GraphSession } from "./session.js";
import { type Config, refuseReserved, type RunValues, type Settings } from "./settings.js";
import { type RootGraph, type Streamable, Thread } from "./thread.js";

export { ask, type AskOptions } from "./interrupts.js";
export type { Answer, Gate, InterruptKind, Reply } from "./layout.js";
export type { GraphResult, RunValues };

export interface GraphOptions extends RunnerOptions<RunValues>, Layout {
  /** The node that takes over when a request that stops the thread is escalated. */
  supervisor?: string;
  /** Goes to the graph on every resume. It is never stored, and a worker must have the same. */
  config?: Config;
}

/** `configurable` and `context` must be JSON. They are stored, and every resume gets them. */
export interface GraphCall extends RunCall, Settings {
  threadId: string;
}

export interface GraphStreaming {
  streamMode?: StreamMode | StreamMode[];
  subgraphs?: boolean;
}

interface Invokable {
  invoke(input: never, options?: never): Promise<unknown>;
}

type Values<G extends Invokable> = Awaited<ReturnType<G["invoke"]>>;

/** Runs a compiled graph, an `entrypoint` or an agent from `createAgent`. */
export class GatedGraph<G extends Invokable> extends Runner<
  Parameters<G["invoke"]>[0],
  GraphCall,
  GraphResult<Values<G>>,
  unknown,
  RunValues,
  GraphStreaming
> {
  readonly #entrance: Streamable;
  readonly #graph: RootGraph;
  readonly #options: GraphOptions;

  constructor(graph: G, options: GraphOptions) {
    super(options);
    const compiled = graph instanceof Pregel ? graph : (graph as { graph?: unknown })?.graph;
    if (!(compiled instanceof Pregel)) {
      throw new TypeError("pass a compiled graph or an agent, from the same copy of LangGraph");
    }
    this.#entrance = graph as unknown as Streamable;
    this.#graph = compiled as unknown as RootGraph;
    this.#options = options;
    check(this.#graph, options);
    installHooks();
  }

  protected idOf(call: GraphCall): string {
    return call?.threadId;
  }

  protected session(
    cards: Cards<RunValues>,
    call?: GraphCall & GraphStreaming,
    emit?: (chunk: unknown) => void,
  ) {
    const { streamMode, subgraphs, signal, replace } = call ?? {};
    const [bound, given] = [this.#graph.config as Settings | undefined, this.#options.config];
    const config = {
      ...given,
      ...(emit && { streamMode, subgraphs }),
      configurable: { ...bound?.configurable, ...given?.configurable },
      context: given?.context ?? bound?.context,
    };
    const thread = new Thread(this.#graph, this.#entrance, cards.runId);
    const options = { ...this.#options, config, own: call, signal, replace, emit };
    return new GraphSession<Values<G>>(cards, thread, options);
  }
}

/** The node that a key of `gates` names, unless it is in a subgraph that is called at run time. */
function gatedNode(graph: RootGraph, key: string, config: GraphOptions["config"]) {
  const owners = [
    { path: "", owner: graph, gated: breakpoints(graph, "Before", config) },
    ...[...graph.getSubgraphs(undefined, true)].map(([path, owner]) => ({
      path: `${path.replaceAll("|", "/")}/`,
      owner,
      gated: breakpoints(owner, "Before"),
    })),
  ];
  const named = owners.flatMap(({ path, owner, gated }) =>
    Object.entries(owner.nodes)
      .filter(([name]) => key === name || key === path + name)
      .map(([name, node]) => ({ node, isGated: gated === "*" || gated?.includes(name) })),
  );
  const found = named.find(({ isGated }) => isGated);
  if (found) return found.node;
  if (named.length) throw new TypeError(`gates names "${key}"; add that node to interruptBefore`);

  const around = key.slice(0, key.lastIndexOf("/") + 1);
  const isUnseen = !owners.some(({ path }) => path === around);
  if (isUnseen && Object.hasOwn(graph.nodes, key.split("/")[0] ?? "")) return undefined;
  throw new TypeError(
    `gates names "${key}", which is no node; for a subgraph that a node calls, write "caller/${key}"`,
  );
}

function check(graph: RootGraph, options: GraphOptions): void {
  const { gates = {}, supervisor, config = {} } = options;
  if (typeof graph.checkpointer !== "object") {
    throw new TypeError("give the graph a checkpointer: builder.compile({ checkpointer })");
  }
  if ("target" in options) throw new TypeError("a graph resumes in run() or work(), not by target");
  refuseReserved(config);
  for (const [name, kind] of Object.entries(options.interrupts ?? {})) {
    if (!kind?.edit === !kind?.question) {
      throw new TypeError(
        `interrupts.${name} must be { edit: true or a key }, or { question: true }`,
      );
    }
  }
  if (!Array.isArray(options.restartable ?? []))
    throw new TypeError("restartable is a list of names");
  const subgraphs = [...graph.getSubgraphs(undefined, true)].map(([, inner]) => inner);
  const hasAfter = subgraphs.some((inner) => breakpoints(inner, "After")?.length);
  if (hasAfter || breakpoints(graph, "After", config)?.length)
    throw new TypeError(NO_INTERRUPT_AFTER);

  const gated = breakpoints(graph, "Before", config) ?? [];
  const stray = gated === "*" ? undefined : gated.find((name) => !Object.hasOwn(graph.nodes, name));
  if (stray !== undefined)
    throw new TypeError(`interruptBefore names "${stray}", which is no node`);
  for (const [name, { editable, args, tool }] of Object.entries(gates)) {
    const node = gatedNode(graph, name, config);
    if (args !== undefined && !Array.isArray(args)) {
      throw new TypeError(`the args of the gate "${name}" must be a list of state keys`);
    }
    if (node?.bound.runTool && (args || tool)) {
      throw new TypeError(
        `"${name}" is a ToolNode, whose cards show each call; leave out args and tool`,
      );
    }
    if (editable && !args && !node?.bound.runTool) {
      throw new TypeError(`the gate "${name}" needs args: the state keys that may be edited`);
    }
  }
  if (supervisor !== undefined && !Object.hasOwn(graph.nodes, supervisor)) {
    throw new TypeError(`the graph has no node "${supervisor}" to be its supervisor`);
  }
}
