/** What an author tells us about a graph, and what its nodes are told in return. */

import type { Pause } from "../types.js";

export interface Layout {
  /** How nodes in `interruptBefore` appear on their cards, by name, in subgraphs too. */
  gates?: Record<string, Gate>;
  /** What the plain `interrupt()` of a node or a tool asks for, by that node's or tool's name. */
  interrupts?: Record<string, InterruptKind>;
  /** The nodes and tools that may ask again after an approval, since their effects come last. */
  restartable?: string[];
  /** Makes the value that a plain `interrupt()` returns. It gets refusals too. */
  reply?: Reply;
}

export type InterruptKind =
  /** The card can be edited, and `interrupt()` returns the approved value, or this key of it. */
  | { edit: true | string; question?: never }
  /** The card is a question, and `interrupt()` returns the answer, after `parse` if it is given. */
  // eslint-disable-next-line @typescript-eslint/no-explicit-any -- so that Number and the like fit
  | { question: true; options?: string[]; parse?: (answer: any) => unknown; edit?: never };

export interface Gate {
  // eslint-disable-next-line @typescript-eslint/no-explicit-any -- a Send's input is not the state
  summary?: string | ((input: any) => string);
  /** The keys of the node's input to show. By default, all of them. */
  args?: string[];
  /** Whether the node runs with the approver's edit, where the route allows one. */
  editable?: boolean;
  /** The name that routes match. By default, the node's. */
  tool?: string;
  /** Whether a refusal skips only this node, or this `Send` to it, and the thread goes on. */
  skipRefused?: boolean;
}

// eslint-disable-next-line @typescript-eslint/no-explicit-any -- only the graph knows what it raises
export type Reply = (value: any, answer: Answer) => unknown;

/** A decision as a node sees it. The server's `langgraph` target sends the same. */
export interface Answer<Args = unknown> {
  status: Pause["status"];
  proceed: boolean;
  note: string | null;
  args: Args;
  /** The answer to a question. */
  payload: unknown;
  pause_id: string;
}
