/**
 * One stretch of a thread, up to its end, its next question, a hold or an error.
 *
 * LangGraph's own resume is never used: it gives answers out by position, and opens every
 * breakpoint. A leg runs the graph with no input, and each place that asks looks up its own slot.
 * An answer therefore reaches only the place and the value that its card showed, and only once.
 */

import { GraphInterrupt } from "@langchain/langgraph";

import { ApprovedCall } from "../call.js";
import { CannotResume } from "../errors.js";
import type { Pause, Report } from "../types.js";
import type { Asked, Entry, Journal } from "./journal.js";
import type { Layout } from "./layout.js";

export interface LegOptions {
  journal: Journal;
  layout: Layout;
  /** The run's pauses, by id. */
  pauses: Map<string, Pause>;
  /** By slot, the decisions to give out. */
  answers: Map<string, Pause>;
  /** The escalation that a supervisor is to take over after. */
  escalation?: { node: string; pause: Pause };
  /** Asks Pausegate whether the step that begins with this node may run. */
  mayRun: (node: string) => Promise<boolean>;
}

const MOST_MISSES = 3;

export class Leg {
  readonly journal: Journal;
  readonly layout: Layout;
  readonly pauses: Map<string, Pause>;
  readonly isResume: boolean;
  readonly escalation: LegOptions["escalation"];
  /** The answers that nothing has taken yet. */
  readonly answers: Map<string, Pause>;
  readonly asked = new Map<string, Asked>();
  /** The values of the interrupts that have cards. */
  readonly raised = new Set<unknown>();
  /** The answers of nodes that asked again, which they need when they next start. */
  readonly kept: Entry["given"] = {};
  /** The errors of tool calls in earlier legs, each to be thrown again in place of its call. */
  readonly oldErrors: Set<string>;
  /** The approvals of reviews that a node has taken up in this leg. */
  readonly adopted = new Set<string>();
  /** What calls of a model threw. */
  readonly modelErrors = new Set<unknown>();
  /** Kept here as well as thrown, since a `ToolNode` or a retry could swallow it. */
  failure: { error: unknown } | undefined;
  /** Whether the graph stopped at something that is not ours, which a resume might walk through. */
  isStuck = false;
  readonly #calls = new Map<string, ApprovedCall>();
  readonly #mayRun: LegOptions["mayRun"];
  readonly #steps = new Map<unknown, Promise<boolean>>();

  constructor({ journal, layout, pauses, answers, escalation, mayRun }: LegOptions) {
    this.journal = journal;
    this.layout = layout;
    this.pauses = pauses;
    this.answers = answers;
    this.isResume = answers.size > 0;
    this.oldErrors = new Set(Object.keys(journal.entry.results));
    this.escalation = escalation;
    this.#mayRun = mayRun;
  }

  /** Parks the thread before a step of the outermost graph, if it is held or cannot go on. */
  async boundary(step: unknown, node: string, runsTools: boolean): Promise<void> {
    // The claim was the go-ahead for the step that asked, and for the calls that it reviewed.
    const isReviewed = runsTools && this.journal.entry.reviewed.some(({ spent }) => !spent);
    const isClaimed = this.isResume && (this.#steps.size === 0 || isReviewed);
    const check = () =>
      this.#mayRun(node).catch((error: unknown) => {
        this.failure ??= { error };
        return false;
      });
    if (this.failure || !this.#steps.has(step)) {
      const isOpen = !this.failure;
      this.#steps.set(step, isOpen && !isClaimed ? check() : Promise.resolve(isOpen));
    }
    if (!(await this.#steps.get(step))) throw this.interruption({ held: node });
  }

  /** Whether the leg failed on a model's error, which a middleware may have wrapped. */
  get hasModelFailed(): boolean {
    const causes = new Set([this.failure?.error]);
    for (const error of causes) if (error instanceof Error) causes.add(error.cause);
    return [...causes].some((error) => this.modelErrors.has(error));
  }

  interruption(about: object): GraphInterrupt {
    const value = { pausegate: about };
    this.raised.add(value);
    return new GraphInterrupt([{ value }]);
  }

  /** The error for a shape that cannot be gated. */
  refuse(why: string): CannotResume {
    const error = new CannotResume(why);
    this.failure ??= { error };
    return error;
  }

  /** The one call that `pause` covers. What is seen of it goes to the journal. */
  callFor(pause: Pause): ApprovedCall {
    const note = (report: Report) => void (this.journal.entry.reports[pause.id] = report);
    if (!this.#calls.has(pause.id)) this.#calls.set(pause.id, new ApprovedCall(pause, note));
    return this.#calls.get(pause.id) as ApprovedCall;
  }

  /** Once the graph has stopped: what came of each decision, and the new count of misses. */
  account(decisions: Pause[], isParked: boolean): { reports: Report[]; misses: number } {
    const { entry } = this.journal;
    const unused = new Set(this.answers.values());
    const hasMissed =
      this.asked.size > 0 && decisions.some((one) => one.proceed && unused.has(one));
    const misses = hasMissed ? entry.misses + 1 : 0;
    const why = this.failure ? "the step failed first" : "the step no longer asks about this value";
    if (misses >= MOST_MISSES) {
      this.refuse(
        "a node asks about another value each time that it starts; work the value out in an " +
          "earlier node, or in a task()",
      );
    }
    const reports = decisions.map((pause): Report => {
      if (!pause.proceed) return { outcome: "skipped" };
      const notRun: Report = { outcome: "skipped", message: `Not run: ${why}.` };
      const notYet = { message: "It was passed on, and its call has not been made yet." };
      const unmade = isParked ? notYet : this.callFor(pause).report;
      return entry.reports[pause.id] ?? (unused.has(pause) ? notRun : unmade);
    });
    return { reports, misses };
  }
}
