"""A chat backend for several users: a web process starts each turn, and a worker finishes it.

    python examples/chat_backend.py web 8000
    python examples/chat_backend.py worker
    curl 127.0.0.1:8000/U07DANA -d 'Refund A-17'   # write as that user
    curl 127.0.0.1:8000/U07DANA                    # read the replies

A real backend takes the user from a session, and never from the path. A script plays the model, so
this needs no API key. Give `Agent` a model's name to use a real one.
"""

import argparse
import asyncio
import json
import sqlite3
from contextlib import closing
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

from pydantic_ai import (
    Agent,
    AgentRunResult,
    ModelMessage,
    ModelMessagesTypeAdapter,
    ModelResponse,
    RunContext,
    TextPart,
    ToolCallPart,
    UserPromptPart,
)
from pydantic_ai.models.function import AgentInfo, FunctionModel

import pausegate
from pausegate.pydantic_ai import GatedAgent

LARGEST_MESSAGE = 10_000
TABLES = """
CREATE TABLE IF NOT EXISTS turns (chat TEXT, reply TEXT, history BLOB);
CREATE TABLE IF NOT EXISTS refunds (key TEXT PRIMARY KEY, user TEXT, order_id TEXT);
"""


def sql(statement: str, *values: Any) -> list[Any]:
    with closing(sqlite3.connect("chat.db")) as database, database:
        database.executescript(TABLES)
        return database.execute(statement, values).fetchall()


@dataclass
class Customer:
    id: str


def script(messages: list[ModelMessage], _: AgentInfo) -> ModelResponse:
    last = messages[-1].parts[-1]
    if not isinstance(last, UserPromptPart):
        return ModelResponse([TextPart(str(last.content))])
    verb, _, order = str(last.content).partition(" ")
    is_refund = verb.lower() == "refund"
    return ModelResponse(
        [ToolCallPart("refund", {"order": order}) if is_refund else TextPart("OK.")]
    )


agent = Agent(FunctionModel(script), deps_type=Customer)


@agent.tool(requires_approval=True)
def refund(context: RunContext[Customer], order: str) -> str:
    """Pays an order's money back."""
    # The pause's id is the idempotency key, in case a worker dies between this and its ack.
    key = pausegate.current_pause().id
    sql("INSERT OR IGNORE INTO refunds VALUES (?, ?, ?)", key, context.deps.id, order)
    return f"Refunded {order}."


# Both processes get a run's deps from its requester, which travels with the run.
gated = GatedAgent(agent, "chat", for_run=lambda run: {"deps": Customer(run.requester)})


def save(chat: str, result: AgentRunResult[Any]) -> None:
    sql("INSERT INTO turns VALUES (?, ?, ?)", chat, result.output, result.all_messages_json())


async def write(user: str, text: str) -> str:
    chat = f"chat-{user}"
    last = sql("SELECT history FROM turns WHERE chat = ? ORDER BY rowid DESC LIMIT 1", chat)
    history = ModelMessagesTypeAdapter.validate_json(last[0][0]) if last else None
    try:
        result = await gated.start(
            text, chat, message_history=history, requester=user, replace=True
        )
    except pausegate.RunBusy:
        return "busy"
    if not isinstance(result.output, str):
        return "waiting"
    save(chat, result)
    return "answered"


class Web(BaseHTTPRequestHandler):
    timeout = 10

    def do_POST(self) -> None:
        length = self.headers.get("Content-Length", "")
        if not length.isdecimal() or int(length) > LARGEST_MESSAGE:
            return self.send_error(400, "Content-Length is missing or too large")
        text = self.rfile.read(int(length)).decode(errors="replace")
        self.respond(asyncio.run(write(self.path[1:], text)))

    def do_GET(self) -> None:
        turns = sql(
            "SELECT reply FROM turns WHERE chat = ? ORDER BY rowid", f"chat-{self.path[1:]}"
        )
        self.respond([reply for (reply,) in turns])

    def respond(self, body: Any) -> None:
        self.send_response(200)
        self.send_header("Content-Type", "application/json")
        self.end_headers()
        self.wfile.write(json.dumps(body).encode() + b"\n")


def main() -> None:
    parser = argparse.ArgumentParser(description="Run one process of a chat backend.")
    parser.add_argument("role", choices=["web", "worker"])
    parser.add_argument("port", type=int, nargs="?", default=8000)
    cli = parser.parse_args()
    if cli.role == "worker":
        return asyncio.run(gated.work(save, concurrency=8))
    with ThreadingHTTPServer(("127.0.0.1", cli.port), Web) as server:
        print(f"listening on port {server.server_port}")
        server.serve_forever()


if __name__ == "__main__":
    main()
