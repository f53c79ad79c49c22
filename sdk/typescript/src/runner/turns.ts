/**
 * Frameworks that store nothing, and run a tool again each time a saved state is loaded. The state
 * travels as the checkpoint of each waiting call's pause, and is run under one claim only.
 */

import { ApprovedCall } from "../call.js";
import { CannotResume, runEnded } from "../errors.js";
import { isRecord, stringify } from "../json.js";
import type { Handback, Settlement } from "../lease.js";
import { digest } from "../pause.js";
import type { StoredTerms } from "../terms.js";
import type { Abortable, Pause, Report } from "../types.js";
import { receiver, type ReceiverOptions, type WebhookHandler } from "../webhook.js";
import type { Cards } from "./cards.js";
import { allDecided, type CardRequest, DROPPED, echoes, keyOf, settle, waits } from "./question.js";
import { isRescue, isToCarryOn, rescue, retries } from "./recovery.js";
import {
  type FinishOptions,
  type RunCall,
  Runner,
  type RunnerOptions,
  type Session,
} from "./runner.js";

export interface TurnOptions<Values> extends RunnerOptions<Values> {
  /** The webhook target that gets the decisions. Without one, they go to `run` or `work`. */
  target?: string;
}

export interface TurnCall<Context> extends RunCall {
  runId: string;
  /** This run's own values, such as its tenant. They must be JSON, and travel in the checkpoint. */
  context?: Context;
}

export type TurnResult<Output> = Output & {
  runId: string;
  /** Only `start` leaves a run `waiting`. */
  status: "finished" | "waiting";
  /** The pauses that this call met, oldest first. */
  pauses: Pause[];
};

/** One stretch of a run: up to its end, its next requests, or an error. */
export type Leg<Output> = {
  /** The state to go on from. After an error, it has no call that has run and could run again. */
  saved?: unknown;
} & ({ output: Output; requests: CardRequest[] } | { error: unknown; isModelError?: boolean });

/** What a framework is given for one leg. */
export interface Turn<Values> extends Abortable {
  context: unknown;
  /** What `forRun` gave. */
  values: Partial<Values>;
  /** To be called with what the leg is to run with, before anything runs. It throws to stop it. */
  verify(values: Record<string, unknown>): void;
}

export interface Framework<Input, Output, Values> {
  readonly name: string;
  /** What it takes from `forRun`. */
  readonly keys: (keyof Values & string)[];
  begin(input: Input, turn: Turn<Values>): Promise<Leg<Output>>;
  /** Goes on with one decided call for each request. It throws only if nothing has run. */
  resume(saved: unknown, turn: Turn<Values>, calls: ApprovedCall[]): Promise<Leg<Output>>;
  /** A finished run's output as text, and back. */
  save(output: Output): string;
  load(text: string): Output;
}

interface Checkpoint extends Partial<StoredTerms> {
  adapter: string;
  requests: CardRequest[];
  saved?: unknown;
  /** The output of a run that has ended, and could not be delivered. */
  finished?: string;
  context?: unknown;
}

export abstract class TurnRunner<Input, Context, Output, Chunk, Values> extends Runner<
  Input,
  TurnCall<Context>,
  TurnResult<Output>,
  Chunk,
  Values
> {
  protected abstract framework(emit?: (chunk: Chunk) => void): Framework<Input, Output, Values>;

  protected idOf(call: TurnCall<Context>): string {
    return call?.runId;
  }

  protected session(cards: Cards<Values>, call?: TurnCall<Context>, emit?: (chunk: Chunk) => void) {
    return new TurnSession(cards, this.framework(emit), call);
  }

  /** A route handler for the `target`, which carries runs on as their decisions arrive. */
  webhook(options: ReceiverOptions & FinishOptions<TurnResult<Output>>): WebhookHandler {
    return receiver(this.client, options, (handback) => {
      const cards = this.cards(handback.pause.run_id);
      const session = this.session(cards);
      const work = async () => {
        const settlement = await session.act(handback, {});
        await cards.tellOthers(handback.pause);
        // Before the reply, since a serverless function may be frozen after it.
        return this.conclude(cards, session, options).then(
          () => settlement,
          (error: unknown) => ({ ...settlement, failure: { error } }),
        );
      };
      return { ending: work(), soFar: () => session.soFar?.() };
    });
  }
}

export class TurnSession<Input, Output, Values> implements Session<Input, TurnResult<Output>> {
  ended = false;
  /** Once the run has gone on under a decision: what has been seen of its calls. */
  soFar: (() => Report) | undefined;
  #output: Output | undefined;
  #nextKey = "";
  readonly #cards: Cards<Values>;
  readonly #framework: Framework<Input, Output, Values>;
  readonly #call: TurnCall<unknown> | undefined;

  constructor(
    cards: Cards<Values>,
    framework: Framework<Input, Output, Values>,
    call?: TurnCall<unknown>,
  ) {
    this.#cards = cards;
    this.#framework = framework;
    this.#call = call;
  }

  async begin(input: Input | null): Promise<void> {
    const [cards, framework] = [this.#cards, this.#framework];
    const { context, signal, replace } = this.#call ?? {};
    if (input === null) return cards.carryOn(signal);
    stringify(context ?? null, "context");
    const values = await cards.run.values(framework.keys);
    const key = await cards.makeWay(replace, signal);
    await cards.client.waitAtBoundary(cards.runId, { workflow: cards.workflow, signal });

    const verify = cards.run.verify.bind(cards.run);
    const leg = await cards.run.within(() =>
      framework.begin(input, { context, values, verify, signal }),
    );
    if ("error" in leg) throw leg.error;
    await cards.unlessStartedElsewhere(this.#park(key, leg, context));
  }

  async #post(key: string, own: Omit<Checkpoint, "adapter">): Promise<void> {
    const checkpoint = { adapter: this.#framework.name, ...this.#cards.run.stored, ...own };
    await this.#cards.post({ key, requests: own.requests }, checkpoint);
  }

  async #park(key: string, leg: Leg<Output>, context: unknown): Promise<void> {
    const requests = "error" in leg ? [rescue(leg.error)] : leg.requests;
    if (requests.length) await this.#post(key, { requests, saved: leg.saved, context });
    if ("error" in leg) return;
    this.#output = leg.output;
    this.ended = !requests.length;
  }

  async keepResult(error: unknown): Promise<void> {
    const finished = this.#framework.save(this.#output as Output);
    await this.#cards.patiently(() =>
      this.#post(this.#nextKey, { requests: [rescue(error)], finished }),
    );
  }

  async act(handback: Handback, unattended?: Abortable): Promise<Settlement> {
    const { pause, checkpoint: given } = handback;
    const cards = this.#cards;
    if (pause.hold) return { outcome: "skipped" };
    const key = keyOf(pause);
    if (!key || !isRecord(given) || given.adapter !== this.#framework.name) {
      throw new CannotResume("an agent's worker got this pause; give it a workflow of its own");
    }
    const checkpoint = given as unknown as Checkpoint;
    const known = await cards.all();
    const echoed = echoes(known)(pause);
    if (echoed) return echoed;
    if (await cards.cancelled()) return { outcome: "skipped", message: DROPPED.cancelled };
    cards.run.restore(checkpoint, pause);
    const decisions = await cards.decisions({ key, requests: checkpoint.requests }, given, pause);
    if (!allDecided(decisions)) return waits(pause);

    // Keys follow from each other, so a holder that died after asking again is not repeated.
    this.#nextKey = digest(key);
    if (known.some((other) => keyOf(other) === this.#nextKey)) {
      const message = "The run went on in a process that ended before it could report.";
      return { outcome: pause.proceed ? undefined : "skipped", message };
    }
    if (!isRescue(pause)) return this.#goOn(handback, checkpoint, decisions, unattended);
    if (!isToCarryOn(pause)) return { outcome: "skipped" };
    if (checkpoint.finished === undefined) return this.#goOn(handback, checkpoint, [], unattended);
    [this.#output, this.ended] = [this.#framework.load(checkpoint.finished), true];
    this.soFar = () => ({ outcome: "ran" });
    return this.soFar();
  }

  async #goOn(
    { pause, signal: lease }: Handback,
    { saved, context }: Checkpoint,
    decisions: Pause[],
    unattended: Abortable | undefined,
  ): Promise<Settlement> {
    const [cards, framework] = [this.#cards, this.#framework];
    const calls = decisions.map((decision) => new ApprovedCall(decision));
    const reports = (): Report[] =>
      calls.length ? calls.map(({ report }) => report) : [{ outcome: "ran" }];
    const verify = (values: Record<string, unknown>) => {
      lease.throwIfAborted();
      cards.run.verify(values);
      this.soFar ??= () => {
        // A call that has not started may yet do so.
        const seen = reports().map((one) => (one.outcome === "skipped" ? {} : one));
        return settle(pause, seen);
      };
    };
    const turn = { context, values: await cards.run.values(framework.keys), verify };
    let leg = await cards.run.within(() => framework.resume(saved, turn, calls));

    const again = retries(unattended?.signal ? AbortSignal.any([unattended.signal, lease]) : lease);
    while (unattended && "error" in leg && leg.isModelError && leg.saved !== undefined) {
      if ((await again.next()).done) break;
      const failed: Leg<Output> = leg;
      leg = await cards.run
        .within(() => framework.resume(failed.saved, turn, []))
        .catch(() => failed);
    }
    let failure = "error" in leg ? { error: leg.error } : undefined;
    try {
      // Tools have run, so from here on nothing may lead to this hand-back being offered again.
      if (!failure || leg.saved !== undefined) {
        await cards.patiently(() => this.#park(this.#nextKey, leg, context));
      }
    } catch (error) {
      failure ??= { error };
    }
    for (const call of calls) cards.seen.set(call.pause.id, call.report);
    const settlement = settle(pause, reports(), failure);
    this.soFar = () => settlement;
    return settlement;
  }

  async result(waited: boolean): Promise<TurnResult<Output>> {
    const { runId } = this.#cards;
    if (this.#output === undefined || (waited && !this.ended)) {
      if (await this.#cards.cancelled()) throw runEnded(runId, "cancelled");
      throw new CannotResume(`the run "${runId}" waits on nothing, or went on in another process`);
    }
    const pauses = await this.#cards.met();
    return { ...this.#output, runId, status: this.ended ? "finished" : "waiting", pauses };
  }
}
