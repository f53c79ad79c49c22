/** The pauses that an adapter made for one run, and the run's holds. */

import { type Client, LONG_POLL_MS } from "../client.js";
import { CannotResume, describe, hasCode, Replaced, RunBusy } from "../errors.js";
import { sleep } from "../http.js";
import { same } from "../json.js";
import {
  digest,
  isHandled,
  isPending,
  isUnreachedHold,
  LONGEST_SUMMARY,
  shorten,
} from "../pause.js";
import { INPUT_LABEL, type RunTerms, underTerms } from "../terms.js";
import type { Claim, Pause, Report } from "../types.js";
import { DROPPED, echoes, keyOf, LABEL, type Question } from "./question.js";
import { isRescue, RETRYING } from "./recovery.js";

export interface CardSettings {
  /** Names this agent or graph to routes and to workers. Do not share it with another. */
  workflow: string;
  /** The lease on a decision, which is extended while the run goes on. 60 s by default. */
  leaseMs?: number;
}

export type CardEvent = { type: "asked"; pause: Pause } | { type: "decided"; pause: Pause };

const MOST_LONG_POLLS = 8;
const LONGEST_STOP_MS = 10_000;

export class Cards<Values = object> {
  readonly client: Client;
  readonly runId: string;
  readonly workflow: string;
  readonly run: RunTerms<Values>;
  /** By pause, what this process saw come of its call. */
  readonly seen = new Map<string, Report>();
  readonly #settings: CardSettings & { target?: string };
  readonly #emit: (event: CardEvent) => void;
  /** The last status of each pause that was still open when this object first saw it. */
  readonly #met = new Map<string, Pause["status"]>();
  /** The cards that were this caller's to wait on. */
  readonly #awaited = new Set<string>();

  constructor(
    client: Client,
    runId: string,
    run: RunTerms<Values>,
    settings: CardSettings & { target?: string },
    emit: (event: CardEvent) => void = () => undefined,
  ) {
    this.client = client;
    this.runId = runId;
    this.run = run;
    this.workflow = settings.workflow;
    this.#settings = settings;
    this.#emit = emit;
  }

  #note(pause: Pause): Pause {
    const known = this.#met.get(pause.id);
    if (known === pause.status || (!known && (isHandled(pause) || isUnreachedHold(pause)))) {
      return pause;
    }
    this.#met.set(pause.id, pause.status);
    if (!known) this.#emit({ type: "asked", pause });
    if (!isPending(pause)) this.#emit({ type: "decided", pause });
    return pause;
  }

  /** Oldest first. */
  async all(signal?: AbortSignal): Promise<Pause[]> {
    const found = [];
    for await (const pause of this.client.pauses({ runId: this.runId, signal })) {
      if (pause.hold || (keyOf(pause) && pause.workflow === this.workflow)) found.push(pause);
    }
    return found.reverse().map((pause) => this.#note(pause));
  }

  /** The pauses that were open at some time since this object was made. */
  async met(): Promise<Pause[]> {
    return (await this.all()).filter(({ id }) => this.#met.has(id));
  }

  /** The pauses that the run is waiting on, or has yet to act on. */
  async #outstanding(signal?: AbortSignal): Promise<Pause[]> {
    const pauses = await this.all(signal);
    const echo = echoes(pauses);
    const isReplaced = (pause: Pause) => echo(pause)?.message === DROPPED.replaced;
    if (pauses.some((pause) => this.#awaited.has(pause.id) && isReplaced(pause))) {
      throw new Replaced(`new input to the run "${this.runId}" replaced this turn`);
    }
    for (const { id } of unsettled(pauses)) this.#awaited.add(id);
    return pauses.filter(
      (pause) => !isHandled(pause) && !(isPending(pause) && isUnreachedHold(pause)),
    );
  }

  busy({ id }: Pause): RunBusy {
    const advice = "pass null as the input to carry on with it, or replace: true to drop it";
    return new RunBusy(`the run "${this.runId}" is waiting on pause ${id}; ${advice}`);
  }

  /**
   * Clears the run for new input, or throws `RunBusy`. Gives the key for the new turn's first
   * question. Two starts at once get the same key, so that only one of them can post its cards.
   */
  async makeWay(replace: boolean | undefined, signal?: AbortSignal): Promise<string> {
    const earlier = (await this.all(signal)).filter(({ hold }) => !hold);
    const open = unsettled(earlier);
    const [first] = open;
    if (first) {
      const isRepeat = first.labels[INPUT_LABEL] === this.run.terms.labels?.[INPUT_LABEL];
      const isCalledOff =
        !open.some(isPending) && open.some(({ status }) => status === "cancelled");
      const mayDrop = isCalledOff || (replace && (!isRepeat || isRescue(first)));
      if (!mayDrop || !(await this.drop(DROPPED.replaced))) throw this.busy(first);
    }
    return digest(this.workflow, this.runId, earlier.at(-1)?.id ?? null);
  }

  /** Makes sure that no call of the waiting turn runs. False if some process is running it. */
  async drop(why: string): Promise<boolean> {
    const open = unsettled(await this.all());
    await this.withdraw(open.filter(isPending), why);
    // If none was pending any more, a claim settles who has the turn.
    const [first] = open;
    if (!first) return true;
    const claim = first.target ? undefined : await this.client.claim({ pauseId: first.id });
    if (claim) {
      const mayHaveRun = claim.attempt > 1 && claim.pause.proceed;
      const own = { outcome: mayHaveRun ? undefined : ("skipped" as const), message: why };
      await this.client.ack(claim, echoes(await this.all())(claim.pause) ?? own);
    }
    await this.tellOthers(first);

    // A holder that came before the withdrawal may still be stopping a thread.
    for (const deadline = performance.now() + LONGEST_STOP_MS; ; await sleep(100)) {
      const pauses = await this.all();
      if (unsettled(pauses).length || performance.now() > deadline) return false;
      const members = pauses.filter((pause) => keyOf(pause) === keyOf(first));
      if (members.every(({ handback }) => handback.state !== "claimed")) return true;
    }
  }

  /** Takes back the card that asks whether to carry on, which leaves its hand-back to the caller. */
  async carryOn(signal?: AbortSignal): Promise<void> {
    await this.withdraw((await this.all(signal)).filter(isRescue).filter(isPending), RETRYING);
  }

  async unlessStartedElsewhere<T>(posting: Promise<T>): Promise<T> {
    return posting.catch((error: unknown) => {
      if (!hasCode(error, "idempotency_conflict") && !(error instanceof CannotResume)) throw error;
      throw new RunBusy(`the run "${this.runId}" was started elsewhere at the same time`);
    });
  }

  /** Waits out any outage, for a step that must not be given up because tools have run. */
  async patiently<T>(call: () => Promise<T>, signal?: AbortSignal): Promise<T> {
    return (await this.client.http.poll(async () => ({ value: await call() }), signal)).value;
  }

  /** The question's pauses as they stand, after creating any that are missing. */
  async post(question: Question, checkpoint: unknown): Promise<Pause[]> {
    // Found by label and not by idempotency key alone, since wording may change between deploys.
    const known = new Map((await this.all()).map((pause) => [pause.labels[LABEL], pause]));
    const pauses = [];
    for (const [position, own] of question.requests.entries()) {
      const label = `${question.key}/${position}`;
      const card = underTerms(this.run.terms, own);
      const request = {
        ...card,
        run_id: this.runId,
        workflow: this.workflow,
        summary: shorten(own.summary, LONGEST_SUMMARY),
        labels: { ...card.labels, [LABEL]: label } as Record<string, string>,
        target: this.#settings.target,
        checkpoint,
      };
      const pause =
        known.get(label) ?? (await this.client.create(request, { idempotencyKey: label }));
      const isOfThisTurn = pause.labels[INPUT_LABEL] === request.labels[INPUT_LABEL];
      if (!isOfThisTurn || !same(pause.action, own.action)) {
        throw new CannotResume(`pause ${pause.id} shows another action than the run waits on`);
      }
      pauses.push(pause);
      this.#awaited.add(pause.id);
    }
    return pauses.map((pause) => this.#note(pause));
  }

  /** The question's pauses for the holder of `claimed` to act on. */
  async decisions(question: Question, checkpoint: unknown, claimed: Pause): Promise<Pause[]> {
    const pauses = await this.post(question, checkpoint);
    return pauses.map((pause) => (pause.id === claimed.id ? claimed : lapsed(pause)));
  }

  async withdraw(pauses: Pause[], note = "The run no longer asks this."): Promise<void> {
    for (const { id } of pauses) {
      await this.client.cancel(id, { note }).catch((error: unknown) => {
        if (!hasCode(error, "not_pending")) throw error;
      });
    }
  }

  /** Gives the other cards of `pause`'s question, and any whose call was seen, their own outcome. */
  async tellOthers(pause: Pause): Promise<void> {
    if (pause.hold && !this.seen.size) return;
    try {
      const pauses = await this.all();
      const echo = echoes(pauses);
      for (const other of pauses.filter((one) => !isPending(one) && !one.handback.outcome)) {
        const { id, handback, target } = other;
        const isMember = keyOf(other) === keyOf(pause);
        const report = this.seen.get(id) ?? (isMember ? echo(other) : undefined);
        if (!report) continue;
        if (handback.state === "done") {
          if (report.outcome && id !== pause.id) await this.client.report(id, report);
        } else if (isMember && !target && !isHandled(other)) {
          const claim = await this.client.claim({ pauseId: id });
          if (claim) await this.client.ack(claim, report);
        }
      }
    } catch (error) {
      // Whoever claims them next reports the same, so this must not hide the run's own result.
      this.client.http.warn(`run "${this.runId}": ${describe(error)}`);
    }
  }

  /** Waits for a hand-back worth acting on. `null` once the run has nothing outstanding. */
  nextClaim(signal?: AbortSignal): Promise<Claim | null> {
    return this.client.http.poll(async () => {
      for (;;) {
        // Twice, because a list is no snapshot: it can show an ack but not the pause before it.
        let open = await this.#outstanding(signal);
        if (!open.length) open = await this.#outstanding(signal);
        if (!open.length) return null;

        // A go-ahead is left until its question is decided, so that its ack can say what happened.
        const pending = open.filter(isPending);
        const undecided = new Set(pending.map(keyOf));
        const ready = open
          .filter((pause) => !isPending(pause) && !(pause.proceed && undecided.has(keyOf(pause))))
          .sort((a, b) => Number(b.proceed) - Number(a.proceed));
        for (const { id: pauseId } of ready) {
          signal?.throwIfAborted();
          const claim = await this.client.claim({ pauseId, leaseMs: this.#settings.leaseMs });
          if (claim) return { ...claim, pause: this.#note(claim.pause) };
        }
        if (ready.length || !(await this.#anyResolves(pending, signal))) return undefined;
      }
    }, signal);
  }

  async #anyResolves(pending: Pause[], outer: AbortSignal | undefined): Promise<boolean> {
    const over = new AbortController();
    const signal = outer ? AbortSignal.any([outer, over.signal]) : over.signal;
    const waitMs = pending.length > MOST_LONG_POLLS ? 1000 : LONG_POLL_MS;
    const polls = pending
      .slice(0, MOST_LONG_POLLS)
      .map(({ id }) => this.client.get(id, { waitMs, signal }));
    return !isPending(await Promise.race(polls).finally(() => over.abort()));
  }

  /** Whether the run was cancelled, which voids the approvals that it had. */
  async cancelled(): Promise<boolean> {
    try {
      return (await this.client.run(this.runId)).state === "cancelled";
    } catch (error) {
      if (hasCode(error, "not_found")) return false;
      throw error;
    }
  }
}

/** The cards of a turn that has neither gone on nor been dropped. */
function unsettled(pauses: Pause[]): Pause[] {
  const echo = echoes(pauses);
  return pauses.filter((one) => !one.hold && !isHandled(one) && (isPending(one) || !echo(one)));
}

/** The server stops timing an approval once it is claimed, even if only to wait for the others. */
function lapsed(pause: Pause): Pause {
  const isLate = pause.proceed && pause.valid_until && Date.parse(pause.valid_until) < Date.now();
  return isLate ? { ...pause, status: "expired", proceed: false } : pause;
}
