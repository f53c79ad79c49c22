"""Every adapter runs every row of sdk/scenarios.json that applies to it."""

import asyncio
import json
import re
import threading

import pytest

import pausegate
from harness import PATIENCE, ROOT, background, until
from scenario_agents import ADAPTERS, World

pytestmark = pytest.mark.usefixtures("agent_env")
ROWS = json.loads((ROOT / "sdk/scenarios.json").read_text())["scenarios"]
CASES = [
    pytest.param(adapter, row, id=f"{adapter.__name__}-{row['name']}")
    for adapter in ADAPTERS
    for row in ROWS
    if set(row.get("needs", ())) <= adapter.has
]


class Play:
    def __init__(self, server, adapter, world):
        self._server, self._adapter, self._world = server, adapter, world
        self.stop, self.runs, self.workers, self.replies = threading.Event(), [], [], []

    @property
    def cards(self):
        return self._server.pauses(workflow=self._world.name)

    def card(self, order):
        def find():
            cards = (card for card in self.cards if card["action"])
            return next((c for c in cards if c["action"]["args"]["order"] == order), None)

        return until(find, f"the card of {order}")

    def step(self, step):
        (verb, subject), *options = step.items()
        if verb in ("run", "start"):
            self._submit(verb, subject, **dict(options))
        elif verb in ("approve", "deny", "escalate", "cancel"):
            self._decide(verb, self.card(subject), **dict(options))
        else:
            {"work": self._work, "settled": self._settled}[verb](subject, **dict(options))

    def _submit(self, verb, prompt, terms=(), user="ann", replace=False, times=1, raises=None):
        methods = [getattr(self._adapter(self._world, user), verb) for _ in range(times)]
        calls = [background(asyncio.run, one(prompt, replace, dict(terms))) for one in methods]
        if raises:
            assert isinstance(calls[0].exception(PATIENCE), getattr(pausegate, raises))
        elif verb == "run":
            self.runs += calls
        else:
            errors = [error for call in calls if (error := call.exception(PATIENCE))]
            assert len(errors) < times, errors
            assert all(isinstance(error, pausegate.RunBusy) for error in errors), errors

    def _decide(self, verb, card, note=None, args=None):
        edit = {"args": card["action"]["args"] | args} if args else {}
        self._server.decide(card, verb, note=note, **edit)

    def _settled(self, order):
        self._server.handback(self.card(order))

    def _work(self, _):
        def on_finish(text):
            if self._world.fails("on_finish"):
                raise ConnectionError("the chat is down")
            self.replies.append(text)

        worker = self._adapter(self._world, "ann").work(on_finish, self.stop)
        self.workers.append(background(asyncio.run, worker))

    def check(self, ran, cards, terms=None, told=None, replies=0):
        texts = []
        for run in self.runs:
            # A gated function raises its own error. A framework's model is told of it.
            is_own = (
                isinstance(run.exception(PATIENCE), OSError) and "turns" not in self._adapter.has
            )
            texts += [] if is_own else [run.result()]
        until(lambda: len(self.replies) >= replies, "the worker's reply")
        until(lambda: all(c["handback"]["state"] in ("done", "failed") for c in self.cards))
        self.stop.set()
        for worker in self.workers:
            worker.result(PATIENCE)

        shown = [card for card in self.cards if card["action"]]
        by_order = {card["action"]["args"]["order"]: card for card in shown}
        found = {o: [card["status"], card["handback"]["outcome"]] for o, card in by_order.items()}
        assert (found, len(shown), len(self.replies)) == (cards, len(cards), replies)
        effects = self._world.effects
        assert sorted("{order}:{amount}".format(**e["args"]) for e in effects) == sorted(ran)
        for effect in effects:
            card = by_order.get(effect["args"]["order"])
            assert (effect["pause"], effect["user"]) == (card and card["id"], "ann")
            assert not card or effect["args"] == (
                card["decision"]["args"] or card["action"]["args"]
            )
        for card in self.cards if terms else ():
            assert_terms(card, **terms)
        assert not told or re.search(told, [*texts, *self.replies][-1])


def assert_terms(card, requester, labels, detail, timeout):
    assert (card["requester"], card["detail"]) == (requester, detail)
    assert card["labels"].items() >= labels.items()
    assert card["timeout"] == 60 * int(timeout.removesuffix("m"))


@pytest.mark.parametrize(("adapter", "row"), CASES)
def test_scenario(server, name, adapter, row):
    assert row.keys() <= {"name", "needs", "faults", "steps", "expect"}
    play = Play(server, adapter, World(name, row.get("faults", {})))
    try:
        for step in row["steps"]:
            play.step(step)
        play.check(**row["expect"])
    finally:
        play.stop.set()
