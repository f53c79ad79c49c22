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
import os
import sqlite3
from http.server import BaseHTTPRequestHandler, HTTPServer
from typing import Any

from standardwebhooks import Webhook, WebhookVerificationError

LARGEST_BODY = 16 << 20


def resume(pause: dict[str, Any], checkpoint: Any) -> None:
    if pause["status"] != "approved" or not pause["action"]:
        print(f"not running {pause['id']}: {pause['status']}")
        return
    edited = pause["decision"]["args"]
    args = pause["action"]["args"] if edited is None else edited
    print(f"running {pause['action']['tool']!r} with {args!r} from {checkpoint!r}")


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
        # A delivery may be repeated. If resume() raises, the row is rolled back for the retry.
        with self.handled:
            insert = "INSERT OR IGNORE INTO handled VALUES (?)"
            if self.handled.execute(insert, [data["pause"]["id"]]).rowcount:
                resume(data["pause"], data["checkpoint"])
        self.send_response(204)
        self.end_headers()


def main() -> None:
    parser = argparse.ArgumentParser(description="Receive Pausegate's webhooks.")
    parser.add_argument("port", type=int)
    port = parser.parse_args().port
    if not (secret := os.environ.get("WEBHOOK_SECRET")):
        parser.error("set WEBHOOK_SECRET to the target's secret")

    Receiver.webhook = Webhook(secret)
    Receiver.handled = sqlite3.connect("handled.db")
    Receiver.handled.execute("CREATE TABLE IF NOT EXISTS handled (pause_id TEXT PRIMARY KEY)")
    with HTTPServer(("127.0.0.1", port), Receiver) as server:
        print(f"listening on port {server.server_port}")
        server.serve_forever()


if __name__ == "__main__":
    main()
