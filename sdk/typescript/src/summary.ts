import { isRecord } from "./json.js";

/** The words in the value of an `interrupt()` that can head its card. */
export function summaryIn(value: unknown): string | undefined {
  const texts = isRecord(value)
    ? [value.summary, value.question, value.message, value.description]
    : [value];
  return texts.find((item): item is string => typeof item === "string" && !!item.trim());
}
