"""The programs in examples/, run as their readers would, against `pausegate dev`."""

import base64
import itertools
import os
import secrets
import sqlite3

import httpx
import pytest

from harness import PATIENCE, ROOT, background, free_port, ok, python, until


@pytest.fixture
def etl(dev, spawn, redis_url, name):
    env = {**dev.env(), "REDIS_URL": redis_url}
    return lambda *args: spawn(python("examples/langgraph_etl.py", name, *args), env)


def invoices(folder):
    return sqlite3.connect(folder / "invoices.db").execute("SELECT * FROM invoices").fetchall()


def nodes_run(process):
    return [line.partition(":")[0] for line in process.stdout.splitlines() if line[0].islower()]


def test_the_graph_is_killed_approved_in_the_page_and_finished_elsewhere(dev, etl, name, tmp_path):
    first = etl()
    [pause] = first.until(lambda: dev.pauses(run_id=name))
    first.kill()
    dev.click(pause, "approve")

    second = etl("--resume")
    for step in ("drop_email", "export"):
        [pause] = dev.pending(run_id=name)
        assert pause["step"] == step
        dev.click(pause, "approve")
    assert second.wait() == 0, second.stderr
    assert (nodes_run(first), nodes_run(second)) == (
        ["load"],
        ["delete_old", "drop_email", "export"],
    )
    assert "4 invoices, approved by U01ALICE" in second.stdout
    assert (tmp_path / "invoices.csv").read_text().split() == [str(y) for y in range(2019, 2025)]


@pytest.mark.parametrize("verb", ["deny", "escalate", "expire"])
def test_the_gated_node_stays_unrun(dev, etl, name, tmp_path, verb):
    run = etl("--timeout", "1s" if verb == "expire" else "1h")
    if verb != "expire":
        dev.click(dev.pending(run_id=name)[0], verb)
    assert run.wait() == 0, run.stderr
    assert nodes_run(run) == (["load", "supervisor"] if verb == "escalate" else ["load"])
    assert len(invoices(tmp_path)) == 10


def test_the_openai_agent_is_killed_and_finished_elsewhere(dev, spawn, name):
    first = spawn(python("examples/openai_refunds.py", name), dev.env())
    small, large = dev.pending(2, run_id=name)
    first.kill()
    dev.click(small, "approve")
    dev.click(large, "deny")
    second = spawn(python("examples/openai_refunds.py", name, "--resume"), dev.env())
    assert second.wait() == 0, second.stderr
    assert sorted(second.stdout.splitlines()) == [
        "Not run. The request was denied",
        "Refunded A-17.",
        "refund: 40 for A-17",
    ]


def test_the_chat_backend_keeps_its_users_apart(server, spawn, tmp_path):
    port = free_port()
    web = spawn(python("examples/chat_backend.py", "web", port), server.env())
    spawn(python("examples/chat_backend.py", "worker"), server.env())
    web.line("listening")

    def chat(user, text=None):
        url, method = f"http://127.0.0.1:{port}/{user}", "POST" if text else "GET"
        return ok(httpx.request(method, url, content=text, timeout=PATIENCE))

    twice = [background(chat, "U01ALICE", "Refund A-1") for _ in range(2)]
    assert sorted(submit.result(PATIENCE) for submit in twice) == ["busy", "waiting"]
    assert [chat("U07DANA", f"Refund {order}") for order in ("D-1", "D-2")] == ["waiting"] * 2
    assert chat("U08ERIN", "Refund E-1") == "waiting"
    alice, dana, erin = server.pending(3, workflow="chat")
    own = server.operator.post(f"/v1/pauses/{alice['id']}/approve", json={"revision": 0})
    assert own.status_code == 403
    for card, verb in ((alice, "approve"), (dana, "approve"), (erin, "deny")):
        path = f"/v1/pauses/{card['id']}/{verb}"
        ok(server.http("bob").post(path, json={"revision": card["revision"]}))
    replies = [until(lambda c=card: chat(c["requester"])) for card in (alice, dana, erin)]
    assert replies == [["Refunded A-1."], ["Refunded D-2."], ["Not run. The request was denied"]]
    refunds = sqlite3.connect(tmp_path / "chat.db").execute("SELECT * FROM refunds ORDER BY user")
    assert refunds.fetchall() == [(alice["id"], "U01ALICE", "A-1"), (dana["id"], "U07DANA", "D-2")]
    assert (chat("U07DANA", "Thanks"), chat("U07DANA")) == ("answered", ["Refunded D-2.", "OK."])


def test_the_webhook_receiver_runs_only_signed_approvals(start_server, spawn, name):
    secret, port = "whsec_" + base64.b64encode(secrets.token_bytes(24)).decode(), free_port()
    url = f"http://127.0.0.1:{port}/resume"
    receiver = spawn(python("examples/webhook_receiver.py", port), {"WEBHOOK_SECRET": secret})
    receiver.line("listening")
    target = f'name = "worker"\nkind = "webhook"\nurl = "{url}"\nsecret = "{secret}"'
    server = start_server(extra=f'[[targets]]\n{target}\nkeys = ["agent"]')

    assert httpx.post(url, json={"data": {}}).status_code == 401
    for verb, body in (("deny", {}), ("approve", {"args": {"table": "drafts"}})):
        action = {"tool": "drop", "args": {"table": "invoices"}}
        pause = server.client.create(
            "Drop", run_id=name, action=action, editable=True, checkpoint=7, target="worker"
        )
        server.decide(pause.raw, verb, **body)
        assert server.handback(pause.raw)["outcome"] == ("ran" if body else "skipped")
    denied, approved = receiver.stdout.splitlines()[1:]
    assert denied.endswith(": denied")
    assert approved == "running 'drop' with {'table': 'drafts'} from 7"


@pytest.mark.parametrize(("verb", "status"), [("approve", 0), ("deny", 77)])
def test_the_shell_script(server, binary, spawn, tmp_path, name, verb, status):
    folder = tmp_path / f"old logs {name}"
    folder.mkdir()
    (folder / "a.log").touch()
    (tmp_path / "pausegate").symlink_to(binary)
    env = {**server.env(), "PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
    script = spawn([ROOT / "examples/clear_folder.sh", folder.name], env)
    [pause] = script.until(
        lambda: [p for p in server.pauses(status="pending") if name in p["summary"]]
    )
    assert folder.exists()
    server.decide(pause, verb)
    assert (script.wait(), folder.exists()) == (status, verb == "deny")


def test_the_loop_is_held_from_slack_and_resumed_after_a_restart(dev, spawn, name):
    loop = spawn(python("examples/agent_loop.py", name), dev.env())
    loop.type("alpha")
    loop.line("ready for task 2")
    dev.command(f"/pausegate pause {name}")
    until(lambda: dev.client.run_state(name) == "pausing")
    loop.type("beta")
    until(lambda: dev.client.run_state(name) == "paused")

    messages = f"/v1/runs/{name}/messages"
    draft, final = ok(dev.operator.get(messages))["items"]
    assert (draft["content"], final["content"]) == ("Draft: beta", "Final: beta")
    ok(dev.operator.put(f"{messages}/{draft['id']}", json={"content": "Draft: [redacted]"}))

    dev.process.stop()
    dev.start()
    assert "ready for task 3" not in loop.stdout
    dev.command(f"/pausegate resume {name}")
    loop.type("gamma")
    assert loop.wait() == 0, loop.stderr
    assert "resumed by U01ALICE" in loop.stdout

    events = dev.client.events(run_id=name, after="0")
    heard = (event.data["message"]["content"] for event in events if event.type == "run.message")
    assert list(itertools.islice(heard, 6)) == [
        "Draft: alpha",
        "Final: alpha",
        "Draft: [redacted]",
        "Final: beta",
        "Draft: gamma",
        "Final: gamma",
    ]


def test_a_lost_or_busy_thread_is_one_line_of_error(dev, etl, name):
    lost = etl("--resume")
    assert lost.wait() == 1
    [line] = lost.stderr.splitlines()
    assert line.startswith("error: the checkpoint of thread")

    etl().until(lambda: dev.pauses(run_id=name))
    busy = etl()
    assert busy.wait() == 1
    assert busy.stderr == f"error: {name} is waiting: carry on with --resume\n"
