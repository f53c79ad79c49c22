/**
 * An approval covers one call, and its card is told what was seen of that call.
 *
 * Every adapter hands its approvals to an `ApprovedCall`, at the last point before the tool's body.
 * Nothing else compares a call with its card, or says that one ran.
 */

import { within } from "./ambient.js";
import { applyEdit, type Show, show, withShownDefaults } from "./arguments.js";
import { ArgumentsChanged, describe, EditRefused } from "./errors.js";
import { same } from "./json.js";
import { approvedArgs } from "./pause.js";
import type { Pause, Report } from "./types.js";

const NOT_AS_APPROVED = "Not run. Its arguments are not those that were approved.";
const USED = "Not run. Its approval was used already.";
const NEVER_STARTED = "Not run. The call never reached its tool.";
const END_NOT_SEEN = "It may have begun, but its end was not seen.";

export interface Attempt {
  tool?: string;
  /** What the body is about to get. */
  args: unknown;
  /** The same before a schema filled in its defaults. */
  given?: unknown;
  /** Whether the card was made without the schema, and so shows `given`. */
  showsGiven?: boolean;
  show?: Show;
}

export class ApprovedCall {
  readonly pause: Pause;
  /** Whether it has come as far as its check. */
  isChecked = false;
  #report: Report | undefined;
  /** Whether the body is running, or has succeeded. Only one that threw may be tried again. */
  #isUsed = false;
  readonly #onReport: ((report: Report) => void) | undefined;

  constructor(pause: Pause, onReport?: (report: Report) => void) {
    this.pause = pause;
    this.#onReport = onReport;
  }

  /** What has been seen so far. The last attempt counts. */
  get report(): Report {
    if (!this.pause.proceed) return { outcome: "skipped" };
    return this.#report ?? { outcome: "skipped", message: NEVER_STARTED };
  }

  /** The arguments to run with, which are the card's, or else it throws `ArgumentsChanged`. */
  check({ tool, args, given = args, showsGiven, show: shown = show }: Attempt): unknown {
    this.isChecked = true;
    if (this.#isUsed) throw new ArgumentsChanged(USED);
    const approved = approvedArgs(this.pause);
    try {
      if (tool === undefined || tool === this.pause.action?.tool) {
        if (same(shown(args), approved)) return args;
        if (showsGiven && same(shown(given), approved)) return args;
        const filled = withShownDefaults(args, given, approved, shown);
        if (same(shown(filled), approved)) return filled;
        // An edit may write a value, such as a date, in another way than its class does.
        if (same(shown(applyEdit(args, approved, shown)), shown(args))) return args;
      }
    } catch (error) {
      // What no card could show, or hold, is not what this one showed.
      if (!(error instanceof TypeError || error instanceof EditRefused)) throw error;
    }
    this.skipped(NOT_AS_APPROVED);
    throw new ArgumentsChanged(NOT_AS_APPROVED);
  }

  /** Runs the body, in which alone `currentPause()` is this call's pause. */
  async run<T>(body: () => T): Promise<Awaited<T>> {
    this.#isUsed = true;
    this.unseen();
    try {
      const output = await this.act(body);
      this.returned();
      return output;
    } catch (error) {
      this.threw(error);
      throw error;
    }
  }

  /** For a body that is a generator, whose code runs as each value is asked for. */
  async *follow(
    output: AsyncIterable<unknown>,
    act: <T>(work: () => T) => T = (work) => this.act(work),
  ): AsyncGenerator<unknown, unknown> {
    const source = output[Symbol.asyncIterator]();
    this.#isUsed = true;
    this.unseen();
    try {
      for (;;) {
        const step: IteratorResult<unknown, unknown> = await act(() => source.next());
        if (step.done) return (this.returned(), step.value);
        yield step.value;
      }
    } catch (error) {
      this.threw(error);
      throw error;
    } finally {
      await source.return?.();
    }
  }

  act<T>(work: () => T): T {
    return within({ pause: () => this.pause }, work);
  }

  returned(): void {
    this.#see({ outcome: "ran" });
  }

  threw(error: unknown): void {
    this.#isUsed = false;
    this.#see({ outcome: "failed", message: describe(error) });
  }

  skipped(message = NEVER_STARTED): void {
    this.#see({ outcome: "skipped", message });
  }

  /** What was not seen has no outcome. */
  unseen(message = END_NOT_SEEN): void {
    this.#see({ message });
  }

  #see(report: Report): void {
    this.#report = report;
    if (this.pause.proceed) this.#onReport?.(report);
  }
}
