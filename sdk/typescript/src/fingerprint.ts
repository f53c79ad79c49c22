/** Digests of values that cannot be stored, such as credentials and connections. */

import { createHash } from "node:crypto";
import { EventEmitter } from "node:events";

import { withToJson } from "./arguments.js";
import { isList, isRecord, isRounded, kindOf } from "./json.js";
import { digest } from "./pause.js";

/** By name, such as `context.user`. */
export type Digests = Record<string, string>;

const DEEPEST_INSTANCE = 2;

/** Data by its value, a connection by its class, and another instance by its public fields too. */
function contents(given: unknown, parents: unknown[] = [], instances = 0): unknown {
  const value = withToJson(given) ?? null;
  if (typeof value === "number") {
    return Number.isFinite(value) && !isRounded(value) ? value : String(value);
  }
  if (typeof value === "function" || typeof value === "symbol") return kindOf(value);
  if (typeof value !== "object" || value === null) return value;
  if (parents.includes(given) || value instanceof EventEmitter) return kindOf(value);
  if (ArrayBuffer.isView(value)) {
    const bytes = new Uint8Array(value.buffer, value.byteOffset, value.byteLength);
    return createHash("sha256").update(bytes).digest("hex");
  }
  const inner = (item: unknown, depth = instances) => contents(item, [...parents, given], depth);
  if (isCollection(value)) return Array.from(value, (item) => inner(item));
  const fields = Object.entries(value).filter(([, field]) => field !== undefined);
  if (isRecord(value)) return Object.fromEntries(fields.map(([key, field]) => [key, inner(field)]));
  if (instances === DEEPEST_INSTANCE) return kindOf(value);
  const open = fields.filter(([key]) => !key.startsWith("_"));
  const shown = open.map(([key, field]) => [key, inner(field, instances + 1)]);
  return [kindOf(value), Object.fromEntries(shown)];
}

function isCollection(value: unknown): value is Iterable<unknown> & object {
  return isList(value) || value instanceof Map || value instanceof Set;
}

export function fingerprint(salt: string, value: unknown): string {
  return digest(salt, contents(value));
}

/** A log or a cache fills up as tools run, so it counts as it was when this process first saw it. */
const firstSeen = new WeakMap<object, unknown>();

function steady(value: unknown): unknown {
  if (!isCollection(value)) return contents(value);
  if (!firstSeen.has(value)) firstSeen.set(value, contents(value));
  return firstSeen.get(value);
}

function named(parts: Record<string, unknown>): Map<string, unknown> {
  const entries = Object.entries(parts).flatMap(([part, value]): [string, unknown][] =>
    typeof value === "object" && !isCollection(value) && !(value instanceof EventEmitter)
      ? Object.entries(value ?? {}).map(([key, field]) => [`${part}.${key}`, field])
      : [[part, value]],
  );
  return new Map(entries.filter(([, value]) => value !== undefined));
}

export function digestsOf(salt: string, parts: Record<string, unknown>): Digests {
  const digests = [...named(parts)].map(([name, value]) => [name, digest(salt, steady(value))]);
  return Object.fromEntries(digests) as Digests;
}

/** The names of the values in `parts` that are not the ones that `before` was made from. */
export function differences(
  salt: string,
  before: Digests,
  parts: Record<string, unknown>,
): string[] {
  const [now, values] = [digestsOf(salt, parts), named(parts)];
  // Version 0.2.0 stored only the class of an instance.
  const byClass = (name: string) => digest(salt, kindOf(values.get(name)));
  return Object.keys({ ...before, ...now }).filter(
    (name) => before[name] !== now[name] && before[name] !== byClass(name),
  );
}
