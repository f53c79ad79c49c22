"""The decorator and the worker."""

import asyncio
import dataclasses
import datetime
import enum
import threading
import uuid
from decimal import Decimal
from pathlib import Path

import pytest
from pydantic import BaseModel

import pausegate
from approver import editing
from harness import PATIENCE, background, ok, until
from pausegate import gate

pytestmark = pytest.mark.usefixtures("agent_env")


@pytest.fixture
def calls():
    return []


@pytest.fixture
def delete(name, calls):
    """Makes a gated function that records its calls."""

    def make(**options):
        @gate("Delete from {table}", workflow=name, **options)
        def delete(table, ids=(1, 2)):
            calls.append((table, ids))
            return pausegate.current_pause()

        return delete

    return make


def test_approve_runs_the_function_under_a_claim(server, name, delete, calls):
    call = background(delete(), "invoices")
    [pause] = server.pending(workflow=name)
    assert (pause["summary"], pause["editable"], calls) == ("Delete from invoices", False, [])
    assert pause["action"] == {"tool": "delete", "args": {"table": "invoices", "ids": [1, 2]}}
    server.decide(pause, "approve")
    during = call.result(PATIENCE)
    assert (during.id, during.handback.state) == (pause["id"], "claimed")
    assert (calls, server.handback(pause)["outcome"]) == ([("invoices", (1, 2))], "ran")


@pytest.mark.parametrize(
    ("verb", "error"),
    [
        ("deny", pausegate.Denied),
        ("escalate", pausegate.Escalated),
        ("cancel", pausegate.Cancelled),
    ],
)
def test_a_refusal_raises_its_own_error(server, name, delete, calls, verb, error):
    call = background(delete(), "invoices")
    [pause] = server.pending(workflow=name)
    server.decide(pause, verb, note="not today")
    with pytest.raises(error, match="not today"):
        call.result(PATIENCE)
    assert (calls, server.handback(pause)["outcome"]) == ([], "skipped")


def test_expiry_raises(delete, calls):
    with pytest.raises(pausegate.Expired):
        delete(timeout=0.1)("invoices")
    assert calls == []


def test_an_approval_of_a_run_that_is_then_cancelled_runs_nothing(server, name, delete, calls):
    call = background(delete(run_id=name), "invoices")
    [pause] = server.pending(workflow=name)
    server.steer(name, "pause")
    server.decide(pause, "approve")
    server.steer(name, "cancel")
    with pytest.raises(pausegate.RunEnded):
        call.result(PATIENCE)
    assert calls == []


def test_an_edit_is_what_runs(server, name, delete, calls):
    call = background(delete(editable=True), "invoices")
    server.decide(server.pending(workflow=name)[0], "approve", args={"table": "x", "ids": [1, 2]})
    call.result(PATIENCE)
    assert calls == [("x", (1, 2))]


@pytest.mark.parametrize("edit", [{"table": "x"}, {"table": "x", "ids": [], "force": True}])
def test_an_edit_that_does_not_fit_runs_nothing(server, name, delete, calls, edit):
    call = background(delete(editable=True), "invoices")
    [pause] = server.pending(workflow=name)
    server.decide(pause, "approve", args=edit)
    with pytest.raises(pausegate.PausegateError, match="must be an object of"):
        call.result(PATIENCE)
    assert (calls, server.handback(pause)["outcome"]) == ([], "skipped")


def test_arguments_that_change_while_waiting_run_nothing(server, name, delete, calls):
    ids = [1]
    call = background(delete(), "invoices", ids)
    [pause] = server.pending(workflow=name)
    ids.append(2)
    server.decide(pause, "approve")
    with pytest.raises(pausegate.PausegateError, match="'ids' changed"):
        call.result(PATIENCE)
    assert calls == []


def test_a_summary_that_changes_while_waiting_runs_nothing(server, name, calls):
    class Database:
        table = "staging"

        @gate("Drop {self.table}", workflow=name)
        def drop(self):
            calls.append(self.table)

    call = background((database := Database()).drop)
    [pause] = server.pending(workflow=name)
    database.table = "production"
    server.decide(pause, "approve")
    with pytest.raises(pausegate.PausegateError, match="summary changed"):
        call.result(PATIENCE)
    assert calls == []


def test_an_argument_is_shown_whatever_its_name(server, approver, name):
    approver.during(gate("Drop a class", workflow=name)(lambda cls, self: None), "7b", True)
    [card] = approver.cards
    assert card["action"]["args"] == {"cls": "7b", "self": True}
    assert server.client.run_state(card["run_id"]) == "finished"


class Order(BaseModel):
    price: Decimal
    gift: bool = False


@dataclasses.dataclass
class Box:
    size: tuple[int, int]


Tier = enum.Enum("Tier", {"GOLD": "gold", "IRON": "iron"})


@pytest.mark.parametrize(
    ("value", "edit", "edited"),
    [
        (Order(price=1), {"price": "2.5", "gift": True}, Order(price="2.5", gift=True)),
        (Box((1, 2)), {"size": [3, 4]}, Box((3, 4))),
        (Decimal("1.10"), 2, Decimal(2)),
        (datetime.date(2030, 1, 1), "2031-02-03", datetime.date(2031, 2, 3)),
        (uuid.UUID(int=1), str(uuid.UUID(int=2)), uuid.UUID(int=2)),
        (Path("a"), "b/c", Path("b/c")),
        (Tier.GOLD, "iron", Tier.IRON),
        (1.5, 2, 2.0),
    ],
)
def test_typed_arguments_are_shown_and_an_edit_keeps_their_type(
    approver, name, value, edit, edited
):
    use = gate("Use {value}", workflow=name, editable=True)(lambda value: value)
    result = approver.during(use, value, decide=editing(value=edit))
    assert (result, type(result)) == (edited, type(edited))
    assert approver.cards[0]["summary"] == f"Use {value}"


@pytest.mark.parametrize(
    ("value", "edit"), [(1, "1"), (False, "no"), (Tier.GOLD, "tin"), ("a", [])]
)
def test_an_edit_of_another_type_runs_nothing(approver, name, calls, value, edit):
    use = gate("Use it", workflow=name, editable=True)(lambda value: calls.append(value))
    with pytest.raises(pausegate.CannotResume, match="does not fit"):
        approver.during(use, value, decide=editing(value=edit))
    assert calls == []


@pytest.mark.parametrize("once", [None, "{table}"])
def test_only_a_card_that_nobody_can_come_back_for_is_withdrawn(server, name, delete, once):
    call = background(delete(once=once and name + once), "invoices")
    [pause] = server.pending(workflow=name)
    assert pause["withdraw_after"] == (None if once else 30)
    server.decide(pause, "approve")
    call.result(PATIENCE)


def test_once_shares_one_card_and_one_execution(server, name, delete, calls):
    once = delete(once=name + "{table}")
    callers = [background(once, "invoices") for _ in range(3)]
    server.decide(server.pending(workflow=name)[0], "approve")
    errors = sorted(type(caller.exception(PATIENCE)).__name__ for caller in callers)
    assert errors == ["AlreadyHandled", "AlreadyHandled", "NoneType"]
    assert (len(calls), len(server.pauses(workflow=name))) == (1, 1)


def test_a_failure_reaches_the_caller_the_audit_log_and_the_card(dev, name):
    class Database:
        @gate("Drop {table}", omit=["connection"], workflow=name, client=dev.client)
        def drop(self, connection, table):
            raise OSError("the disk is full")

    call = background(Database().drop, object(), "invoices")
    [pause] = dev.pending(workflow=name)
    assert pause["action"]["args"] == {"table": "invoices"}
    dev.click(pause, "approve")
    with pytest.raises(OSError, match="disk is full"):
        call.result(PATIENCE)
    [entry] = dev.audit("handback.done", pause_id=pause["id"])
    assert entry["note"] == "OSError: the disk is full"
    until(lambda: "the disk is full" in dev.slack_text(), "a reply in the card's thread")


def test_the_lease_outlives_a_function_that_blocks_its_event_loop(server, name):
    @gate("Migrate", workflow=name, lease=6)
    async def migrate():
        return server.client.claim(pausegate.current_pause().id, wait=10.5)

    call = background(asyncio.run, migrate())
    [pause] = server.pending(workflow=name)
    server.decide(pause, "approve")
    assert call.result(PATIENCE) is None
    assert server.handback(pause)["attempts"] == 1


@pytest.mark.parametrize("during", ["create", "take"])
def test_a_caller_that_gives_up_takes_its_card_down(server, name, monkeypatch, during):
    is_stuck, create = threading.Event(), pausegate.AsyncClient.create

    async def stuck(*args, **options):
        monkeypatch.setattr(pausegate.AsyncClient, "create", create)
        if during == "create":
            await create(*args, **options)
        is_stuck.set()
        await asyncio.Event().wait()

    monkeypatch.setattr(pausegate.AsyncClient, during, stuck)

    @gate("Migrate", workflow=name)
    async def migrate(): ...

    async def give_up():
        task = asyncio.create_task(migrate())
        assert await asyncio.to_thread(is_stuck.wait, PATIENCE)
        task.cancel()
        await asyncio.wait([task])

    asyncio.run(give_up())
    assert [pause["status"] for pause in server.pauses(workflow=name)] == ["cancelled"]


def test_misuse_is_refused_before_anyone_is_asked(server, name, delete):
    with pytest.raises(TypeError, match="give the gate a summary"):
        gate(lambda table: None)
    with pytest.raises(TypeError, match="generator"):
        gate("Rows")(lambda: (yield))
    with pytest.raises(TypeError, match=r"omit=\['ids'\]"):
        delete()("invoices", {1, 2})
    with pytest.raises(TypeError, match="not a parameter"):
        gate("Drop {tabel}", workflow=name)(lambda table: None)("invoices")
    assert server.pauses(workflow=name) == []


@pytest.fixture(params=["sync", "async"])
def worker(request, name):
    """Runs a worker with the given handlers until the test ends."""
    stop, running = threading.Event(), []

    def start(resume, **options):
        async def async_resume(claim):
            resume(claim)

        if request.param == "sync":
            running.append(background(pausegate.Worker(name, resume, **options).run, stop))
        else:
            working = pausegate.Worker(name, async_resume, **options).arun(stop)
            running.append(background(asyncio.run, working))

    yield start
    stop.set()
    running[0].result(PATIENCE)


def test_the_worker_settles_each_kind_of_hand_back(server, name, worker, calls):
    def resume(claim):
        calls.append((claim.checkpoint, claim.pause.approved_args))
        if claim.checkpoint == "breaks":
            raise ValueError("no such table")
        if claim.checkpoint == "lost":
            raise pausegate.CannotResume("the job is gone")
        if claim.checkpoint == "busy" and claim.attempt == 1:
            raise pausegate.Retry("the database is busy", delay=0.1)

    refused = []
    worker(resume, on_refusal=lambda claim: refused.append(claim.pause.status))

    def settled(checkpoint, verb="approve", **body):
        action = {"tool": "drop", "args": {"n": 1}}
        pause = server.client.create(
            "Go?", run_id=name, workflow=name, action=action, editable=True, checkpoint=checkpoint
        )
        server.decide(pause.raw, verb, **body)
        handback = server.handback(pause.raw)
        return handback["state"], handback["outcome"], handback["message"]

    assert settled("breaks") == ("done", "failed", "ValueError: no such table")
    assert settled("lost") == ("failed", None, "the job is gone")
    assert settled("busy") == ("done", "ran", None)
    assert settled("denied", "deny") == ("done", "skipped", None)
    assert settled("edited", args={"n": 2}) == ("done", "ran", None)
    plain = [(step, {"n": 1}) for step in ("breaks", "lost", "busy", "busy")]
    assert (calls, refused) == ([*plain, ("edited", {"n": 2})], ["denied"])


def test_the_worker_resumes_only_a_hold_that_stopped_its_run(server, name, worker, calls):
    worker(lambda claim: calls.append(claim.checkpoint))
    server.client.boundary(name, workflow=name)
    for reached in (False, True):
        hold = server.steer(name, "pause")["pause"]
        if reached:
            assert server.client.boundary(name, checkpoint={"row": 7}).hold.id == hold["id"]
        server.steer(name, "resume")
        assert server.handback(hold)["outcome"] == ("ran" if reached else "skipped")
    assert calls == [{"row": 7}]


def test_a_handlers_next_card_has_the_runs_terms_and_its_reply_is_kept(server, name, worker, calls):
    def on_finish(run_id, _):
        calls.append(run_id)
        assert len(calls) > 1, "the chat is down"

    worker(lambda _: server.client.create("Next?", run_id=name), on_finish=on_finish)
    terms = {"requester": "U07DANA", "labels": {"tenant": "acme"}, "timeout": 420}
    server.decide(server.client.create("Go?", run_id=name, workflow=name, **terms).raw, "approve")
    until(lambda: len(calls) == 2)
    [second] = server.pending(run_id=name)
    assert {term: second[term] for term in terms} == terms


def test_a_handler_that_is_cancelled_is_not_called_again(server, name):
    async def resume(_):
        asyncio.current_task().cancel()
        await asyncio.sleep(PATIENCE)

    pause = server.client.create("Go?", run_id=name, workflow=name)
    server.decide(pause.raw, "approve")
    with pytest.raises(asyncio.CancelledError):
        asyncio.run(pausegate.Worker(name, resume).arun())
    handback = server.client.get(pause.id).handback
    assert (handback.state, handback.outcome) == ("done", None)


def test_a_worker_handles_runs_side_by_side_and_reports_each_end(server, name):
    together, stop, ended = threading.Barrier(2), threading.Event(), {}

    def on_finish(run_id, result):
        ended[run_id] = result
        if len(ended) == 2:
            stop.set()

    for run_id in (f"{name}-a", f"{name}-b"):
        pause = server.client.create("Go?", run_id=run_id, workflow=name, action={"tool": "go"})
        server.decide(pause.raw, "approve")
    options = {"concurrency": 2, "on_finish": on_finish}
    worker = pausegate.Worker(name, lambda _: together.wait(PATIENCE), **options)
    background(worker.run, stop).result(PATIENCE)
    assert sorted(ended.values()) == [0, 1]


def test_the_conversation_to_reply_in_reaches_the_service(server, name, delete):
    thread = {"channel": "C0SUPPORT", "thread_ts": "1700000000.000100"}
    call = background(delete(reply_to=thread), "orders")
    (pause,) = until(lambda: server.pauses(workflow=name))
    assert pause["reply_to"] == thread
    ok(server.agent.post(f"/v1/pauses/{pause['id']}/cancel"))
    with pytest.raises(pausegate.Cancelled):
        call.result(PATIENCE)
