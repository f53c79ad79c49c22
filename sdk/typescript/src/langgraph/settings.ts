/** The `configurable` values and the context that a thread was started with, and resumes with. */

import type { RunnableConfig } from "@langchain/core/runnables";

import { CannotResume } from "../errors.js";
import { isRecord, parse, same, stringify } from "../json.js";
import type { RunTerms } from "../terms.js";

export interface Settings {
  configurable?: Record<string, unknown>;
  context?: object;
}

export type Config = Omit<RunnableConfig, "signal"> & Settings;

/** What `forRun` may give. Both go over the `GatedGraph`'s `config`, and are never stored. */
export interface RunValues {
  config?: Config;
  context?: object;
}

export function refuseReserved({ configurable = {} }: Settings): void {
  const reserved = Object.keys(configurable).find((key) =>
    /^(thread_id$|checkpoint_|__pregel)/.test(key),
  );
  // A resume that is pinned to a checkpoint forks the thread, and the approved node runs again.
  if (reserved) throw new TypeError(`leave ${reserved} out of configurable`);
}

/** A call's own settings, as the JSON text that is stored. */
export function ownText({ configurable, context }: Settings = {}): string {
  refuseReserved({ configurable });
  return stringify({ configurable, context }, "call");
}

/** The config to run with, or `CannotResume` if it is not the one that the thread started with. */
export async function configFor(
  run: RunTerms<RunValues>,
  fixed: Config,
  own: { started: string; now: string },
): Promise<Config> {
  const { config = {}, context = config.context } = await run.values(["config", "context"]);
  refuseReserved(config);
  const shared = {
    configurable: config.configurable
      ? { ...fixed.configurable, ...config.configurable }
      : fixed.configurable,
    context:
      isRecord(fixed.context) && isRecord(context)
        ? { ...fixed.context, ...context }
        : (context ?? fixed.context),
  };
  run.verify(shared);
  const started = parse(own.started) as Settings;
  if (own.now !== "{}" && !same(parse(own.now), started)) {
    throw new CannotResume("the thread was started with another configurable or context");
  }
  return {
    ...fixed,
    ...config,
    configurable: { ...shared.configurable, ...started.configurable },
    context: started.context ? { ...shared.context, ...started.context } : shared.context,
  };
}
