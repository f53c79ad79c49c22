/**
 * Moving one thread along. The checkpointer says what the thread waits for, Pausegate says what was
 * decided, and any process can carry on from the two. A hand-back is acked only once the thread
 * has ended or its next cards exist, so a crash always leaves something to be offered again.
 */

import { randomUUID } from "node:crypto";

import { Command, getConfig, isCommand } from "@langchain/langgraph";

import { CannotResume, ClaimLost, RunBusy, runEnded } from "../errors.js";
import { parse, same, stringify } from "../json.js";
import type { Handback, Settlement } from "../lease.js";
import { digest, isHandled, isPending, isUnreachedHold, refusalText, shorten } from "../pause.js";
import type { Cards } from "../runner/cards.js";
import {
  allDecided,
  DROPPED,
  echoes,
  keyOf,
  type Question,
  settle,
  waits,
} from "../runner/question.js";
import { isRescue, isToCarryOn, rescue, retries } from "../runner/recovery.js";
import type { Session } from "../runner/runner.js";
import type { Abortable, Pause, Report } from "../types.js";
import { type Asked, blank, type Entry, type Settled } from "./journal.js";
import type { Layout } from "./layout.js";
import { Leg, type LegOptions } from "./leg.js";
import { selfTest } from "./selftest.js";
import { type Config, configFor, ownText, type RunValues, type Settings } from "./settings.js";
import type { Standing, Thread } from "./thread.js";

export interface GraphResult<Values> {
  /** `stopped` means that a refusal ended it. Only `start` leaves it `waiting` or `held`. */
  status: "finished" | "stopped" | "cancelled" | "waiting" | "held";
  threadId: string;
  values: Values;
  /** The pauses that this call met, oldest first. */
  pauses: Pause[];
}

export interface SessionOptions extends Layout, Abortable {
  supervisor?: string;
  /** The `GatedGraph`'s own config. */
  config: Config;
  /** The settings of this call. */
  own?: Settings;
  replace?: boolean;
  emit?: (chunk: unknown) => void;
}

type Failure = { error: unknown } | undefined;

interface Decided {
  key: string;
  cards: Asked[];
  decisions: Pause[];
  unacked: Settled[];
}

/** How to run one leg. */
interface Course extends Abortable {
  config: Config;
  decided?: Decided;
  lease?: AbortSignal;
  last?: Entry["last"];
  escalation?: LegOptions["escalation"];
  /** For new input: the key of its first question. */
  key?: string;
}

interface Ending {
  reports: Report[];
  failure: Failure;
  hasModelFailed?: boolean;
}

const TICKET = { adapter: "langgraph-js" };
const CANCELLED = "Not run. The run was cancelled.";
const LONGEST_STEP = 128;

export class GraphSession<Values> implements Session<unknown, GraphResult<Values>> {
  ended = false;
  /** Read while the thread was ours. After an ack or a card, it may hold another turn. */
  #left: Standing | undefined;
  readonly #cards: Cards<RunValues>;
  readonly #thread: Thread;
  readonly #options: SessionOptions;

  constructor(cards: Cards<RunValues>, thread: Thread, options: SessionOptions) {
    this.#cards = cards;
    this.#thread = thread;
    this.#options = options;
  }

  async begin(input: unknown): Promise<void> {
    if (isCommand(input)) {
      throw new TypeError("a Command would skip the gates; pass the graph's input, or null");
    }
    if (getConfig()?.configurable?.__pregel_read) {
      throw new TypeError("a GatedGraph cannot run in a node; gate the outermost graph");
    }
    await selfTest();
    const { failure } = await (input === null ? this.#carryOn() : this.#beginTurn(input));
    if (failure) throw failure.error;
  }

  async #beginTurn(input: unknown): Promise<{ failure?: Failure }> {
    const [cards, thread] = [this.#cards, this.#thread];
    const { replace, signal } = this.#options;
    const own = ownText(this.#options.own);
    const config = await configFor(cards.run, this.#options.config, { started: own, now: own });
    const held = (await cards.all(signal)).find((one) => one.hold?.reached && !isHandled(one));
    if (held) throw cards.busy(held);
    const key = await cards.makeWay(replace, signal);
    if (await cards.cancelled()) throw runEnded(thread.id, "cancelled");
    const { question } = await thread.journal.load();
    if (question) await thread.stop(`Not run. ${DROPPED.replaced}`);
    const { terms, digests: shared } = cards.run.stored;
    await thread.journal.save({ ...blank(), settings: { own, shared }, terms, turn: randomUUID() });
    return this.#advance(input, { config, signal, key });
  }

  async #carryOn(): Promise<{ failure?: Failure }> {
    const [cards, thread] = [this.#cards, this.#thread];
    const { signal } = this.#options;
    await cards.carryOn(signal);
    // Listed before the journal is read, which is then at least as new as any ack in the list.
    const known = await cards.all(signal);
    await this.#load(known);
    const { tasks } = await thread.requireCheckpoint();
    const isWaiting = known.some((pause) => !isHandled(pause) && !isUnreachedHold(pause));
    if (await cards.cancelled()) return {};
    const posted = await this.#post();
    if (isWaiting || !posted.every(isHandled) || !tasks.length) return {};
    const config = await this.#config();
    const { terms, digests: shared } = cards.run.stored;
    const settings = thread.journal.entry.settings ?? { own: ownText(this.#options.own), shared };
    await thread.journal.save({ settings, terms, question: undefined, given: {} });
    return this.#advance(null, { config, signal });
  }

  /** Reads the journal, and takes on the terms that the turn began with. */
  async #load(known: Pause[]): Promise<Entry> {
    const entry = await this.#thread.journal.load();
    const stored = { terms: entry.terms, digests: entry.settings?.shared };
    this.#cards.run.restore(stored, known.findLast(keyOf));
    return entry;
  }

  #config(): Promise<Config> {
    const now = ownText(this.#options.own);
    const started = this.#thread.journal.entry.settings?.own ?? now;
    return configFor(this.#cards.run, this.#options.config, { started, now });
  }

  async act(
    { pause, checkpoint, signal: lease }: Handback,
    unattended?: Abortable,
  ): Promise<Settlement> {
    const [cards, thread] = [this.#cards, this.#thread];
    const isOurs = same(checkpoint, TICKET);
    if (pause.hold && (isUnreachedHold(pause) || !isOurs)) return { outcome: "skipped" };
    if (!isOurs)
      throw new CannotResume("a graph's worker got this pause; give it a workflow of its own");
    await selfTest();
    const known = await cards.all();
    const echoed = echoes(known)(pause);
    if (echoed) return echoed;
    const { tasks } = await thread.requireCheckpoint();
    const { question, last } = await this.#load(known);
    const settled = last ? [...(last.unacked ?? []), { key: last.key, reports: last.reports }] : [];

    if (await cards.cancelled()) {
      await this.#stop(CANCELLED);
      return { outcome: "skipped", message: DROPPED.cancelled };
    }
    if (isRescue(pause) && !isToCarryOn(pause)) return { outcome: "skipped" };
    if ((pause.hold || isRescue(pause)) && !question) {
      if (!tasks.length) return this.#end().then(() => ({ outcome: "ran" }));
      const { failure } = await this.#resume(
        null,
        { config: await this.#config(), lease },
        unattended,
      );
      return { outcome: "ran", failure };
    }
    if (!question || question.key !== keyOf(pause)) {
      // An earlier holder may have died between moving the thread on and posting its next cards.
      await this.#post();
      const own = settled.find(({ key }) => key === keyOf(pause));
      if (own) return settle(pause, own.reports);
      return { outcome: "skipped", message: "The run no longer asks this." };
    }

    const asked = parse(question.cards) as Asked[];
    const decisions = await cards.decisions(questionOf(question), TICKET, pause);
    // Once a dead holder's lease lapses, the next question can be claimed ahead of that holder's.
    const open = new Set(known.filter((one) => !isHandled(one)).map(keyOf));
    const unacked = settled.filter(({ key }) => open.has(key));
    const decided = { key: question.key, cards: asked, decisions, unacked };
    const refusals = decisions.filter(
      (one, at) => asked[at]?.vital && !one.proceed && !isPending(one),
    );
    const refusal = refusals.find(({ status }) => status === "escalated") ?? refusals[0];
    if (refusal) return this.#refuse(pause, refusal, decided, lease, unattended);
    if (!allDecided(decisions)) return waits(pause);
    const { reports, failure } = await this.#resume(
      null,
      { config: await this.#config(), decided, lease },
      unattended,
    );
    return settle(pause, reports, failure);
  }

  async #refuse(
    pause: Pause,
    refusal: Pause,
    decided: Decided,
    lease: AbortSignal,
    unattended: Abortable | undefined,
  ): Promise<Settlement> {
    const supervisor = refusal.status === "escalated" ? this.#options.supervisor : undefined;
    const config = supervisor && (await this.#config());
    const sequel = supervisor ? `${supervisor} took over` : "the run stopped";
    const message = `Not run: ${refusal.step} was ${refusal.status}, and ${sequel}.`;
    const reports = decided.decisions.map((): Report => ({ outcome: "skipped", message }));
    const last = { key: decided.key, reports, unacked: decided.unacked };
    await this.#cards.withdraw(decided.decisions.filter(isPending), message);
    if (!supervisor || !config) {
      await this.#stop(refusalText(refusal), last);
      return settle(pause, reports);
    }
    await this.#thread.stop(refusalText(refusal));
    Object.assign(this.#thread.journal.entry, { given: {}, results: {}, reviewed: [] });
    const goto = new Command({ goto: supervisor });
    const { failure } = await this.#resume(
      goto,
      { config, lease, last, escalation: { node: supervisor, pause: refusal } },
      unattended,
    );
    return settle(pause, reports, failure);
  }

  async #stop(why: string, last = this.#thread.journal.entry.last): Promise<void> {
    await this.#thread.stop(why);
    await this.#thread.journal.save({ ...blank(), stopped: true, last });
    await this.#end();
  }

  async #end(): Promise<void> {
    this.#left = this.#thread.standing(await this.#thread.look());
    this.ended = true;
  }

  async #post(): Promise<Pause[]> {
    const { question } = this.#thread.journal.entry;
    return question ? this.#cards.post(questionOf(question), TICKET) : [];
  }

  async keepResult(error: unknown): Promise<void> {
    const key = digest(this.#cards.workflow, this.#thread.id, randomUUID());
    await this.#cards.patiently(() => this.#cards.post({ key, requests: [rescue(error)] }, TICKET));
  }

  /** Like `#advance`. With no caller to do it, it tries again after a model's error. */
  async #resume(
    input: unknown,
    course: Course,
    unattended: Abortable | undefined,
  ): Promise<Ending> {
    const { config, lease } = course;
    const first = await this.#advance(input, course);
    let ending = first;
    const again = retries(AbortSignal.any([unattended?.signal, lease].filter((one) => !!one)));
    while (unattended && ending.hasModelFailed) {
      if ((await again.next()).done) {
        await this.keepResult(ending.failure?.error);
        break;
      }
      ending = await this.#advance(null, { config, lease });
    }
    return { ...ending, reports: first.reports };
  }

  /** Runs one leg, and records how it ended. If this throws, it is safe to call again. */
  async #advance(input: unknown, course: Course): Promise<Ending> {
    const [cards, thread] = [this.#cards, this.#thread];
    const { journal } = thread;
    const { config, decided, lease, signal } = course;
    const leg = await this.#leg(course);
    lease?.throwIfAborted();
    const run = () => thread.run(leg, input, { ...config, signal }, this.#options.emit);
    await cards.run.within(run).catch((error: unknown) => (leg.failure ??= { error }));
    if (course.key) await this.#requireTurn();
    if (leg.failure?.error instanceof ClaimLost && lease?.aborted) throw leg.failure.error;

    const state = await thread.look();
    const isParked = state.tasks.length > 0;
    const { reports, misses } = leg.account(decided?.decisions ?? [], isParked);
    for (const [id, report] of Object.entries(journal.entry.reports)) cards.seen.set(id, report);
    const last = decided
      ? { key: decided.key, reports, unacked: decided.unacked }
      : (course.last ?? journal.entry.last);
    let { failure } = leg;
    if (leg.isStuck || (isParked && (await cards.patiently(() => cards.cancelled())))) {
      await this.#stop(CANCELLED, last);
      return { reports, failure };
    }

    const asked = failure ? [] : [...leg.asked.values()];
    const text = stringify(asked);
    const key = course.key ?? digest(cards.workflow, thread.id, journal.entry.number, text);
    const results = Object.entries(journal.entry.results);
    await journal.save({
      ...blank(),
      last,
      question: asked.length ? { key, cards: text } : undefined,
      given: asked.length ? leg.kept : {},
      parsed: asked.length ? journal.entry.parsed : {},
      // After a failure, the calls that failed are to be tried again.
      results: Object.fromEntries(
        results.filter(([, result]) => isParked && (!failure || "output" in result)),
      ),
      reviewed: isParked ? journal.entry.reviewed : [],
      misses: failure ? 0 : misses,
    });
    this.#left = thread.standing(state);
    const posting = cards.patiently(() => this.#post());
    await (course.key ? cards.unlessStartedElsewhere(posting) : posting).catch(
      (error: unknown) => (failure ??= { error }),
    );
    this.ended = !failure && !isParked;
    return { reports, failure, hasModelFailed: leg.hasModelFailed };
  }

  /** A checkpointer has no locks. Of two processes that give a thread input, the earlier yields. */
  async #requireTurn(): Promise<void> {
    const { id, journal } = this.#thread;
    if ((await journal.stored())?.turn === journal.entry.turn) return;
    throw new RunBusy(`the run "${id}" was started elsewhere at the same time`);
  }

  async #leg({ decided, lease, escalation, key }: Course): Promise<Leg> {
    const cards = this.#cards;
    const { id, journal } = this.#thread;
    const { given, reviewed } = journal.entry;
    const known = Object.keys(given).length || reviewed.length ? await cards.all() : [];
    const pauses = new Map([...known, ...(decided?.decisions ?? [])].map((one) => [one.id, one]));
    const answers = new Map<string, Pause>();
    for (const [slot, decision] of Object.entries(decided ? given : {})) {
      const pause = pauses.get(decision.id);
      if (pause) answers.set(slot, { ...pause, ...decision });
    }
    decided?.cards.forEach(({ slot }, at) => answers.set(slot, decided.decisions[at] as Pause));

    const mayRun = async (node: string) => {
      lease?.throwIfAborted();
      if (key) await this.#requireTurn();
      const signal = lease ?? this.#options.signal;
      const step = shorten(node, LONGEST_STEP);
      const report = { workflow: cards.workflow, step, checkpoint: TICKET, signal };
      const { proceed, state } = await cards.patiently(
        () => cards.client.boundary(id, report),
        signal,
      );
      if (state === "finished") throw runEnded(id, state);
      return proceed;
    };
    return new Leg({ journal, layout: this.#options, pauses, answers, escalation, mayRun });
  }

  async result(waited: boolean): Promise<GraphResult<Values>> {
    const [cards, thread] = [this.#cards, this.#thread];
    const pauses = await cards.met();
    const left = waited && !this.ended ? undefined : this.#left;
    const { status, values } = left ?? (await thread.latestStanding());
    const result = { status, threadId: thread.id, values: values as Values, pauses };
    if (status === "finished") return result;
    if (await cards.cancelled()) return { ...result, status: "cancelled" };
    if (waited && status !== "stopped") {
      const why = pauses.findLast(({ handback }) => handback.message)?.handback.message;
      throw new CannotResume(`the thread "${thread.id}" failed in another process: ${why}`);
    }
    return result;
  }
}

function questionOf({ key, cards }: { key: string; cards: string }): Question {
  return { key, requests: (parse(cards) as Asked[]).map(({ request }) => request) };
}
