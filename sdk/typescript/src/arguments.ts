/** From a program's values to a card, and from an approver's edit back to those values. */

import { EditRefused } from "./errors.js";
import { ExactNumber, isList, isRecord, kindOf, parse, same, stringify } from "./json.js";

/** A `Date`, a `URL` or a decimal is shown as its class writes it. The value itself is what runs. */
export function withToJson(value: unknown): unknown {
  if (typeof value !== "object" || value === null || isRecord(value) || isList(value)) return value;
  // An invalid Date writes itself as null, and is left as it is to be refused.
  return "toJSON" in value && typeof value.toJSON === "function"
    ? ((value as { toJSON(): unknown }).toJSON() ?? value)
    : value;
}

export type Show = (value: unknown) => unknown;

/** A copy of `value` as JSON data, for a card. Throws if the card could not be exact. */
export const show: Show = (value) => parse(stringify(value ?? null, "args", withToJson));

/**
 * `original` with an approver's edit. Whatever was not edited stays the very same value, and
 * whatever was keeps its type, or `EditRefused` is thrown.
 */
export function applyEdit<T>(original: T, edited: unknown, shown: Show = show): T {
  function merge(old: unknown, value: unknown, path: string): unknown {
    if (same(shown(old), value)) return old;
    if (isRecord(old) && isRecord(value)) {
      const keys = Object.keys(old).filter((key) => old[key] !== undefined);
      if (!same(keys.toSorted(), Object.keys(value).sort())) {
        throw new EditRefused(`the edit of ${path} must keep its keys: ${keys.join(", ")}`);
      }
      const merged = keys.map((key) => [key, merge(old[key], value[key], `${path}.${key}`)]);
      return { ...old, ...Object.fromEntries(merged) };
    }
    if (isList(old) && isList(value)) {
      const before = old.map((item) => stringify(shown(item)));
      return value.map((item, index) => {
        // Items may have been moved, added or removed. A new one takes the type of a neighbour.
        const text = stringify(item);
        const moved = before[index] === text ? index : before.indexOf(text);
        return merge(
          old[moved < 0 ? Math.min(index, old.length - 1) : moved],
          item,
          `${path}[${index}]`,
        );
      });
    }
    const converted = asTypeOf(old, value);
    if (converted === undefined) {
      throw new EditRefused(`the edit of ${path} cannot be held exactly as ${kindOf(old)}`);
    }
    return converted;
  }

  return merge(original, edited, "args") as T;
}

/**
 * A tool's parsed arguments, with the card's value for each default that `given` left to the
 * schema. A default may come out differently each time, and the one that was shown is to run.
 */
export function withShownDefaults(
  parsed: unknown,
  given: unknown,
  card: unknown,
  shown: Show,
): unknown {
  if (given === undefined || given === null) {
    return card === undefined ? parsed : applyEdit(parsed, card, shown);
  }
  if (isList(parsed) && isList(given) && isList(card)) {
    return parsed.map((item, at) => withShownDefaults(item, given[at], card[at], shown));
  }
  if (!isRecord(parsed) || !isRecord(given) || !isRecord(card)) return parsed;
  const fill = (key: string) => withShownDefaults(parsed[key], given[key], card[key], shown);
  return Object.fromEntries(Object.keys(parsed).map((key) => [key, fill(key)]));
}

/** `given` with the values of `parsed` that it left out, for a schema that is yet to parse it. */
export function withDefaultsOf(parsed: unknown, given: unknown): unknown {
  if (given === undefined) return parsed;
  if (isList(parsed) && isList(given)) {
    return given.map((item, at) => withDefaultsOf(parsed[at], item));
  }
  if (!isRecord(parsed) || !isRecord(given)) return given;
  const keys = Object.keys({ ...given, ...parsed });
  return Object.fromEntries(keys.map((key) => [key, withDefaultsOf(parsed[key], given[key])]));
}

function asTypeOf(old: unknown, value: unknown): unknown {
  if (value instanceof ExactNumber) return undefined;
  if (old === null || old === undefined) return value;
  if (typeof old !== "object" && typeof old === typeof value) return value;
  if (typeof old === "bigint" && Number.isSafeInteger(value)) return BigInt(value as number);
  if (typeof value !== "string") return undefined;
  if (old instanceof URL && URL.canParse(value)) return new URL(value);
  if (old instanceof Date) {
    // Only the form that the card showed: Date would guess at a zone, and roll 30 February over.
    const date = new Date(value);
    if ([value, value.replace(/:(\d\d)Z$/, ":$1.000Z")].includes(date.toJSON())) return date;
  }
  return undefined;
}
