"""Receives decisions by webhook, for an agent that need not be running while it waits.

    WEBHOOK_SECRET=whsec_... python examples/webhook_receiver.py PORT

Give the server a target with the same secret, and create pauses with "target": "worker":

    [[targets]]
    name = "worker"
    kind = "webhook"
    url = "http://127.0.0.1:PORT/resume"
    secret = "env:WEBHOOK_SECRET"
    keys = ["dev-agent"]
"""

import argparse
import json
import os
import sqlite3
from http.server import BaseHTTPRequestHandler, HTTPServer
from typing import Any

from standardwebhooks import Webhook, WebhookVerificationError

LARGEST_BODY = 16 << 20


def resume(pause: dict[str, Any], checkpoint: Any) -> str:
    """Returns the outcome. A later pause of this run should repeat its requester and labels."""
    if pause["status"] != "approved" or not pause["action"]:
        print(f"not running {pause['id']}: {pause['status']}")
        return "skipped"
    edited = pause["decision"]["args"]
    args = pause["action"]["args"] if edited is None else edited
    print(f"running {pause['action']['tool']!r} with {args!r} from {checkpoint!r}")
    return "ran"


class Receiver(BaseHTTPRequestHandler):
    webhook: Webhook
    handled: sqlite3.Connection
    timeout = 10

    def do_POST(self) -> None:
        length = self.headers.get("Content-Length", "")
        if not length.isdecimal() or int(length) > LARGEST_BODY:
            return self.send_error(400, "Content-Length is missing or too large")
        try:
            data = self.webhook.verify(self.rfile.read(int(length)), dict(self.headers))["data"]
        except (WebhookVerificationError, ValueError):
            return self.send_error(401, "Bad signature")
        # A delivery may be repeated. If resume() raises, no row is written, and it is tried again.
        pause, query = data["pause"], "SELECT outcome FROM handled WHERE pause_id = ?"
        row = self.handled.execute(query, [pause["id"]]).fetchone()
        outcome = row[0] if row else resume(pause, data["checkpoint"])
        with self.handled:
            self.handled.execute("REPLACE INTO handled VALUES (?, ?)", [pause["id"], outcome])
        self.send_response(200)
        self.end_headers()
        self.wfile.write(json.dumps({"outcome": outcome}).encode())


def main() -> None:
    parser = argparse.ArgumentParser(description="Receive Pausegate's webhooks.")
    parser.add_argument("port", type=int)
    port = parser.parse_args().port
    if not (secret := os.environ.get("WEBHOOK_SECRET")):
        parser.error("set WEBHOOK_SECRET to the target's secret")

    Receiver.webhook = Webhook(secret)
    Receiver.handled = sqlite3.connect("outcomes.db")
    Receiver.handled.execute("CREATE TABLE IF NOT EXISTS handled (pause_id PRIMARY KEY, outcome)")
    with HTTPServer(("127.0.0.1", port), Receiver) as server:
        print(f"listening on port {server.server_port}")
        server.serve_forever()


if __name__ == "__main__":
    main()
