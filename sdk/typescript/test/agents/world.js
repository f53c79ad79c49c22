/**
 * What every framework's test agent is made from. Its scripted model refunds the orders that the
 * prompt lists, in the form that sdk/scenarios.json describes, and then repeats what the tools answered.
 */

import { currentPause } from "pausegate";
import { z } from "zod";

export class World {
  /** Each execution of the tool: its arguments, and the pause that it ran under. */
  effects = [];
  /** The default of an argument that the model leaves out. */
  fee = 1;
  amount = 40;
  modelFailsOnce = false;
  /** By order, as in sdk/scenarios.json. */
  faults = {};
  /** Whom each effect was for. */
  users = [];
  needsApproval = () => true;
  afterEffect = () => {};

  schema = z.object({
    order: z.string(),
    amount: z.number(),
    fee: z.number().default(() => this.fee),
  });

  refund = async (args, { context } = {}) => {
    await new Promise(setImmediate);
    const fault = this.faults[args.order];
    if (fault === "throws_once") delete this.faults[args.order];
    if (fault?.startsWith("throws")) throw new Error("the bank is down");
    this.effects.push({ args, pauseId: currentPause()?.id });
    this.users.push(context?.user);
    await this.afterEffect(args);
    return `refunded ${args.order}`;
  };

  /** The model's turn: either `calls` or `text`. */
  turn(prompt, answers) {
    let answered = answers.length;
    for (const turn of prompt.split(";")) {
      const calls = turn
        .trim()
        .split(" ")
        .map((call) => call.split(":"))
        .map(([order, amount = this.amount]) => ({
          id: `call-${order}`,
          args: { order, amount: Number(amount) },
        }));
      if (answered <= 0) return { calls };
      answered -= calls.length;
    }
    if (this.modelFailsOnce) {
      this.modelFailsOnce = false;
      throw new Error("the model is down");
    }
    return { text: JSON.stringify(answers) };
  }
}
