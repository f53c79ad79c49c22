/** The server's event stream, followed across outages. */

import { describe } from "./errors.js";
import { backoff, type Http, mayPass, problem, sleep, unexpected, Watchdog } from "./http.js";
import { parse } from "./json.js";
import { refuseUnknown } from "./options.js";
import type { Abortable, PausegateEvent } from "./types.js";

export interface EventOptions extends Abortable {
  runId?: string;
  /** An event's id, or `"0"` for all that is retained. By default, the stream starts from now. */
  after?: string;
}

/** The server sends a comment far more often than this. */
const SILENCE_MS = 90_000;

export async function* followEvents(
  http: Http,
  { runId, after, signal, ...rest }: EventOptions,
): AsyncGenerator<PausegateEvent, void> {
  refuseUnknown(rest);
  for (let failures = 0; ; failures++) {
    signal?.throwIfAborted();
    const call = { fields: { run_id: runId }, headers: { "last-event-id": after } };
    const send = http.prepare("GET", "/v1/events", call);
    const watchdog = new Watchdog(SILENCE_MS, signal);
    try {
      const response = await send(watchdog.signal);
      if (!response.ok) throw problem(response, await response.text());
      const isStream = response.headers.get("content-type")?.startsWith("text/event-stream");
      if (!isStream || !response.body) throw unexpected(response);
      failures = 0;
      let unread = "";
      for await (const text of response.body.pipeThrough(new TextDecoderStream())) {
        watchdog.feed();
        const frames = (unread + text).split(/\r?\n\r?\n/);
        unread = frames.pop() ?? "";
        for (const frame of frames) {
          // The opening frame has an id and no data, so that even a quiet stream loses nothing.
          after = field(frame, "id") || after;
          const data = field(frame, "data");
          if (data) yield { ...(parse(data) as PausegateEvent), id: after };
        }
      }
    } catch (error) {
      signal?.throwIfAborted();
      if (!mayPass(error)) throw error;
      if (failures === 0) http.warn(`the event stream broke (${describe(error)}); reconnecting`);
    } finally {
      watchdog.stop();
    }
    await sleep(backoff(failures), signal);
  }
}

function field(frame: string, name: string): string {
  const lines = frame.split("\n").filter((line) => line.startsWith(`${name}:`));
  return lines.map((line) => line.slice(name.length + 1).trim()).join("\n");
}
