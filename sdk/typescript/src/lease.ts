/** Working under a claim: the lease stays alive, and the hand-back is settled afterwards. */

import { within } from "./ambient.js";
import type { Client } from "./client.js";
import { CannotResume, ClaimLost, describe, Retry } from "./errors.js";
import { sleep } from "./http.js";
import { standBy, standDown } from "./standby.js";
import type { Claim, Pause, Report } from "./types.js";

/** A decision, for the one holder who may act on it. */
export interface Handback {
  pause: Pause;
  checkpoint: unknown;
  /** Above 1, an earlier holder may have run the action before it died. */
  attempt: number;
  /** Aborts if the lease is lost, after which another holder may have the hand-back. */
  signal: AbortSignal;
}

/** What to tell the approvers, and what to throw once they have been told. */
export interface Settlement extends Report {
  failure?: { error: unknown };
}

/**
 * Keeps the lease while `act` runs, and acks what it returns. If it throws, the hand-back is
 * released: as failed after `CannotResume`, and else for another try.
 */
export async function underLease(
  client: Client,
  claim: Claim,
  act: (handback: Handback) => Promise<Settlement>,
): Promise<Settlement> {
  const { pause, checkpoint, attempt } = claim;
  const [lost, done] = [new AbortController(), new AbortController()];
  const renewing = renew(client, claim, lost, done.signal);
  // Throwing here would make an action that ran look like one that did not.
  const warn = (error: unknown) =>
    client.http.warn(`pause ${pause.id} may be handed back again: ${describe(error)}`);
  try {
    const handback = { pause, checkpoint, attempt, signal: lost.signal };
    const settlement = await within({ claimed: pause.run_id, pause: undefined }, () =>
      act(handback),
    );
    await client.ack(claim, settlement).catch(warn);
    return settlement;
  } catch (error) {
    const retry = !(error instanceof CannotResume);
    const delayMs = error instanceof Retry ? error.delayMs : retry ? 5000 : undefined;
    await client.release(claim, { error: describe(error), retry, delayMs }).catch(warn);
    throw error;
  } finally {
    done.abort();
    await renewing;
  }
}

async function renew(
  client: Client,
  claim: Claim,
  lost: AbortController,
  done: AbortSignal,
): Promise<void> {
  const intervalMs = Math.ceil(claim.leaseMs / 4);
  let goodUntil = performance.now() + claim.leaseMs;
  let began = performance.now();
  while (!done.aborted) {
    standBy(client.http, claim);
    try {
      await sleep(began + intervalMs - performance.now(), done);
      began = performance.now();
      const signal = AbortSignal.any([done, AbortSignal.timeout(intervalMs)]);
      await client.extend(claim, { signal });
      goodUntil = began + claim.leaseMs;
    } catch (error) {
      // The server takes a lapsed lease up again if nobody else has, so a late try is still made.
      if (!done.aborted && (error instanceof ClaimLost || performance.now() > goodUntil)) {
        lost.abort(new ClaimLost(409, "claim_lost", "the lease lapsed"));
      }
      if (error instanceof ClaimLost) break;
    }
  }
  standDown(client.http, claim);
}
