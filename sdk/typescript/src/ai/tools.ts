/** The last point before a tool's body, where an approved call is checked and watched. */

import type { ToolSet } from "ai";

import type { ApprovedCall } from "../call.js";

type Execute = (input: unknown, options: { toolCallId: string }) => unknown;

/** `approvalOf` hears of each call that starts, and gives its approval if it needed one. */
export function watch(
  tools: ToolSet,
  approvalOf: (toolCallId: string) => ApprovedCall | undefined,
): ToolSet {
  const watched = (name: string, tool: object, execute: Execute): Execute =>
    function (input, options) {
      const call = approvalOf(options.toolCallId);
      if (!call) return execute.call(tool, input, options);
      const args = call.check({ tool: name, args: input });
      let output: unknown;
      try {
        // The AI SDK tells a generator from a promise by what this returns at once.
        output = call.act(() => execute.call(tool, args, options));
      } catch (error) {
        call.threw(error);
        throw error;
      }
      return isStream(output) ? call.follow(output) : call.run(() => output);
    };
  const entries = Object.entries(tools).map(([name, tool]) => {
    const execute = tool.execute as Execute | undefined;
    return [name, execute ? { ...tool, execute: watched(name, tool, execute) } : tool];
  });
  return Object.fromEntries(entries) as ToolSet;
}

function isStream(output: unknown): output is AsyncIterable<unknown> {
  return typeof output === "object" && output !== null && Symbol.asyncIterator in output;
}
