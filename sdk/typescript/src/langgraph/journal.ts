/**
 * What LangGraph's checkpoints lack: the open question, the answers that a node needs when it
 * starts again, and finished tool calls. It is kept in the graph's own checkpointer, in a
 * namespace of its own, so that it lives and is deleted with the thread.
 */

import { type BaseCheckpointSaver, emptyCheckpoint } from "@langchain/langgraph";

import type { CardRequest } from "../runner/question.js";
import type { Digests } from "../fingerprint.js";
import type { Pause, Report, Terms } from "../types.js";

export interface Card {
  request: CardRequest;
  /** Whether a refusal stops the thread, because the code that asks cannot be told of one. */
  vital: boolean;
  /** Tells equal requests of one node apart, where their order may change. */
  callId?: string;
  /** A call's arguments without their defaults, which may come out differently each time. */
  given?: unknown;
}

/** A card with its slot, which names one place in the thread and what was asked there. */
export type Asked = Card & { slot: string };

/** A call that the middleware's review approved, and that a later node will make. */
export interface Reviewed {
  pauseId: string;
  /** A digest of its name and arguments. */
  call: string;
  callId?: string;
  /** The namespace of the agent that is to make it. */
  graph?: string;
  /** Whether that node has failed, so that another try needs another approval. */
  spent: boolean;
}

/** A question that the thread has moved on from, with what came of each of its decisions. */
export interface Settled {
  key: string;
  reports: Report[];
}

export interface Entry {
  number: number;
  /** The call's own settings as JSON text, and digests of the others, which may be secrets. */
  settings?: { own: string; shared?: Digests };
  terms?: Terms;
  /** Names the call that gave the thread its latest input. */
  turn?: string;
  /** The cards are JSON text, since a checkpointer cannot keep a `bigint`. */
  question?: { key: string; cards: string };
  /** The question before, and any earlier ones whose holders died before their acks. */
  last?: Settled & { unacked?: Settled[] };
  /**
   * By slot, the decisions that a node had before it asked again. `proceed` is kept because the
   * server still lists an approval that went stale while it waited for the others.
   */
  given: Record<string, Pick<Pause, "id" | "status" | "proceed">>;
  /** By pause, what has come of the decisions that are being acted on. */
  reports: Record<string, Report>;
  /** How the tool calls of unfinished nodes ended. */
  results: Record<string, { output: unknown } | { error: string }>;
  /** As JSON text, the arguments of tool calls that asked, whose defaults must not change. */
  parsed?: Record<string, string>;
  reviewed: Reviewed[];
  /** How many times in a row an approval found its node asking about something else. */
  misses: number;
  stopped: boolean;
}

const NAME = "pausegate";

export function blank(): Omit<Entry, "number" | "settings" | "terms" | "turn" | "last"> {
  const nothing = { question: undefined, misses: 0, stopped: false };
  return { ...nothing, given: {}, reports: {}, results: {}, parsed: {}, reviewed: [] };
}

export class Journal {
  entry: Entry = { ...blank(), number: 0 };
  readonly #saver: BaseCheckpointSaver;
  readonly #config: { configurable: Record<string, string> };
  #saving: Promise<unknown> = Promise.resolve();

  constructor(saver: BaseCheckpointSaver, threadId: string) {
    this.#saver = saver;
    this.#config = { configurable: { thread_id: threadId, checkpoint_ns: NAME } };
  }

  /** The newest entry, which another process may have written. */
  async stored(): Promise<Entry | undefined> {
    const saved = await this.#saver.getTuple(this.#config);
    return saved?.checkpoint.channel_values[NAME] as Entry | undefined;
  }

  async load(): Promise<Entry> {
    return (this.entry = (await this.stored()) ?? { ...blank(), number: 0 });
  }

  /** Nodes that end together save one after the other, so that the newest entry is whole. */
  async save(changes: Partial<Entry> = {}): Promise<void> {
    Object.assign(this.entry, changes);
    const put = () => {
      const number = ++this.entry.number;
      const versions = { [NAME]: number };
      const checkpoint = {
        ...emptyCheckpoint(),
        // Savers find the newest checkpoint by its id, and a count does not depend on any clock.
        id: `00000000-0000-6000-8000-${number.toString(16).padStart(12, "0")}`,
        channel_values: { [NAME]: { ...this.entry } },
        channel_versions: versions,
      };
      const metadata = { source: "update" as const, step: number, parents: {} };
      return this.#saver.put(this.#config, checkpoint, metadata, versions);
    };
    await (this.#saving = this.#saving.then(put, put));
  }
}
