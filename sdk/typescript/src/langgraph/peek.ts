/**
 * Reads the arguments of a call of LangGraph's `interrupt()` while it is under way.
 *
 * When `interrupt(value)` has an answer, it returns that and never looks at `value`. A node works
 * its value out again on each resume, so the approval of 100 could pay 9000, and no hook of
 * LangGraph's would see it. A trial run beforehand proves nothing about the run that follows.
 * V8's debugger can read the call itself. It is used within this thread, and opens no port.
 */

import type { Debugger, Session } from "node:inspector";
import { createRequire } from "node:module";

const HANDOVER = "pausegate.arguments";

/**
 * The arguments of the function that called `callee`, which must be on the stack, or `undefined`
 * on a platform that has no inspector.
 */
export function argumentsOfCaller(callee: string): unknown[] | undefined {
  const session = connect();
  if (!session) return undefined;
  const globals = globalThis as Record<symbol, unknown[] | undefined>;
  const key = Symbol.for(HANDOVER);
  try {
    session.on("Debugger.paused", ({ params }: { params: Debugger.PausedEventDataType }) => {
      const at = params.callFrames.findIndex(({ functionName }) => functionName.endsWith(callee));
      const callFrameId = at < 0 ? undefined : params.callFrames[at + 1]?.callFrameId;
      const expression = `void (globalThis[Symbol.for("${HANDOVER}")] = [...arguments])`;
      if (callFrameId) session.post("Debugger.evaluateOnCallFrame", { callFrameId, expression });
      session.post("Debugger.resume");
    });
    session.post("Debugger.enable");
    session.post("Debugger.pause");
  } catch {
    return undefined;
  } finally {
    session.disconnect();
  }
  const found = globals[key];
  delete globals[key];
  return found;
}

export function hasInspector(): boolean {
  const session = connect();
  session?.disconnect();
  return session !== undefined;
}

function connect(): Session | undefined {
  try {
    // Not imported, because importing it throws where it is missing.
    const inspector = createRequire(process.execPath)("node:inspector") as Inspector;
    const session = new inspector.Session();
    session.connect();
    return session;
  } catch {
    return undefined;
  }
}

type Inspector = typeof import("node:inspector");
