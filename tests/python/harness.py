"""Real servers for the Python tests: Redis, `pausegate serve` and `pausegate dev`.

Tests reach these through the fixtures in conftest.py.
"""

import base64
import json
import os
import secrets
import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import Future
from pathlib import Path

import httpx

import pausegate

ROOT = Path(__file__).resolve().parents[2]
BINARY = Path(os.environ.get("PAUSEGATE_BIN") or ROOT / "target/debug/pausegate").resolve()
PATIENCE = 60

DEFAULT_ROUTE = """
[[routes]]
name = "default"
channel = "C0APPROVALS"
approvers = ["U01ALICE", "U02BOB"]
allow_edit = true
"""


def until(condition, what="the condition"):
    """The first truthy value of `condition()`, for states that send no signal."""
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.03)
    return value


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def accepts(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def background(function, *args, **kwargs):
    """A future of the call. Its thread is a daemon, so a failed test cannot hang the run."""
    future = Future()

    def call():
        try:
            future.set_result(function(*args, **kwargs))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=call, daemon=True).start()
    return future


class Process:
    """A child in a process group of its own, with its output in files under `folder`."""

    def __init__(self, command, folder, env=None):
        name = f"{Path(command[0]).name}-{secrets.token_hex(3)}"
        self._stdout, self._stderr = folder / f"{name}.out", folder / f"{name}.err"
        with self._stdout.open("wb") as stdout, self._stderr.open("wb") as stderr:
            self.child = subprocess.Popen(
                [str(part) for part in command],
                cwd=folder,
                env={**os.environ, "PYTHONUNBUFFERED": "1", **(env or {})},
                stdin=subprocess.PIPE,
                stdout=stdout,
                stderr=stderr,
                start_new_session=True,
            )

    @property
    def stdout(self):
        return self._stdout.read_text(errors="replace")

    @property
    def stderr(self):
        return self._stderr.read_text(errors="replace")

    def until(self, condition, what="the condition"):
        """Like `until`, but fails at once, with the output, if the child exits first."""

        def check():
            exited = self.child.poll() is not None
            value = condition()
            assert value or not exited, f"exited before {what}:\n{self.stdout}\n{self.stderr}"
            return value

        return until(check, what)

    def line(self, text):
        """Waits for a whole line of output that contains `text`."""

        def find():
            lines = self.stdout.split("\n")[:-1] + self.stderr.split("\n")[:-1]
            return next((line for line in lines if text in line), None)

        return self.until(find, f"a line with {text!r}")

    def type(self, line):
        self.child.stdin.write(f"{line}\n".encode())
        self.child.stdin.flush()

    def wait(self):
        self.child.stdin.close()
        return self.child.wait(PATIENCE)

    def kill(self):
        if self.child.poll() is None:
            os.killpg(self.child.pid, signal.SIGKILL)
            self.child.wait()

    def stop(self):
        """Asks first, so that the child can end children of its own."""
        self.child.terminate()
        try:
            self.child.wait(10)
        except subprocess.TimeoutExpired:
            self.kill()


def python(script, *args):
    """The command that runs a script, named from the project's root, in this environment."""
    return [sys.executable, ROOT / script, *args]


class Redis:
    def __init__(self, folder):
        port = free_port()
        self.url = f"redis://127.0.0.1:{port}"
        options = ["--bind", "127.0.0.1", "--port", port, "--save", ""]
        options += ["--appendonly", "yes", "--appendfsync", "always"]
        self.process = Process(["redis-server", *options], folder)
        self.process.line("Ready to accept connections")


class Service:
    """A running Pausegate. `agent`, `operator` and `auditor` are httpx clients with those keys."""

    def _connect(self, url, tokens):
        self.url, self.tokens = url.rstrip("/"), tokens
        self.agent, self.operator, self.auditor = map(self.http, ("agent", "operator", "auditor"))
        self.client = pausegate.Client(self.url, tokens["agent"])

    def http(self, key):
        headers = {"Authorization": f"Bearer {self.tokens[key]}"}
        # No idle connections, which would be dead after a restart.
        limits = httpx.Limits(max_keepalive_connections=0)
        return httpx.Client(base_url=self.url, headers=headers, timeout=PATIENCE, limits=limits)

    def env(self, key="agent"):
        return {"PAUSEGATE_URL": self.url, "PAUSEGATE_TOKEN": self.tokens[key]}

    def pause(self, pause_id):
        return ok(self.agent.get(f"/v1/pauses/{pause_id}"))

    def pauses(self, **query):
        """Oldest first."""
        return ok(self.agent.get("/v1/pauses", params=query))["items"][::-1]

    def pending(self, count=1, **query):
        """Waits until exactly `count` pauses that match are pending, and returns them."""

        def find():
            found = self.pauses(status="pending", **query)
            return found if len(found) == count else None

        return until(find, f"{count} pending pauses with {query}")

    def handback(self, pause):
        """Waits for a pause's hand-back to be done or failed, and returns it."""

        def find():
            handback = self.pause(pause["id"])["handback"]
            return handback if handback["state"] in ("done", "failed") else None

        return until(find, "the end of the hand-back")

    def decide(self, pause, verb, **body):
        """Approves, denies, escalates, resumes or cancels as the operator, who is U01ALICE."""
        if verb == "approve":
            body.setdefault("revision", pause["revision"])
        return ok(self.operator.post(f"/v1/pauses/{pause['id']}/{verb}", json=body))

    def steer(self, run_id, verb, **body):
        """Pauses, resumes or cancels a run as the operator."""
        return ok(self.operator.post(f"/v1/runs/{run_id}/{verb}", json=body))

    def audit(self, event, **query):
        """Waits for the audit log to have such entries, and returns them."""
        params = {"event": event, **query}
        return until(lambda: ok(self.auditor.get("/v1/audit", params=params))["items"], event)

    def close(self):
        self.process.stop()
        for client in (self.agent, self.operator, self.auditor, self.client):
            client.close()


def ok(response):
    assert response.is_success, f"{response.request.url}: {response.status_code} {response.text}"
    return response.json() if response.content else None


class Server(Service):
    """`pausegate serve` with Slack out of reach, under a Redis prefix of its own.

    Its keys are `agent`, `other-agent`, `operator` (U01ALICE), `bob` (U02BOB) and `auditor`.
    `top` is TOML for the top level, `routes` go before the default route, and `extra` is any
    further tables, such as `[[targets]]` or `[limits]`.
    """

    def __init__(self, folder, redis_url, *, top="", routes="", extra="", env=None):
        self._folder, self._env = folder, env
        # Bound but never listening: connections are refused, and nobody else can take the port.
        self._slack = socket.socket()
        self._slack.bind(("127.0.0.1", 0))
        keys = {
            "agent": 'role = "agent"',
            "other-agent": 'role = "agent"',
            "operator": 'role = "operator"\nslack_user = "U01ALICE"',
            "bob": 'role = "operator"\nslack_user = "U02BOB"',
            "auditor": 'role = "auditor"',
        }
        tokens = {name: secrets.token_hex(24) for name in keys}
        address = f"127.0.0.1:{free_port()}"
        self.config = folder / "pausegate.toml"
        lines = [
            f'listen = "{address}"',
            f'signing_key = "{base64.b64encode(secrets.token_bytes(32)).decode()}"',
            top,
            f'[redis]\nurl = "{redis_url}"\nprefix = "test-{secrets.token_hex(4)}"',
            f'[slack]\nbot_token = "xoxb-test"\nsigning_secret = "{secrets.token_hex(16)}"',
            f'api_url = "http://127.0.0.1:{self._slack.getsockname()[1]}/api"',
            *(f'[[keys]]\nname = "{k}"\ntoken = "{tokens[k]}"\n{v}' for k, v in keys.items()),
            routes,
            DEFAULT_ROUTE,
            extra,
        ]
        self.config.write_text("\n".join(lines))
        self.start()
        self._connect(f"http://{address}", tokens)

    def start(self):
        """Starts the server, on the same port and data if it ran before."""
        self.process = Process([BINARY, "serve", "--config", self.config], self._folder, self._env)
        self.process.line('"message":"listening"')

    def close(self):
        super().close()
        self._slack.close()


class Dev(Service):
    """`pausegate dev`, whose agent key is named `dev-agent`. It reloads `config` on a change."""

    def __init__(self, folder):
        self._folder, self._address = folder, f"127.0.0.1:{free_port()}"
        self.start()
        self._connect(self.details["url"], self.details["tokens"])

    def start(self):
        """Starts the server, on the same port and data if it ran before."""
        options = ["--json", "--no-sample", "--data", "data", "--listen", self._address]
        self.process = Process([BINARY, "dev", *options], self._folder)
        self.details = json.loads(self.process.line('"page_url"'))
        self.page_url = self.details["page_url"]
        self.config = self._folder / self.details["config"]

    def page(self, endpoint, **body):
        return ok(httpx.post(self.page_url + endpoint, json=body, timeout=PATIENCE))

    def click(self, pause, action_id, **more):
        """Presses a button of a pause's card, as U01ALICE unless `user` says otherwise."""
        return self.page("click", pause_id=pause["id"], action_id=action_id, **more)

    def command(self, text, **more):
        return self.page("command", text=text, **more)

    def slack_text(self):
        """All that U01ALICE can read in the stand-in, threads included."""
        messages = ok(httpx.get(self.page_url + "state", timeout=PATIENCE))["messages"]
        return "\n".join(message["visible_text"] for message in messages)
