/** The entry points that every adapter has. What differs between frameworks is in a `Session`. */

import { EventEmitter, on } from "node:events";

import { ambient, within } from "../ambient.js";
import { Client, markFinished, PARTING_MS } from "../client.js";
import { describe, RunBusy } from "../errors.js";
import { segment, sleep } from "../http.js";
import { type Handback, type Settlement, underLease } from "../lease.js";
import { type ForRun, RunTerms, termsOf, underTerms } from "../terms.js";
import type { Abortable, CardOptions, Claim } from "../types.js";
import { requireWorkflow, serve, type ServeOptions } from "../worker.js";
import { type CardEvent, Cards, type CardSettings } from "./cards.js";
import { DROPPED } from "./question.js";
import { retries } from "./recovery.js";

export interface RunnerOptions<Values = object> extends CardSettings, CardOptions {
  client?: Client;
  /**
   * Gives the values that belong to one run, when a turn begins and on each resume. If they are not
   * the ones that the turn began with, nothing runs.
   */
  forRun?: ForRun<Values>;
}

/** Card options that are given here are on every card of the turn, whichever process posts it. */
export interface RunCall extends Abortable, CardOptions {
  /** Whether this input takes the place of a turn that is waiting. None of its calls then runs. */
  replace?: boolean;
}

export interface FinishOptions<Result> {
  /** Gets each run that comes to its end here. If it throws, it is called again. */
  onFinish?: (result: Result) => unknown;
}

export type RunEvent<Result, Chunk> =
  CardEvent | { type: "chunk"; chunk: Chunk } | { type: "result"; result: Result };

/** One run, for the length of one call or one hand-back. */
export interface Session<Input, Result> {
  /** Runs until the run ends or has asked. `null` carries on a run that exists. */
  begin(input: Input | null): Promise<void>;
  /**
   * Acts on a decision. If it throws, nothing ran. With `unattended`, no caller is there to try
   * again after a model's error, so the session does, until that signal aborts.
   */
  act(handback: Handback, unattended?: Abortable): Promise<Settlement>;
  /** Whether the run came to its end in this session. */
  readonly ended: boolean;
  /** With `waited`, the run has nothing outstanding, and a run that has not ended is an error. */
  result(waited: boolean): Promise<Result>;
  /** Keeps a result that could not be delivered on a card, from which the run ends once more. */
  keepResult(error: unknown): Promise<void>;
}

/** The runs whose new input this process is working on. */
const beginning = new Set<string>();

export abstract class Runner<
  Input,
  Call extends RunCall,
  Result,
  Chunk,
  Values,
  Streaming = unknown,
> {
  protected readonly client: Client;
  readonly #options: RunnerOptions<Values> & { target?: string };

  constructor(options: RunnerOptions<Values> & { target?: string }) {
    requireWorkflow(options?.workflow);
    termsOf(options);
    this.client = options.client ?? new Client();
    this.#options = options;
  }

  protected abstract idOf(call: Call): string;

  protected abstract session(
    cards: Cards<Values>,
    call?: Call & Partial<Streaming>,
    emit?: (chunk: Chunk) => void,
  ): Session<Input, Result>;

  /** Runs to the end, waiting for each decision. `null` carries on a run, in any process. */
  run(input: Input | null, call: Call): Promise<Result> {
    return this.#drive(input, call, true);
  }

  /** Returns as soon as the run has ended or its cards are posted. */
  start(input: Input, call: Call): Promise<Result> {
    return this.#drive(input, call, false);
  }

  /**
   * Like `run`, or with `wait: false` like `start`, and gives what happens as it happens. The last
   * event has the result. Leaving the loop ends the wait, but never cuts an approved step off.
   */
  async *stream(
    input: Input | null,
    call: Call & Streaming & { wait?: boolean },
  ): AsyncGenerator<RunEvent<Result, Chunk>, void> {
    // The run does not wait for its reader, so a slow reader cannot outlast a lease.
    const queue = new EventEmitter();
    const events = on(queue, "event") as AsyncIterable<[RunEvent<Result, Chunk> | undefined]>;
    const emit = (event?: RunEvent<Result, Chunk>) => void queue.emit("event", event);
    const left = new AbortController();
    const running = this.#drive(input, call, call?.wait ?? true, { emit, left: left.signal });
    const ended = running.catch(() => undefined).then(() => emit());
    try {
      for await (const [event] of events) {
        if (!event) break;
        yield event;
      }
      yield { type: "result", result: await running };
    } finally {
      left.abort();
      await ended;
    }
  }

  /** Resumes any run of this workflow as its decisions arrive, until `signal` aborts. */
  async work(options: ServeOptions & FinishOptions<Result> = {}): Promise<void> {
    this.#requireClaims();
    const { workflow, leaseMs } = this.#options;
    await serve(this.client, { ...options, workflow, leaseMs }, async (claim) => {
      const cards = this.cards(claim.pause.run_id);
      const session = this.session(cards);
      await this.#handle(cards, session, claim, options);
      await this.conclude(cards, session, options);
    });
  }

  protected cards(runId: string, emit?: (event: CardEvent) => void): Cards<Values> {
    const run = new RunTerms(runId, this.#options.forRun);
    return new Cards(this.client, runId, run, this.#options, emit);
  }

  protected async conclude(
    cards: Cards<Values>,
    session: Session<Input, Result>,
    { onFinish, signal }: FinishOptions<Result> & Abortable = {},
  ): Promise<void> {
    if (!session.ended) return;
    await markFinished(this.client, cards.runId);
    if (!onFinish) return;
    const again = retries(signal);
    let result: Result | undefined;
    for (;;) {
      try {
        await onFinish((result ??= await session.result(false)));
        return;
      } catch (error) {
        if (!(await again.next()).done) continue;
        await session.keepResult(error);
        throw error;
      }
    }
  }

  #requireClaims(): void {
    if (this.#options.target) {
      throw new TypeError("with a target, decisions go to webhook(); begin a run with start()");
    }
  }

  async #drive(
    input: Input | null,
    call: Call,
    wait: boolean,
    reader?: { emit: (event: RunEvent<Result, Chunk>) => void; left: AbortSignal },
  ): Promise<Result> {
    const runId = this.idOf(call);
    segment(runId);
    if (input === undefined) throw new TypeError("pass an input, or null to carry on");
    if (wait) this.#requireClaims();
    call.signal?.throwIfAborted();
    const signal = AbortSignal.any([call.signal, reader?.left].filter((one) => one !== undefined));
    const cards = this.cards(runId, reader?.emit);
    cards.run.begin(underTerms(ambient().run?.terms, termsOf(this.#options, call)), input);
    const emitChunk = reader && ((chunk: Chunk) => reader.emit({ type: "chunk", chunk }));
    const own = { ...call, signal } as Call & Partial<Streaming>;
    const session = this.session(cards, own, emitChunk);
    await this.#begin(cards, session, input);
    try {
      if (!session.ended) call.signal?.throwIfAborted();
      while (wait) {
        const claim = await cards.nextClaim(signal);
        if (!claim) break;
        await this.#handle(cards, session, claim);
      }
    } catch (error) {
      if (call.signal?.aborted) await this.#abandon(cards);
      throw error;
    }
    await this.conclude(cards, session);
    return session.result(wait);
  }

  async #begin(cards: Cards<Values>, session: Session<Input, Result>, input: Input | null) {
    const begin = () => within({ pause: undefined, run: undefined }, () => session.begin(input));
    if (input === null) return begin();
    const name = JSON.stringify([this.client.http.url, cards.workflow, cards.runId]);
    if (beginning.has(name)) throw new RunBusy(`the run "${cards.runId}" is being started already`);
    beginning.add(name);
    await begin().finally(() => beginning.delete(name));
  }

  /** An aborted run leaves no card that works. Its caller is not kept through an outage for that. */
  async #abandon(cards: Cards<Values>): Promise<void> {
    const done = new AbortController();
    const dropping = cards.drop(DROPPED.aborted).catch((error: unknown) => {
      this.client.http.warn(`run "${cards.runId}" may still have cards: ${describe(error)}`);
    });
    await Promise.race([dropping, sleep(PARTING_MS, done.signal)]);
    done.abort();
  }

  async #handle(
    cards: Cards<Values>,
    session: Session<Input, Result>,
    claim: Claim,
    unattended?: Abortable,
  ): Promise<void> {
    const { failure } = await underLease(this.client, claim, (handback) =>
      session.act(handback, unattended),
    );
    await cards.tellOthers(claim.pause);
    if (failure) throw failure.error;
  }
}
