"""The `langgraph` target, against a real `langgraph dev`. conftest.py turns its telemetry off."""

import json
import sys
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import httpx
import pytest

from harness import PATIENCE, Process, Server, accepts, background, free_port, ok, until
from pausegate.agent_server import post_cards

HERE = Path(__file__).parent
DELETE_A = {"tool": "delete", "args": {"table": "a"}}


@pytest.fixture(scope="module")
def agent_server(tmp_path_factory):
    from test_targets_graphs import GRAPHS

    folder, port = tmp_path_factory.mktemp("langgraph"), free_port()
    hooks = {"url": {"disable_loopback": False, "require_https": False}}
    graphs = {name: f"test_targets_graphs:{name}" for name in GRAPHS}
    (folder / "langgraph.json").write_text(
        json.dumps({"dependencies": ["."], "graphs": graphs, "webhooks": hooks})
    )
    command = [Path(sys.executable).with_name("langgraph"), "dev", "--no-browser", "--no-reload"]
    options = ["--host", "127.0.0.1", "--port", port]
    process = Process([*command, *options], folder, {"PYTHONPATH": str(HERE)})
    try:
        process.line("Starting In-Memory runtime")
        process.until(lambda: accepts(port), "the port to open")
        with httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=PATIENCE) as http:
            ok(http.get("/ok"))
            yield http
    finally:
        process.kill()


@pytest.fixture(scope="module")
def lossy_url(agent_server):
    """A way to the Agent Server on which a run is started, and the answer is lost."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            reply = agent_server.get(self.path)
            self.send_response(reply.status_code)
            self.end_headers()
            self.wfile.write(reply.content)

        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["content-length"])))
            ok(agent_server.post(f"{self.path}/wait", json=body))

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as http:
        background(http.serve_forever)
        yield f"http://127.0.0.1:{http.server_port}"
        http.shutdown()


@pytest.fixture(scope="module")
def server(binary, redis_url, agent_server, lossy_url, tmp_path_factory):
    urls = {"lossy": lossy_url} | dict.fromkeys(
        ["graphs", "unattended", "hasty"], agent_server.base_url
    )
    targets = (
        f'[[targets]]\nname = "{name}"\nkind = "langgraph"\nurl = "{url}"\nkeys = ["agent"]\n'
        f"retries = {[0.5] * 100}\ntimeout = {2 if name == 'hasty' else 30}\n"
        f"allow_unattended = {json.dumps(name == 'unattended')}\n"
        for name, url in urls.items()
    )
    own = Server(tmp_path_factory.mktemp("server"), redis_url, extra="".join(targets))
    yield own
    own.close()


class Thread:
    """A thread that has run until its first stop."""

    def __init__(self, http, server, graph, **settings):
        self.http, self.server = http, server
        self.id = ok(http.post("/threads", json={}))["thread_id"]
        first = {"messages": ["go"]} if graph.startswith("review") else {"trail": []}
        run = {"assistant_id": graph, "input": first, **settings}
        ok(http.post(f"/threads/{self.id}/runs/wait", json=run))

    def state(self):
        return ok(self.http.get(f"/threads/{self.id}/state"))

    def trail(self):
        return self.state()["values"]["trail"]

    def tool_results(self):
        return [m["content"] for m in self.state()["values"]["messages"] if m["type"] == "tool"]

    def resumes(self):
        return len(ok(self.http.get(f"/threads/{self.id}/runs"))) - 1

    def questions(self):
        return [{"interrupt_id": i["id"], "value": i["value"]} for i in self.state()["interrupts"]]

    def breakpoint(self):
        return {"checkpoint_id": self.state()["checkpoint"]["checkpoint_id"]}

    def pause(self, checkpoint=None, **fields):
        request = {"run_id": self.id, "summary": "Go on?", "target": "graphs", **fields}
        request["checkpoint"] = checkpoint or self.questions()[0]
        return ok(self.server.agent.post("/v1/pauses", json=request))

    def post(self, target="graphs", **terms):
        cards = post_cards(self.state(), target=target, client=self.server.client, **terms)
        return [card.raw for card in cards]

    def settle(self, pause, verb="approve", **body):
        self.server.decide(pause, verb, **body)
        return self.server.handback(pause)


@pytest.fixture
def start(agent_server, server):
    return lambda graph, **settings: Thread(agent_server, server, graph, **settings)


def assert_failed(handback, why):
    assert handback["state"] == "failed", handback
    assert why in handback["message"]


def test_an_approval_reaches_the_node(start):
    thread = start("one")
    pause = thread.pause()
    assert thread.settle(pause, note="fine")["outcome"] == "ran"
    answer = {"status": "approved", "proceed": True, "note": "fine", "args": None, "payload": None}
    assert thread.trail() == [{**answer, "pause_id": pause["id"]}]


def test_a_plain_interrupt_hears_a_refusal_only_if_it_asks_to(start):
    thread = start("one")
    assert thread.settle(thread.pause(), "deny")["outcome"] == "skipped"
    assert thread.resumes() == 0
    thread.settle(thread.pause({**thread.questions()[0], "send_refusals": True}), "deny")
    assert [(a["status"], a["proceed"]) for a in thread.trail()] == [("denied", False)]


def test_an_agent_cannot_answer_a_plain_interrupt_by_itself(start, server):
    def answer_alone(target, verb, reason):
        thread = start("one")
        checkpoint = {**thread.questions()[0], "send_refusals": True}
        url = "https://example.com" if reason == "external_event" else None
        pause = thread.pause(checkpoint, target=target, reason=reason, url=url)
        ok(server.agent.post(f"/v1/pauses/{pause['id']}/{verb}", json={}))
        return server.handback(pause), thread.resumes()

    handback, resumes = answer_alone("graphs", "resume", "external_event")
    assert_failed(handback, "allow_unattended")
    assert resumes == 0
    handback, resumes = answer_alone("graphs", "cancel", "approval_required")
    assert (handback["outcome"], resumes) == ("skipped", 0)
    handback, resumes = answer_alone("unattended", "resume", "external_event")
    assert (handback["outcome"], resumes) == ("ran", 1)


def test_ask_gets_the_edited_arguments(start):
    thread = start("asking")
    thread.settle(thread.pause(action=DELETE_A, editable=True), args={"table": "b"})
    assert thread.trail() == [{"table": "b"}, "danger"]


def test_a_second_pause_for_one_question_does_not_answer_the_next(start):
    thread = start("two_in_a_node")
    first, again = thread.pause(), thread.pause()
    assert thread.settle(first)["outcome"] is None
    assert thread.settle(again)["outcome"] == "skipped"
    assert [question["value"] for question in thread.questions()] == ["second"]
    assert thread.resumes() == 1


def test_a_repeated_delivery_does_nothing(start):
    thread = start("two_in_a_node")
    handback = thread.settle(thread.pause(target="lossy"))
    assert (handback["state"], handback["attempts"]) == ("done", 2)
    assert "took the decision" in handback["message"]
    assert [question["value"] for question in thread.questions()] == ["second"]
    assert thread.resumes() == 1


def test_parallel_interrupts_and_a_subgraph_each_get_their_own_answer(start, server):
    thread = start("parallel")
    pauses = [thread.pause(question, action=DELETE_A) for question in thread.questions()]
    for pause in pauses:
        server.decide(pause, "approve")
    assert [server.handback(pause)["state"] for pause in pauses] == ["done"] * 3
    assert len({json.dumps(answer) for answer in thread.trail()}) == 3


def test_what_cannot_be_resumed_fails_loudly(start, server):
    thread = start("asking")
    question = thread.questions()[0]
    unused = ok(thread.http.post("/threads", json={}))["thread_id"]
    for why, pause in {
        "is missing": thread.pause(run_id=str(uuid.uuid4())),
        "must be a thread's id": thread.pause(run_id="not a thread"),
        "lost its state": thread.pause(run_id=unused),
        "the checkpoint must be": thread.pause({"id": 1}),
        "not the checkpoint's": thread.pause({**question, "value": "another"}),
        "other than the pause's": thread.pause(action={**DELETE_A, "args": {"table": "b"}}),
    }.items():
        assert_failed(thread.settle(pause), why)
        assert why in server.audit("handback.failed", pause_id=pause["id"])[0]["note"]
    assert thread.resumes() == 0


def test_a_node_that_fails_is_reported_and_not_run_on_its_old_answer(start):
    thread = start("breaking")
    first, again = thread.pause(), thread.pause({**thread.questions()[0], "send_refusals": True})
    assert thread.settle(first)["outcome"] == "failed"
    assert_failed(thread.settle(again, "deny"), "earlier answer")
    assert thread.resumes() == 1


def test_a_later_failure_is_not_blamed_on_the_approved_node(start):
    thread = start("breaking_later")
    handback = thread.settle(thread.post()[0])
    assert (handback["outcome"], "did not finish" in handback["message"]) == (None, True)


def test_only_an_approval_opens_a_breakpoint_and_only_once(start):
    thread = start("gated")
    for verb in ("deny", "escalate", "cancel"):
        assert thread.settle(thread.pause(thread.breakpoint()), verb)["outcome"] == "skipped"
    stale = {"interrupt_id": "0" * 32, "value": None, "send_refusals": True}
    assert thread.settle(thread.pause(stale), "deny")["outcome"] == "skipped"
    assert thread.resumes() == 0
    first, again = thread.pause(thread.breakpoint()), thread.pause(thread.breakpoint())
    assert [thread.settle(pause)["outcome"] for pause in (first, again)] == ["ran", "skipped"]
    assert thread.trail() == ["danger"]


def test_a_refusal_stops_at_the_breakpoints_of_the_first_run(start):
    thread = start("asking", interrupt_before=["danger"])
    thread.settle(thread.pause(action=DELETE_A), "deny")
    assert thread.trail() == ["denied"]
    assert thread.state()["next"] == ["danger"]


def test_a_refusal_does_not_open_a_breakpoint_beside_it(start):
    thread = start("beside_a_gate")
    assert_failed(thread.settle(thread.pause(action=DELETE_A), "deny"), '"danger"')
    assert_failed(thread.settle(thread.pause(thread.breakpoint())), "subgraph")
    assert thread.resumes() == 0


@pytest.mark.parametrize(
    ("verb", "body", "result"),
    [
        ("approve", {}, "deleted a"),
        ("approve", {"args": {"table": "b"}}, "deleted b"),
        ("deny", {"note": "not today"}, "The request was denied: not today"),
    ],
)
def test_the_middleware_takes_each_decision(start, verb, body, result):
    thread = start("review")
    thread.settle(thread.pause(action=DELETE_A, editable=True), verb, **body)
    [told] = thread.tool_results()
    assert result in told


def test_a_batch_is_approved_only_as_a_whole(start):
    thread = start("review_batch")
    assert_failed(thread.settle(thread.pause(action=DELETE_A)), "other than the pause's")
    calls = [{"name": "delete", "args": {"table": table}} for table in "ab"]
    thread.settle(thread.pause(action={"tool": "batch", "args": calls}))
    assert thread.tool_results() == ["deleted a", "deleted b"]


def test_per_call_reviews_are_decided_one_by_one(start):
    thread = start("review_per_call")
    for question in thread.questions():
        action = {"tool": "delete", "args": question["value"]["args"]}
        verb = "approve" if action == DELETE_A else "deny"
        assert thread.settle(thread.pause(question, action=action), verb)["state"] == "done"
    deleted, rejected = thread.tool_results()
    assert deleted == "deleted a"
    assert "The request was denied" in rejected


def test_the_middleware_gets_only_decisions_that_it_allows(start):
    thread = start("review_approve_only")
    assert thread.settle(thread.pause(action=DELETE_A), "deny")["outcome"] == "skipped"
    edited = thread.settle(thread.pause(action=DELETE_A, editable=True), args={"table": "b"})
    assert_failed(edited, "allows only")
    assert thread.resumes() == 0


def test_an_answer_stands_in_for_the_tool(start):
    thread = start("review_respond")
    thread.settle(thread.pause(reason="await_input"), "resume", payload="it is gone already")
    assert thread.tool_results() == ["it is gone already"]


def test_the_target_posts_each_later_card_with_the_runs_terms(start, server, name):
    thread = start("every_kind")
    terms = {"requester": "U07DANA", "detail": "Ticket 9", "timeout": 420, "workflow": name}
    thread.post(labels={"tenant": "acme"}, **terms)
    for summary in ("Go on?", "first", "second", "Delete rows", "Run danger"):
        [card] = server.pending(run_id=thread.id)
        assert [again["id"] for again in thread.post()] == [card["id"]]
        assert (card["summary"], card["labels"]["tenant"]) == (summary, "acme")
        assert {term: card[term] for term in terms} == terms
        assert thread.settle(card)["state"] == "done"
    assert (thread.trail()[-2:], thread.post()) == ([{"table": "a"}, "danger"], [])


@pytest.mark.parametrize(("graph", "deleted"), [("review_twice", "abc"), ("review_per_call", "ab")])
def test_the_posted_cards_of_a_review_are_ones_that_the_target_takes(start, server, graph, deleted):
    thread = start(graph)
    thread.post()
    for _ in range(2):
        card = server.pauses(run_id=thread.id, status="pending")[0]
        assert thread.settle(card)["state"] == "done"
    assert thread.tool_results() == [f"deleted {table}" for table in deleted]
    assert len(server.pauses(run_id=thread.id)) == 2


def test_a_refused_stop_is_not_asked_again_for_its_neighbours_answer(start, server):
    thread = start("parallel")
    refused, *others = sorted(thread.post(), key=lambda card: card["step"])
    thread.settle(refused, "deny")
    for card in others:
        thread.settle(card)
    assert len(server.pauses(run_id=thread.id)) == 3


def test_a_run_that_outlasts_the_timeout_still_gets_its_next_card(start, server, tmp_path):
    thread = start("slow", context={"file": str(tmp_path / "go")})
    card = thread.pause(target="hasty", requester="U07DANA")
    server.decide(card, "approve")
    server.audit("handback.released", pause_id=card["id"])
    (tmp_path / "go").touch()
    [later] = server.pending(run_id=thread.id)
    assert (later["action"], later["requester"], thread.resumes()) == (DELETE_A, "U07DANA", 1)


def test_a_resumed_run_keeps_its_webhook(start):
    heard = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            heard.append(json.loads(self.rfile.read(int(self.headers["content-length"]))))
            self.send_response(204)
            self.end_headers()

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as http:
        background(http.serve_forever)
        thread = start("one", webhook=f"http://127.0.0.1:{http.server_port}/")
        thread.settle(thread.post()[0])
        until(lambda: len({run["run_id"] for run in heard}) == 2, "both runs' webhooks")
        http.shutdown()
