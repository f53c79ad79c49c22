/** Receiving decisions from a webhook target, for code that is not running while it waits. */

import { Webhook } from "standardwebhooks";

import { within } from "./ambient.js";
import { Client, LONGEST_MESSAGE } from "./client.js";
import { CannotResume, describe, Retry } from "./errors.js";
import { sleep } from "./http.js";
import { parse } from "./json.js";
import { type Handback, type Settlement } from "./lease.js";
import { isHandled, shorten } from "./pause.js";
import type { Pause, Report } from "./types.js";
import { dispatch, type Handlers, reportError, type ServeOptions } from "./worker.js";

export interface ReceiverOptions extends Pick<ServeOptions, "onError"> {
  /** The target's `whsec_` secret. */
  secret: string;
  /**
   * When to answer although the work is not done, so that the server does not time out and send
   * the decision again. Keep it under the target's `timeout`. 25 s by default.
   */
  replyWithinMs?: number;
  /** The platform's way to keep a function alive after it has answered. */
  waitUntil?: (work: Promise<unknown>) => void;
}

export type WebhookOptions = ReceiverOptions & Handlers & { client?: Client };

export type WebhookHandler = (request: Request) => Promise<Response>;

/** Work on a delivery. */
export interface Progress {
  ending: Promise<Settlement>;
  /** What has been seen so far, or `undefined` while aborting the work would leave nothing run. */
  soFar(): Report | undefined;
}

interface Delivery {
  /** `undefined` if it is not to be acted on now. */
  ending: Promise<Report | undefined>;
  /** The answer for a server that cannot wait any longer. It throws if nothing has begun. */
  cutShort(): Report;
}

const STILL_RUNNING = "It had begun, and not yet ended, when its receiver had to answer.";
const LARGEST_BODY = 16 << 20;
const REMEMBERED = 1000;

/** This process's latest deliveries. A repeat that comes before the server's ack joins the first. */
const deliveries = new Map<string, Delivery>();

/** A route handler that checks each delivery's signature, ignores repeats and calls a handler. */
export function webhook(options: WebhookOptions): WebhookHandler {
  return receiver(options.client ?? new Client(), options, (handback) => ({
    ending: dispatch(options, handback),
    soFar: () => ({}),
  }));
}

export function receiver(
  client: Client,
  options: ReceiverOptions,
  act: (handback: Handback) => Progress,
): WebhookHandler {
  const { secret, replyWithinMs = 25_000, waitUntil } = options;
  if (typeof secret !== "string" || !/^whsec_./.test(secret)) {
    throw new TypeError("pass the target's secret, which starts with whsec_");
  }
  const verifier = new Webhook(secret);

  function deliver(pause: Pause, checkpoint: unknown): Delivery {
    const tooLate = new AbortController();
    let progress: Progress | undefined;
    let owesOutcome = false;
    const forget = () => deliveries.get(pause.id) === delivery && deliveries.delete(pause.id);

    async function work(): Promise<Report | undefined> {
      const now = await client.get(pause.id, { signal: AbortSignal.timeout(replyWithinMs / 2) });
      if (isHandled(now)) return {};
      // Not being delivered just now: this is a replay, perhaps of a run that is held.
      if (now.handback.state !== "claimed") return undefined;
      const { signal } = tooLate;
      signal.throwIfAborted();
      const handback = { pause, checkpoint, attempt: pause.handback.attempts, signal };
      progress = within({ claimed: pause.run_id, pause: undefined }, () => act(handback));
      const { outcome, message, failure } = await progress.ending;
      if (failure) await reportError(client, options, failure.error, pause);
      if (owesOutcome && outcome) await reportLate(client, pause, { outcome, message });
      return { outcome, message: message && shorten(message, LONGEST_MESSAGE) };
    }

    const ending = work().catch(async (error: unknown) => {
      await reportError(client, options, error, pause);
      throw error;
    });
    ending.then((report) => report ?? forget(), forget);
    const delivery: Delivery = {
      ending,
      cutShort() {
        const seen = progress?.soFar();
        if (!seen) {
          forget();
          tooLate.abort(new Retry("the run was not ready to go on in time"));
          throw tooLate.signal.reason;
        }
        const outcome = pause.proceed ? seen.outcome : "skipped";
        owesOutcome = !outcome;
        return { outcome, message: shorten(seen.message ?? STILL_RUNNING, LONGEST_MESSAGE) };
      },
    };
    deliveries.set(pause.id, delivery);
    const [oldest] = deliveries.keys();
    if (oldest && deliveries.size > REMEMBERED) deliveries.delete(oldest);
    return delivery;
  }

  return async (request) => {
    const body = await readBody(request);
    if (body === undefined) return new Response("The body is too large.", { status: 413 });
    try {
      verifier.verify(body, Object.fromEntries(request.headers));
    } catch {
      return new Response("The signature is wrong.", { status: 401 });
    }
    const { pause, checkpoint } = (parse(body) as { data: Handback }).data;
    const delivery = deliveries.get(pause.id) ?? deliver(pause, checkpoint);
    waitUntil?.(delivery.ending.catch(() => undefined));

    const answered = new AbortController();
    const late = sleep(replyWithinMs, answered.signal).then(() => delivery.cutShort());
    try {
      const report = await Promise.race([delivery.ending, late]);
      return report ? Response.json(report) : new Response(null, { status: 409 });
    } catch (error) {
      if (error instanceof CannotResume) return new Response(null, { status: 410 });
      const seconds = Math.ceil((error instanceof Retry ? error.delayMs : 0) / 1000);
      return new Response(null, { status: 503, headers: { "retry-after": String(seconds) } });
    } finally {
      answered.abort();
    }
  };
}

/** Reports an outcome that came after the reply, once the server has taken that reply in. */
async function reportLate(client: Client, { id }: Pause, report: Report): Promise<void> {
  const signal = AbortSignal.timeout(10_000);
  const handled = async () => isHandled(await client.get(id, { signal })) || undefined;
  try {
    await client.http.poll(handled, signal);
    await client.report(id, report);
  } catch (error) {
    client.http.warn(`the outcome of pause ${id} was not reported: ${describe(error)}`);
  }
}

async function readBody({ body }: Request): Promise<string | undefined> {
  const chunks: Uint8Array[] = [];
  let size = 0;
  for await (const chunk of (body ?? []) as AsyncIterable<Uint8Array>) {
    size += chunk.length;
    if (size > LARGEST_BODY) return undefined;
    chunks.push(chunk);
  }
  return Buffer.concat(chunks).toString();
}
