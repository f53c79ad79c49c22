"""An agent loop that operators can hold, and whose messages they can rewrite meanwhile.

    python examples/agent_loop.py RUN

Each line of input is a task. In Slack, `/pausegate pause RUN` stops the loop before its next
task. What the task in hand still sends is kept back until `/pausegate resume RUN`.

With an operator's token, `pausegate messages list RUN` and `rewrite` reach what is kept back, and
`pausegate watch` shows each message as it is passed on.
"""

import argparse
import sys

import pausegate


def main() -> None:
    parser = argparse.ArgumentParser(description="Work through the tasks on standard input.")
    parser.add_argument("run")
    run_id = parser.parse_args().run

    with pausegate.Client() as client:
        done = 0
        while True:
            hold = client.wait_at_boundary(
                run_id, workflow="reports", step=f"task {done + 1}", checkpoint={"done": done}
            )
            if hold and hold.decision:
                print(f"resumed by {hold.decision.by}: {hold.note or 'no note'}")
            print(f"ready for task {done + 1}")
            if not (task := sys.stdin.readline().strip()):
                break
            for message in (f"Draft: {task}", f"Final: {task}"):
                passed_on = client.send(run_id, message, agent_id="writer")
                print(f"{'sent' if passed_on else 'held'}: {message}")
            done += 1
        client.finish(run_id)


if __name__ == "__main__":
    try:
        main()
    except pausegate.RunEnded as error:
        sys.exit(error.detail)
