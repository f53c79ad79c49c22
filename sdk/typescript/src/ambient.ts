/** What the calling code is part of, followed across its awaits. */

import { AsyncLocalStorage } from "node:async_hooks";

import type { Pause, Terms } from "./types.js";

interface Ambient {
  pause?: () => Pause | undefined;
  /** The run that an adapter or a worker is moving along, whose terms are on each new card. */
  run?: { id: string; terms: Terms };
  /** The run whose claim the caller holds. */
  claimed?: string;
}

// One for the process, which may load this package both as an ES module and as CommonJS.
const globals = globalThis as Record<symbol, AsyncLocalStorage<Ambient> | undefined>;
const storage = (globals[Symbol.for("pausegate.ambient")] ??= new AsyncLocalStorage<Ambient>());

export function ambient(): Ambient {
  return storage.getStore() ?? {};
}

export function within<T>(changes: Ambient, work: () => T): T {
  return storage.run({ ...ambient(), ...changes }, work);
}

/**
 * The pause that approved the calling code, and `undefined` in code that needed no approval. Its
 * `id` is the same on every attempt, which makes it the idempotency key for the effect.
 */
export function currentPause(): Pause | undefined {
  return ambient().pause?.();
}
