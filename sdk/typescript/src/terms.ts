/**
 * A run's terms travel with it. What its cards say to the routes is fixed when new input begins a
 * turn, and so is whom it runs for. Both are stored, and bind whichever process resumes the run.
 */

import { within } from "./ambient.js";
import { CannotResume } from "./errors.js";
import { type Digests, digestsOf, differences, fingerprint } from "./fingerprint.js";
import { same } from "./json.js";
import { refuseApiNames } from "./options.js";
import type { CardOptions, Pause, Terms } from "./types.js";

/** The run that `forRun` is asked about. */
export interface RunInfo {
  id: string;
  requester: string | undefined;
  labels: Record<string, string>;
}

export interface Identified {
  /** Compared in place of the other values, for those that change, such as a rotating token. */
  identity?: unknown;
}

export type ForRun<Values> = (run: RunInfo) => (Values & Identified) | Promise<Values & Identified>;

export interface StoredTerms {
  terms: Terms;
  digests?: Digests;
}

/** The label with a digest of the turn's input, by which a double submit is known. */
export const INPUT_LABEL = "sdk.input";

/** The options under the API's names. Each goes over those before it, and labels are merged. */
export function termsOf(...layers: (CardOptions | undefined)[]): Terms {
  for (const layer of layers) refuseApiNames(layer ?? {});
  const last = <K extends keyof CardOptions>(key: K) =>
    layers.findLast((layer) => layer?.[key] !== undefined)?.[key];
  const [timeout, replyTo] = [last("timeout"), last("replyTo")];
  if (timeout !== undefined && typeof timeout !== "string") {
    throw new TypeError('give the timeout its unit, as in "30m"');
  }
  const labels = Object.fromEntries(layers.flatMap((layer) => Object.entries(layer?.labels ?? {})));
  return {
    detail: last("detail"),
    timeout,
    requester: last("requester"),
    labels: last("labels") && labels,
    reply_to: replyTo && { channel: replyTo.channel, thread_ts: replyTo.threadTs },
  };
}

/** One card of a run. It may add to the run's terms, but cannot free its requester to approve. */
export function underTerms<Card extends Terms>(run: Terms | undefined, card: Card): Card {
  return {
    ...card,
    detail: [run?.detail, card.detail].filter(Boolean).join("\n") || undefined,
    timeout: card.timeout ?? run?.timeout,
    requester: run?.requester ?? card.requester,
    labels: run?.labels ? { ...run.labels, ...card.labels } : card.labels,
    reply_to: card.reply_to ?? run?.reply_to,
  };
}

/** The terms of a run of which only a card is known. Its detail is about that card alone. */
export function termsOn({ requester, labels, reply_to, timeout }: Partial<Pause> = {}): Terms {
  return { requester, labels, reply_to, timeout };
}

/** Runs `work` so that the cards that it asks for by itself have the run's terms. */
export function withinRun<T>(id: string, terms: Terms, work: () => T): T {
  return within({ run: { id, terms: { ...terms, labels: ownLabels(terms) } } }, work);
}

function ownLabels({ labels }: Terms): Record<string, string> {
  return Object.fromEntries(
    Object.entries(labels ?? {}).filter(([key]) => !key.startsWith("sdk.")),
  );
}

/** One run's terms, in the process that is moving it along. */
export class RunTerms<Values = object> {
  terms: Terms = {};
  #digests: Digests | undefined;
  #identity: unknown;
  /** What this process began the turn with. Tools may change it, and it stays the same thing. */
  #began: Record<string, unknown> = {};
  readonly #id: string;
  readonly #forRun: ForRun<Values> | undefined;

  constructor(id: string, forRun?: ForRun<Values>) {
    this.#id = id;
    this.#forRun = forRun;
  }

  begin(terms: Terms, input: unknown): void {
    const labels = { ...terms.labels, [INPUT_LABEL]: fingerprint(this.#id, input) };
    this.terms = { ...terms, labels };
  }

  /** A run that was stored without its terms has those of its latest card. */
  restore(stored: Partial<StoredTerms>, latest: Pause | undefined): void {
    this.terms = stored.terms ?? termsOn(latest);
    if (!same(stored.digests, this.#digests)) this.#began = {};
    this.#digests = stored.digests;
  }

  within<T>(work: () => T): T {
    return withinRun(this.#id, this.terms, work);
  }

  get stored(): StoredTerms {
    return { terms: this.terms, digests: this.#digests };
  }

  /** What `forRun` gives for this run, of which the adapter takes `keys`. */
  async values(keys: (keyof Values & string)[]): Promise<Partial<Values>> {
    if (!this.#forRun) return {};
    const requester = this.terms.requester ?? undefined;
    const given = await this.#forRun({ id: this.#id, requester, labels: ownLabels(this.terms) });
    const known: string[] = [...keys, "identity"];
    if (!given || Object.keys(given).some((key) => !known.includes(key))) {
      throw new TypeError(`forRun must return an object with any of ${known.join(", ")}`);
    }
    this.#identity = given.identity;
    return given;
  }

  /** Notes what the turn begins with. From then on, throws `CannotResume` for anything else. */
  verify(values: Record<string, unknown>): void {
    const parts = this.#identity === undefined ? values : { identity: this.#identity };
    if (!this.#digests) {
      [this.#digests, this.#began] = [digestsOf(this.#id, parts), parts];
      return;
    }
    const changed = differences(this.#id, this.#digests, parts).filter((name) => {
      const part = name.split(".")[0] as string;
      return parts[part] === undefined || parts[part] !== this.#began[part];
    });
    if (changed.length) {
      throw new CannotResume(
        `the run "${this.#id}" was started with another ${changed.join(", ")}, so nothing ran; ` +
          "give every process the same forRun, and have it return an identity if a value may change",
      );
    }
  }
}
