/** Options that would be ignored are refused, since a lost filter or term widens what a call does. */

/** `rest` is what remains of a call's options once the known ones are taken out. */
export function refuseUnknown(rest: object): void {
  refuseApiNames(rest);
  const [name] = Object.keys(rest);
  if (name !== undefined) throw new TypeError(`there is no option "${name}"`);
}

/** The API and the Python SDK write `run_id`, and an option here is `runId`. */
export function refuseApiNames(options: object): void {
  const name = Object.keys(options).find((key) => /^[a-z]+(_[a-z]+)+$/.test(key));
  if (name === undefined) return;
  const meant = name.replace(/_(.)/g, (_, letter: string) => letter.toUpperCase());
  throw new TypeError(`there is no option "${name}"; options are in camel case, as in ${meant}`);
}
