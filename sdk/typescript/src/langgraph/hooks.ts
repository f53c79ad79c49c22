/**
 * Everything that reaches into LangGraph's and LangChain's internals.
 *
 * A node can call a subgraph or a tool that is known only at run time, so two methods are wrapped
 * on their prototypes. Both do nothing unless the config comes from a `GatedGraph`. `selftest.ts`
 * tries each hook before the first run.
 */

import type { ToolCall } from "@langchain/core/messages";
import type { Runnable, RunnableConfig } from "@langchain/core/runnables";
import { AsyncLocalStorageProviderSingleton as ambient } from "@langchain/core/singletons";
import { StructuredTool } from "@langchain/core/tools";
import { getConfig, isGraphBubbleUp, START } from "@langchain/langgraph";
import { Pregel } from "@langchain/langgraph/pregel";

import { PausegateError } from "../errors.js";
import { isRecord } from "../json.js";
import type { Pause } from "../types.js";
import { type Node, runGated } from "./breakpoints.js";
import { answerTo, keepAnswersOut } from "./interrupts.js";
import { argumentsOfCaller } from "./peek.js";
import { Scope, SCOPE_KEY, scopeIn } from "./scope.js";
import { runBody, runCall, runWhole } from "./tool-calls.js";
import { runTools } from "./tool-node.js";
import type { Tools } from "./values.js";

type Names = "*" | string[] | undefined;
type Options = RunnableConfig & { interruptBefore?: Names; interruptAfter?: Names };
type Invoke = (input: unknown, config: RunnableConfig) => Promise<unknown>;
type Work = (...args: unknown[]) => unknown;

interface GraphNode {
  bound: Runnable & { runTool?: unknown; tools?: { name: string; schema?: object }[] };
  getNode(this: GraphNode): Runnable | undefined;
}

export interface Graph extends Options {
  name?: string;
  config?: Options;
  nodes: Record<string, GraphNode>;
  channels: Node["channels"];
  checkpointer?: unknown;
  _streamIterator(this: Graph, input: unknown, options?: Options): AsyncGenerator<unknown>;
}

interface Tool {
  name: string;
  invoke: Invoke;
  _call?: (args: unknown, manager: unknown, config?: RunnableConfig) => unknown;
}

let isInstalled = false;

export function installHooks(): void {
  if (isInstalled) return;
  const graphs = Pregel.prototype as unknown as Graph;
  const stream = Reflect.get(graphs, "_streamIterator");
  if (!Object.hasOwn(graphs, "_streamIterator")) throw unsupported("Pregel has no _streamIterator");
  isInstalled = true;

  graphs._streamIterator = function (input, options) {
    const owner = scopeIn(options);
    if (!owner) return stream.call(this, input, options);
    // With "sync", a crash repeats one step at most.
    const forced = { interruptBefore: [], durability: "sync", checkpointDuring: undefined };
    return stream.call(supervised(this, owner, options), input, { ...options, ...forced });
  };

  hookInvoke(StructuredTool.prototype as unknown as Tool);
}

export function unsupported(why: string, cause?: unknown): PausegateError {
  const advice = "use @langchain/langgraph 1.7.5 with @langchain/core 1.5.1, or a newer pausegate";
  return new PausegateError(`this LangGraph cannot be gated safely: ${why}; ${advice}`, { cause });
}

const hooked = new WeakSet<object>();

/** Gives each call of `holder`, or of the tools that inherit from it, a scope of its own. */
function hookInvoke(holder: Tool): void {
  const invoke = holder.invoke;
  holder.invoke = function (this: Tool, input, given?: RunnableConfig) {
    const configurable = { ...getConfig()?.configurable, ...given?.configurable };
    const owner = scopeIn({ configurable });
    if (!owner) return invoke.call(this, input, given as RunnableConfig);
    const isCall = isRecord(input) && input.type === "tool_call";
    const call = (isCall ? input : { name: this.name, args: input }) as unknown as ToolCall;
    return runCall(owner, { ...call, name: this.name }, async (scope, subgraphs) => {
      const config = within(scope, { ...given, configurable }, subgraphs);
      // A tool that is written as a class does not set the config that interrupt() reads.
      const run = (sent: unknown): Promise<unknown> =>
        ambient.runWithConfig({ ...getConfig(), ...config }, () => invoke.call(this, sent, config));
      hookBody(this);
      const output = await (scope.making?.approval && !this._call
        ? runWhole(scope, call, (args) => run(isCall ? { ...call, args } : args))
        : run(input));
      keepAnswersOut(scope, output);
      return output;
    });
  };
}

/** `_call` gets the arguments after every middleware, callback and schema has had its turn. */
function hookBody(tool: Tool): void {
  const body = tool._call;
  if (!body || hooked.has(body)) return;
  tool._call = function (this: Tool, parsed, manager, config) {
    const scope = scopeIn(config);
    const run = (args: unknown) => body.call(this, args, manager, config);
    // A tool may also be reached by its older `call` method, in the scope of its caller.
    const isOwn = scope?.making?.call.name === this.name;
    return isOwn ? runBody(scope, this.name, parsed, run, config?.signal) : run(parsed);
  };
  hooked.add(tool._call);
}

export function breakpoints(graph: Graph, side: "Before" | "After", options?: Options): Names {
  const key = `interrupt${side}` as const;
  return options?.[key] ?? graph.config?.[key] ?? graph[key];
}

export const NO_INTERRUPT_AFTER =
  "interruptAfter gates nothing; name the next node in interruptBefore";

function overlay<T extends object>(base: T, changes: object): T {
  return Object.assign(Object.create(base) as T, changes);
}

/** The graph with each node in a scope of its own, and with our gates in place of its breakpoints. */
function supervised(graph: Graph, owner: Scope, options: Options | undefined): Graph {
  const { leg, place, parent } = owner;
  const gated = breakpoints(graph, "Before", options) ?? [];
  if (breakpoints(graph, "After", options)?.length) throw leg.refuse(NO_INTERRUPT_AFTER);
  if (gated.length && graph.checkpointer === false) {
    throw leg.refuse("a subgraph with checkpointer: false cannot wait at a breakpoint");
  }
  const all = Object.values(graph.nodes).flatMap(({ bound }) => (bound.runTool ? bound.tools : []));
  const tools: Tools = new Map(all.map((tool) => [tool?.name ?? "", tool?.schema]));
  for (const tool of all) {
    if (!tool || tool instanceof StructuredTool || hooked.has(tool)) continue;
    hooked.add(tool);
    hookInvoke(tool as Tool);
  }
  const isEntrypoint = !(START in graph.nodes);
  const names = parent ? [...place.within, place.name, graph.name ?? "LangGraph"] : [];
  const around = [...new Set(names)].filter((name) => name !== "LangGraph");
  const gates = new Map(Object.entries(leg.layout.gates ?? {}));
  const running = new Set<Promise<unknown>>();

  function supervise(name: string, original: GraphNode): GraphNode {
    const { bound } = original;
    const node: Node = {
      isGated: gated === "*" || gated.includes(name),
      runsTools: Boolean(bound.runTool),
      channels: graph.channels,
      invoke: (input, config) => bound.invoke(input, config),
    };
    const run = node.runsTools ? runTools : runGated;
    const gate: Invoke = (input, config) => {
      const given = gates.get(pathOf(config)) ?? gates.get(name) ?? {};
      return run(scopeIn(config) as Scope, node, given, input, config);
    };
    const needsGate = node.isGated || node.runsTools;
    const guarded = needsGate
      ? overlay(original, { bound: overlay(bound, { invoke: gate }) })
      : original;
    // This has the node's writes and conditional edges as well.
    const whole = guarded.getNode();
    if (!whole) return original;

    const invoke: Invoke = async (input, config) => {
      if (!parent) await leg.boundary(config.metadata?.langgraph_step, name, node.runsTools);
      const id = taskOf(config);
      const escalation =
        !parent && leg.escalation?.node === name ? leg.escalation.pause : undefined;
      const lent = escalation ?? owner.lend(name, id);
      const scope = new Scope(leg, { id, name, within: around, tools, isEntrypoint }, owner, lent);
      scope.input = input;
      const work = scope.run(() => whole.invoke(input, within(scope, config)));
      running.add(work);
      try {
        const output: unknown = await work;
        forgetCalls(scope);
        return output;
      } catch (error) {
        // LangGraph would abandon the nodes beside this one, and later run them again.
        if (leg.isResume && !isGraphBubbleUp(error)) await Promise.allSettled(running);
        throw error;
      } finally {
        running.delete(work);
      }
    };
    return overlay(original, { getNode: () => overlay(whole, { invoke }) });
  }

  const nodes = Object.entries(graph.nodes).map(([name, node]) => {
    const isInput = name === START;
    return [name, isInput ? node : supervise(name, node)] as const;
  });
  return overlay(graph, { nodes: Object.fromEntries(nodes) });
}

/** A task's namespace ends with its id, which follows from the checkpoint that it starts from. */
function taskOf(config: RunnableConfig): string {
  return String(config.configurable?.checkpoint_ns);
}

/** The nodes that lead to a task, and its own: "research/fetch". A part with no id is a counter. */
function pathOf(config: RunnableConfig): string {
  const tasks = taskOf(config)
    .split("|")
    .filter((part) => part.includes(":"));
  return tasks.map((part) => part.split(":")[0]).join("/");
}

function forgetCalls({ leg, place }: Scope): void {
  const { results } = leg.journal.entry;
  for (const id of Object.keys(results)) if (id.startsWith(`${place.id}#`)) delete results[id];
}

/** The config for code in `scope`, through which `interrupt()` and `task()` come to us. */
function within(scope: Scope, config: RunnableConfig, subgraphCounter?: number): RunnableConfig {
  const given = (config.configurable ?? {}) as {
    __pregel_scratchpad?: { subgraphCounter: number; currentTaskInput: unknown };
    __pregel_send?: (writes: [string, unknown][]) => void;
    __pregel_call?: (work: Work, ...more: unknown[]) => Promise<unknown>;
  };
  const { __pregel_scratchpad: theirs, __pregel_send: send, __pregel_call: call } = given;
  const scratchpad = {
    currentTaskInput: theirs?.currentTaskInput,
    subgraphCounter: subgraphCounter ?? 0,
    resume: [] as unknown[],
    get interruptCounter() {
      return 0;
    },
    // interrupt() first counts itself. It then returns resume[0], or throws if there is none.
    set interruptCounter(_: number) {
      const args = argumentsOfCaller("interruptCounter");
      if (!args) throw scope.leg.refuse("without node:inspector, interrupt() is unsafe; use ask()");
      this.resume = answerTo(scope, args[0], args[1]);
    },
  };

  const asTask =
    (work: Work, name: string, lent: Pause | undefined) =>
    async (...args: unknown[]) => {
      const own = getConfig();
      const task = new Scope(
        scope.leg,
        { ...scope.place, id: taskOf(own), name, isCall: false, isEntrypoint: false },
        scope,
        lent,
      );
      const output = await task.run(async () => {
        const result: unknown = await ambient.runWithConfig(within(task, own), () => work(...args));
        keepAnswersOut(task, result);
        return result;
      });
      forgetCalls(task);
      return output;
    };
  const configurable = {
    ...given,
    // A function, so that it is left out wherever a config is written as JSON.
    [SCOPE_KEY]: () => scope,
    __pregel_scratchpad: scratchpad,
    // An answer that LangGraph stored could be given to another question by a plain invoke().
    __pregel_send(writes: [string, unknown][]) {
      const kept = writes.filter(([to]) => to !== "__resume__");
      keepAnswersOut(scope, kept);
      send?.(kept);
    },
    __pregel_call:
      call &&
      ((work: Work, name: string, ...more: unknown[]) => {
        if (tasks.has(work)) return scope.adopt(call(work, name, ...more));
        keepAnswersOut(scope, more[0]);
        scope.startsTask();
        const lent = scope.lend(name, scope.numbered(name));
        return scope.adopt(call(marked(asTask(work, name, lent)), name, ...more));
      }),
  };
  return { ...config, configurable };
}

/** Tasks that have a scope already, since a tool's config is made from that of its node. */
const tasks = new WeakSet<Work>();

function marked(work: Work): Work {
  tasks.add(work);
  return work;
}
