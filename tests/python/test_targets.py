"""Webhook deliveries, checked by the `standardwebhooks` package."""

import base64
import queue
import secrets
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from standardwebhooks import Webhook, WebhookVerificationError

from harness import PATIENCE, background, ok


@pytest.fixture
def receiver():
    """A URL, and the queue of the bodies and headers that it got."""
    received = queue.Queue()

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            received.put((self.rfile.read(int(self.headers["content-length"])), dict(self.headers)))
            self.send_response(200)
            self.end_headers()
            self.wfile.write(b'{"message": "It is running."}')

    with HTTPServer(("127.0.0.1", 0), Handler) as http:
        background(http.serve_forever)
        yield f"http://127.0.0.1:{http.server_port}/", received
        http.shutdown()


def test_either_secret_of_a_rotation_verifies_a_delivery(start_server, receiver):
    url, received = receiver
    new, old, other = (
        "whsec_" + base64.b64encode(secrets.token_bytes(size)).decode() for size in (32, 24, 32)
    )
    server = start_server(
        extra=f"""
        [[targets]]
        name = "worker"
        kind = "webhook"
        url = "{url}"
        secret = ["{new}", "{old}"]
        keys = ["agent"]
        """
    )
    checkpoint = {"note": "naïve 日本 🚀", "count": 10**30}
    request = {"run_id": "r", "summary": "s", "target": "worker", "checkpoint": checkpoint}
    pause = ok(server.agent.post("/v1/pauses", json=request))
    server.decide(pause, "approve")

    handback = server.handback(pause)
    assert (handback["outcome"], handback["message"]) == (None, "It is running.")
    body, headers = received.get(timeout=PATIENCE)
    for secret in (new, old):
        event = Webhook(secret).verify(body, headers)
        assert event["type"] == "pause.resolved"
        assert event["data"]["pause"]["id"] == pause["id"]
        assert event["data"]["checkpoint"] == checkpoint
    with pytest.raises(WebhookVerificationError):
        Webhook(other).verify(body, headers)
    with pytest.raises(WebhookVerificationError):
        Webhook(new).verify(body.replace(b"approved", b"resumed"), headers)
    assert server.handback(pause)["state"] == "done"
