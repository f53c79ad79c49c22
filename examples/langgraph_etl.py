"""A LangGraph job with three gates: a destructive write, a schema change and a data export.

    python examples/langgraph_etl.py THREAD            # start, and wait for each decision
    python examples/langgraph_etl.py THREAD --resume   # carry on after the process was killed

It works on invoices.db in the current folder, and keeps its checkpoints in REDIS_URL.
"""

import argparse
import csv
import os
import sqlite3
from typing import Any, TypedDict

from langgraph.graph import START, StateGraph
from langgraph_checkpoint_plainredis import RedisSaver

from pausegate import PausegateError
from pausegate.langgraph import Gate, GatedGraph, ThreadBusy


class State(TypedDict, total=False):
    before_year: int
    export_to: str
    approval: dict[str, Any]  # Pausegate puts the latest decision here.


def sql(statement: str, *parameters: object) -> sqlite3.Cursor:
    return sqlite3.connect("invoices.db", isolation_level=None).execute(statement, parameters)


def load(state: State) -> None:
    sql("DROP TABLE IF EXISTS invoices")
    sql("CREATE TABLE invoices (year INTEGER, email TEXT)")
    for year in range(2015, 2025):
        sql("INSERT INTO invoices VALUES (?, ?)", year, f"billing-{year}@example.com")
    print("load: 10 invoices")


def delete_old(state: State) -> None:
    deleted = sql("DELETE FROM invoices WHERE year < ?", state["before_year"]).rowcount
    print(f"delete_old: {deleted} invoices, approved by {state['approval']['by']}")


def drop_email(state: State) -> None:
    sql("ALTER TABLE invoices DROP COLUMN email")
    print("drop_email: done")


def export(state: State) -> None:
    with open(state["export_to"], "w", newline="") as file:
        csv.writer(file).writerows(sql("SELECT * FROM invoices"))
    print(f"export: wrote {state['export_to']}")


def supervisor(state: State) -> None:
    decision = state["approval"]
    print(f"supervisor: {decision['step']} needs a new plan ({decision['note'] or 'no note'})")


GATES = {
    "delete_old": Gate("Delete invoices from before {before_year}", ["before_year"], editable=True),
    "drop_email": Gate("Drop the email column of invoices", []),
    "export": Gate("Export invoices to {export_to}", ["export_to"]),
}


def main() -> None:
    parser = argparse.ArgumentParser(description="Clean up and export invoices, with approval.")
    parser.add_argument("thread")
    parser.add_argument("--resume", action="store_true", help="carry on a thread that is waiting")
    parser.add_argument("--timeout", default="1h", help="how long each request waits")
    cli = parser.parse_args()

    builder = StateGraph(State).add_sequence([load, delete_old, drop_email, export])
    builder.add_edge(START, "load").add_node(supervisor)
    saver = RedisSaver(url=os.environ.get("REDIS_URL", "redis://127.0.0.1:6379"))
    graph = builder.compile(checkpointer=saver, interrupt_before=list(GATES))

    gated = GatedGraph(graph, "invoices", gates=GATES, supervisor="supervisor", timeout=cli.timeout)
    job = None if cli.resume else {"before_year": 2019, "export_to": "invoices.csv"}
    try:
        result = gated.run(job, cli.thread)
    except ThreadBusy:
        raise SystemExit(f"error: {cli.thread} is waiting: carry on with --resume") from None
    except PausegateError as error:
        raise SystemExit(f"error: {error}") from None
    for pause in result.pauses:
        print(f"- {pause.summary}: {pause.verdict}")
    print(f"Result: {result.status}")


if __name__ == "__main__":
    main()
