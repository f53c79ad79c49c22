/** A piece of code that LangGraph starts again as a whole: a node, a task or one tool call. */

import type { ToolCall } from "@langchain/core/messages";
import type { RunnableConfig } from "@langchain/core/runnables";
import { isGraphBubbleUp, isGraphInterrupt } from "@langchain/langgraph";

import { within } from "../ambient.js";
import { applyEdit, type Show } from "../arguments.js";
import type { ApprovedCall } from "../call.js";
import { describe } from "../errors.js";
import { same } from "../json.js";
import { approvedArgs, digest } from "../pause.js";
import type { Pause } from "../types.js";
import type { Card } from "./journal.js";
import type { Leg } from "./leg.js";
import { effectiveArgs, latestCalls, showState, type Tools, waitingCalls } from "./values.js";

export const SCOPE_KEY = "__pausegate_scope";

export function scopeIn(config: RunnableConfig | undefined): Scope | undefined {
  return (config?.configurable?.[SCOPE_KEY] as (() => Scope) | undefined)?.();
}

/** Thrown in place of a refused call or `interrupt()` in a tool, to become the tool's answer. */
export class CallRefused extends Error {}

export interface Place {
  /** The same each time that this code starts, in any process. */
  id: string;
  name: string;
  /** The nodes, tools and subagents around it, outermost first. */
  within: string[];
  tools: Tools;
  /** Whether it is a model's call of a tool, which can be answered with a refusal. */
  isCall?: boolean;
  /** Whether it is the body of an `entrypoint`, whose effects LangGraph requires to be in tasks. */
  isEntrypoint?: boolean;
}

export class Scope {
  readonly leg: Leg;
  readonly place: Place;
  readonly parent: Scope | undefined;
  /** A node's input. */
  input: unknown;
  /** Whether it is a `ToolNode`, whose calls all pass through our hook. */
  runsTools = false;
  /** The tool call that this scope is there to make, with its approval if it needed one. */
  making: { call: ToolCall; approval?: ApprovedCall } | undefined;
  /** The id of the one call whose subagent keeps LangGraph's usual namespace. */
  firstCall: string | undefined;
  /** Why an approval may not have been understood. */
  doubt: (() => string | undefined) | undefined;
  /** The answers that a plain `interrupt()` gave, which must not become data. */
  readonly answers = new Set<unknown>();
  readonly #taken = new Map<string, Pause>();
  readonly #actsOn: ApprovedCall[] = [];
  /** By call id, the approvals of the tool calls that it is about to make. */
  readonly #expected = new Map<string | undefined, ApprovedCall>();
  /** The approvals whose effects its own code makes, and would make again if it started again. */
  readonly #used = new Set<ApprovedCall>();
  /** The approval that it runs under, if it has none of its own. */
  readonly #lent: Pause | undefined;
  /** By pause and name, the one tool call, task or node that may share each approval. */
  readonly #borrowers = new Map<string, string>();
  readonly #counts = new Map<string, number>();
  readonly #children = new Set<Promise<unknown>>();
  #hasAsked = false;
  #childInterrupt: Error | undefined;

  constructor(leg: Leg, place: Place, parent?: Scope, lent?: Pause) {
    this.leg = leg;
    this.place = place;
    this.parent = parent;
    this.#lent = lent;
  }

  /** The namespace of the graph that a node belongs to. */
  get graph(): string {
    return this.place.id.slice(0, this.place.id.lastIndexOf("|") + 1);
  }

  /** What `currentPause()` is here. */
  get pause(): Pause | undefined {
    return this.#actsOn.at(-1)?.pause ?? this.#lent;
  }

  act<T>(work: () => T): T {
    return within({ pause: () => this.pause }, work);
  }

  /** `name` with the number of times that this scope has met it before. */
  numbered(name: string): string {
    const count = this.#counts.get(name) ?? 0;
    this.#counts.set(name, count + 1);
    return `${name}-${count}`;
  }

  /** A decision for each card. Unless all have one, they are asked, and the caller must throw. */
  take(cards: Card[]): Pause[] | undefined {
    const { answers, asked } = this.leg;
    const slotOf = ({ given, ...card }: Card) => {
      const slot = this.numbered(digest(this.place.id, card));
      // A slot leaves out a call's defaults, except in a thread that version 0.2.0 left waiting.
      if (given === undefined || answers.has(slot) || same(given, card.request.action?.args))
        return slot;
      const action = { ...card.request.action, args: given };
      return this.numbered(
        digest(this.place.id, { ...card, request: { ...card.request, action } }),
      );
    };
    const slots = cards.map((card) => ({ ...this.#located(card), slot: slotOf(card) }));
    if (!slots.every(({ slot }) => answers.has(slot))) {
      for (const card of slots) asked.set(card.slot, card);
      this.#hasAsked = true;
      return undefined;
    }
    return slots.map(({ slot }) => {
      const pause = answers.get(slot) as Pause;
      answers.delete(slot);
      this.#taken.set(slot, pause);
      return pause;
    });
  }

  #located({ request, vital }: Card): Card {
    const { within } = this.place;
    const origin = within.length ? `Asked within ${within.join(" > ")}.` : undefined;
    const detail = [request.detail, origin].filter(Boolean).join("\n") || undefined;
    return { request: { ...request, detail }, vital };
  }

  /** Makes the way that this scope ends the outcome of `pause`. */
  actOn(pause: Pause): ApprovedCall {
    const approval = this.leg.callFor(pause);
    approval.unseen();
    this.#actsOn.push(approval);
    return approval;
  }

  /** Like `actOn`, for a decision that is handed to the scope's own code. */
  use(pause: Pause): void {
    const approval = this.actOn(pause);
    if (pause.status === "approved") this.#used.add(approval);
  }

  /** Undoes `actOn`, for an approval that turns out to be of no use. */
  forget(pause: Pause): ApprovedCall {
    const approval = this.leg.callFor(pause);
    if (this.#actsOn.at(-1) === approval) this.#actsOn.pop();
    return approval;
  }

  /** Keeps `pause` for the tool call with this id. */
  expect(id: string | undefined, pause: Pause): void {
    this.#expected.set(id, this.leg.callFor(pause));
  }

  /** The approval that a tool call must meet at its body, if there is one. */
  approvalFor({ id, name, args }: ToolCall): ApprovedCall | undefined {
    const own = id === undefined ? undefined : this.#expected.get(id);
    if (own) return own;
    const isNamed = ({ pause }: ApprovedCall) => pause.action?.tool === name;
    const isShown = ({ pause }: ApprovedCall) => {
      try {
        const forms = [showState(args), effectiveArgs(this.place.tools, name, args)];
        return forms.some((form) => same(form, approvedArgs(pause)));
      } catch {
        return false; // Its arguments are not data, so no card showed them.
      }
    };
    // A call that is passed on without its id, or under a new one, is still the call that was shown.
    const turn = [...latestCalls(this.input), ...waitingCalls(this.input)];
    const isOther = id !== undefined && turn.some((call) => call.id === id);
    const named = isOther ? [] : [...this.#expected.values()].filter(isNamed);
    const fresh = named.filter(({ isChecked }) => !isChecked);
    const expected = fresh.find(isShown) ?? named.find(isShown) ?? fresh[0] ?? named[0];
    if (expected) return expected;

    // The journal keeps this call's result, so starting again no longer repeats the effect.
    const used = [...this.#used].find((one) => isNamed(one) && isShown(one));
    if (!used) return undefined;
    this.#used.delete(used);
    this.#borrowers.set(`${used.pause.id}/${name}`, "");
    return used;
  }

  /**
   * The pause that a tool call, task or node within this scope runs under. Its id is an idempotency
   * key, so of those with one name only the first gets it, and a model's later calls never do.
   */
  lend(name: string, id: string, isCall = false): Pause | undefined {
    const pause = isCall ? this.#actsOn.at(-1)?.pause : this.pause;
    if (!pause?.proceed || this.runsTools) return undefined;
    const key = `${pause.id}/${name}`;
    if (!this.#borrowers.has(key)) this.#borrowers.set(key, id);
    return this.#borrowers.get(key) === id ? pause : undefined;
  }

  /** Notes that it starts a task, whose result LangGraph keeps. */
  startsTask(): void {
    if (this.place.isEntrypoint) this.#used.clear();
  }

  get hasActed(): boolean {
    return this.#actsOn.length > 0;
  }

  /** Whether it, or something that it called, waits for a decision. */
  get isAsking(): boolean {
    return this.#hasAsked || this.#childInterrupt !== undefined;
  }

  /** Work that the scope waits for before it throws, so that none is cut off or repeated. */
  adopt<T>(work: Promise<T>): Promise<T> {
    this.#children.add(work);
    return work;
  }

  async run<T>(body: () => Promise<T>): Promise<T> {
    const { leg, place } = this;
    let output: T;
    try {
      output = await this.act(body);
      if (this.#hasAsked) {
        throw leg.refuse(`${place.name} caught its own interrupt and went on; let it be thrown`);
      }
      if (this.#childInterrupt) throw this.#childInterrupt;
    } catch (thrown) {
      await Promise.allSettled(this.#children);
      throw await this.#endWith(thrown);
    }
    const doubt = this.doubt?.();
    await this.#report((approval) => (doubt ? approval.unseen(doubt) : approval.returned()), true);
    return output;
  }

  async #endWith(thrown: unknown): Promise<unknown> {
    const { leg, place, parent } = this;
    let error = thrown;
    if (isGraphInterrupt(thrown)) {
      const { interrupts } = thrown;
      const isOurs = interrupts.length && interrupts.every(({ value }) => leg.raised.has(value));
      if (isOurs && this.#used.size && !leg.layout.restartable?.includes(place.name)) {
        leg.isStuck = true;
        const refusal = leg.refuse(
          `${place.name} used an approval and then asked again, so it would start again and repeat ` +
            "the effect; put each question with its effect in a task() or a tool, or if its effects " +
            `all follow its last question, pass restartable: ["${place.name}"]`,
        );
        await this.#report((approval) => approval.unseen(describe(refusal)), true);
        return refusal;
      }
      if (isOurs) {
        for (const [slot, { id, status, proceed }] of this.#taken) {
          leg.kept[slot] = { id, status, proceed };
        }
        if (parent) parent.#childInterrupt ??= thrown;
      } else {
        leg.isStuck = true;
        error = leg.refuse(
          `${place.name} stopped in a way that no answer can get past, such as NodeInterrupt ` +
            "or a remote graph's interrupt; use interrupt() or ask()",
        );
      }
    }
    await this.#report((approval) => noteEnd(approval, error), !isGraphInterrupt(error));
    return error;
  }

  /** A tool's body knows more about its own call than the code around it does. */
  async #report(note: (approval: ApprovedCall) => void, isOver: boolean): Promise<void> {
    const { journal } = this.leg;
    for (const approval of this.#actsOn) if (!approval.isChecked) note(approval);
    for (const approval of isOver ? this.#expected.values() : []) {
      const { id, action } = approval.pause;
      if (id in journal.entry.reports) continue;
      if (this.runsTools && this.place.tools.has(action?.tool ?? "")) approval.skipped();
      else approval.unseen("It was passed on to code that makes its calls out of our sight.");
    }
    if (this.hasActed || this.#taken.size || this.making?.approval) await journal.save();
  }
}

/** What a throw says about the call that it ends. LangGraph also throws to wait, and to go on. */
export function noteEnd(approval: ApprovedCall, error: unknown): void {
  if (isGraphInterrupt(error) || error instanceof CallRefused) {
    approval.unseen("It began, and then asked for another decision.");
  } else if (isGraphBubbleUp(error)) approval.returned();
  else approval.threw(error);
}

/** `original` with the approver's edit. If that does not fit, the card is told, and it throws. */
export function editOf<T>(scope: Scope, pause: Pause, original: T, show?: Show): T {
  try {
    return applyEdit(original, approvedArgs(pause), show);
  } catch (error) {
    scope.forget(pause).skipped(describe(error));
    throw error;
  }
}
