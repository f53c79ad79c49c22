/**
 * The last point before a tool's body, where an approved call is checked and watched.
 *
 * The SDK keeps a tool's parser and its MCP server by the identity of `tool.invoke`, so a wrapper
 * cannot stay on a tool. It announces each call after the guardrails, and unless they blocked it,
 * calls the tool with no await in between. A wrapper is therefore put in place for just that moment.
 */

import { AsyncLocalStorage } from "node:async_hooks";

import {
  type FunctionTool,
  getCurrentSpan,
  type RunToolApprovalItem,
  type Tool,
  withCustomSpan,
} from "@openai/agents";
import {
  prepareFunctionToolInput,
  setFunctionToolPreparedInput,
} from "@openai/agents-core/utils/internal";

import type { ApprovedCall } from "../call.js";
import { ArgumentsChanged } from "../errors.js";
import { idOf, parserOf, read } from "./calls.js";

export interface Watched {
  item: RunToolApprovalItem;
  call: ApprovedCall;
}

type Method = (...args: unknown[]) => unknown;

const watching = new AsyncLocalStorage<Watched[]>();
const watchedAgents = new WeakSet<object>();

/** Runs `work`, in which each of the calls goes through its `ApprovedCall`. */
export function watch<T>(calls: Watched[], work: () => Promise<T>): Promise<T> {
  for (const { agent } of calls.map(({ item }) => item)) {
    if (watchedAgents.has(agent)) continue;
    watchedAgents.add(agent);
    agent.on("agent_tool_start", (_context, tool, { toolCall }) => {
      const open = watching.getStore() ?? [];
      const at = open.findIndex(
        ({ item }) => item.agent === agent && idOf(item.rawItem) === idOf(toolCall),
      );
      const [watched] = at < 0 ? [] : open.splice(at, 1);
      if (watched) intercept(tool, watched);
    });
  }
  return watching.run([...calls], work);
}

function intercept(tool: Tool, watched: Watched): void {
  const { call } = watched;
  if (tool.type === "function") {
    const invoke = (...args: Parameters<FunctionTool["invoke"]>) =>
      invokeApproved(tool as FunctionTool, watched, ...args);
    replaceOnce(tool, "invoke", () => invoke);
  } else if (tool.type === "shell" || tool.type === "apply_patch") {
    replaceOnce(tool, tool.type === "shell" ? "shell" : "editor", (original) => {
      const methods = original as Record<string | symbol, Method>;
      const get =
        (_: object, name: string | symbol) =>
        (action: unknown, ...more: unknown[]) => {
          const args = call.check({ args: action });
          return call.run(() => methods[name]?.(args, ...more));
        };
      return new Proxy({}, { get });
    });
  } else call.unseen();
}

/** The next read of the property gives a stand-in, if it comes before any other code can run. */
function replaceOnce(owner: object, key: string, standIn: (original: unknown) => unknown): void {
  const value: unknown = Reflect.get(owner, key);
  const open = { enumerable: true, configurable: true };
  const restore = () => Object.defineProperty(owner, key, { ...open, value, writable: true });
  Object.defineProperty(owner, key, { ...open, get: () => (restore(), standIn(value)) });
  queueMicrotask(restore);
}

async function invokeApproved(
  tool: FunctionTool,
  { item, call }: Watched,
  ...[context, input, details = {}]: Parameters<FunctionTool["invoke"]>
): Promise<unknown> {
  const prepared = prepareFunctionToolInput(tool, input);
  if (prepared && !prepared.result.success) {
    call.skipped("Not run. The tool's schema refused the call.");
    return tool.invoke(context, input, details);
  }
  try {
    const given = read(input);
    const args: unknown = prepared?.result.success ? prepared.result.value : given;
    const value = call.check({ args, given, showsGiven: !parserOf(item) });
    if (prepared) {
      setFunctionToolPreparedInput(details, { ...prepared, result: { success: true, value } });
    }
  } catch (error) {
    if (error instanceof ArgumentsChanged) return error.message;
    throw error;
  }

  // A tool turns its body's error into text for the model, and marks only its span as failed.
  const outer = getCurrentSpan();
  let hasThrown = false;
  const output = await call.run(() =>
    withCustomSpan(
      (span) => {
        span.setError = (error) => ((hasThrown = true), outer?.setError(error));
        return tool.invoke(context, input, details);
      },
      { data: { name: "Approved call", data: { pause_id: call.pause.id } } },
    ),
  );
  if (hasThrown) call.threw(typeof output === "string" ? output : "The tool threw an error.");
  return output;
}
