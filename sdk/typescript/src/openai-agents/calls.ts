/** The tool calls that wait for approval, as their cards show them. */

import type { FunctionTool, RunToolApprovalItem } from "@openai/agents";
import { prepareFunctionToolInput } from "@openai/agents-core/utils/internal";

import { show } from "../arguments.js";

/** The function tool whose schema parses this call, if it can be told from the agent's others. */
export function parserOf({ agent, rawItem }: RunToolApprovalItem): FunctionTool | undefined {
  const [own, twin] = agent.tools.filter(({ name }) => "name" in rawItem && name === rawItem.name);
  return own?.type === "function" && !twin ? (own as FunctionTool) : undefined;
}

/** The call as its tool will get it. */
export function actionOf(item: RunToolApprovalItem): { tool: string; args: unknown } {
  const { rawItem } = item;
  const name = item.name ?? rawItem.type;
  switch (rawItem.type) {
    case "function_call": {
      const tool = rawItem.namespace ? `${rawItem.namespace}.${rawItem.name}` : name;
      const own = parserOf(item);
      const result = own && prepareFunctionToolInput(own, rawItem.arguments)?.result;
      return { tool, args: show(result?.success ? result.value : read(rawItem.arguments)) };
    }
    case "hosted_tool_call": {
      const {
        server_label,
        name: own,
        arguments: text,
      } = (rawItem.providerData ?? {}) as Record<string, string | undefined>;
      const tool = [server_label, own ?? name].filter(Boolean).join(".");
      return { tool, args: show(read(text ?? rawItem.arguments)) };
    }
    case "shell_call":
      return { tool: name, args: show(rawItem.action) };
    case "apply_patch_call":
      return { tool: name, args: show(rawItem.operation) };
    default:
      return { tool: name, args: show({ ...rawItem, id: undefined, status: undefined }) };
  }
}

/** Arguments that are not JSON are shown as the text that they are. */
export function read(text: string | undefined): unknown {
  try {
    return JSON.parse(text ?? "null");
  } catch {
    return text;
  }
}

export function idOf(call: { callId?: string; id?: string }): string | undefined {
  return call.callId ?? call.id;
}
