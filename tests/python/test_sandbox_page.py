"""The stand-in Slack's page in real Chromium, against `pausegate dev`."""

import re
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest
from playwright.sync_api import expect

from browser import PHONE, launch
from harness import PATIENCE, ok


@pytest.fixture(scope="module")
def chromium():
    with launch() as browser:
        yield browser


@pytest.fixture
def page(chromium, dev):
    """On a phone in Tokyo. A script error or a request to anywhere else fails the test."""
    context = chromium.new_context(**PHONE, timezone_id="Asia/Tokyo", locale="en-GB")
    context.set_default_timeout(PATIENCE * 1000)
    opened, faults = context.new_page(), []
    opened.on("pageerror", lambda error: faults.append(str(error)))
    opened.on("console", lambda line: "Content Security" in line.text and faults.append(line.text))
    opened.on("request", lambda sent: sent.url.startswith(dev.page_url) or faults.append(sent.url))
    opened.goto(dev.page_url)
    yield opened
    context.close()
    assert faults == []


def ask(dev, **more):
    request = {
        "run_id": "thread-42",
        "summary": "Refund order 7",
        "action": {"tool": "refund", "args": {"amount": 120}},
        **more,
    }
    return ok(dev.agent.post("/v1/pauses", json=request))


def card_of(page, pause):
    return page.locator(f'article[data-pause-id="{pause["id"]}"]').first


def press(within, label):
    within.get_by_role("button", name=label, exact=True).click()


def be(page, user):
    page.get_by_label("You are").select_option(user)


def test_only_an_approvers_click_hands_the_checkpoint_back(page, dev):
    pause = ask(dev, checkpoint={"next": "refund"})
    card = card_of(page, pause)
    expect(card).to_contain_text("amount: 120")
    deadline = datetime.fromisoformat(pause["expires_at"]).astimezone(ZoneInfo("Asia/Tokyo"))
    expect(card.locator("time")).to_contain_text(f"{deadline:%H:%M}")

    be(page, "U08MALLORY")
    press(card, "Approve")
    expect(page.locator(".ephemeral")).to_contain_text("@Alice")
    assert dev.pause(pause["id"])["status"] == "pending"

    be(page, "U02BOB")
    expect(page.locator(".ephemeral")).to_have_count(0)
    press(card, "Approve")
    expect(card).to_contain_text(re.compile("Approved.*@Bob"))
    expect(card.get_by_role("button")).to_have_count(0)
    assert ok(dev.agent.post("/v1/claims", json={}))["checkpoint"] == {"next": "refund"}


def test_agent_text_stays_text_and_fits_the_phone(page, dev):
    markup = "<b>x</b> <!channel> <https://example.com|docs> *y* @here &lt;"
    action = {"tool": "<i>sh</i>", "args": {"line": "</pre>``` " + "w" * 300}}
    card = card_of(page, ask(dev, summary=markup, detail=markup, run_id=markup, action=action))
    expect(card.get_by_text(markup)).to_have_count(3)
    expect(card.locator("pre")).to_contain_text("</pre>```")
    expect(card.locator("b, i, a[href*='example.com']")).to_have_count(0)
    expect(card.locator(".mention")).to_have_text(["@Alice", "@Bob"])
    assert page.locator("#scroller").evaluate("it => it.scrollWidth <= it.clientWidth")
    assert page.evaluate("document.documentElement.scrollWidth") == PHONE["viewport"]["width"]


def test_an_edit_shows_its_error_and_keeps_what_was_typed(page, dev):
    pause = ask(dev, editable=True)
    press(card_of(page, pause), "More options")
    press(page, "Edit and approve")
    modal = page.get_by_role("dialog")
    amount = modal.get_by_label("amount")
    amount.fill("eighty")
    press(modal, "Approve")
    expect(modal).to_contain_text("must be a number")
    expect(card_of(page, ask(dev, run_id="another"))).to_be_attached()
    expect(amount).to_have_value("eighty")

    amount.fill("80")
    press(modal, "Approve")
    expect(modal).to_be_hidden()
    assert dev.pause(pause["id"])["decision"]["args"] == {"amount": 80}


def test_a_question_is_answered_from_a_select(page, dev):
    options = [f"region {n}" for n in range(8)]
    pause = ask(dev, reason="await_input", action=None, options=options)
    press(card_of(page, pause), "Resume…")
    modal = page.get_by_role("dialog")
    modal.get_by_label("Pick an option").select_option(label="4. region 3")
    press(modal, "Resume")
    expect(modal).to_be_hidden()
    assert dev.pause(pause["id"])["decision"]["payload"] == "region 3"


def test_the_command_box_and_home_show_what_waits(page, dev):
    pause = ask(dev)
    command = page.get_by_label("Slash command")
    command.fill("/nothing")
    command.press("Enter")
    expect(page.get_by_role("alert")).to_contain_text("/pausegate")
    command.fill("/pausegate pending")
    command.press("Enter")
    expect(page.locator(".ephemeral")).to_contain_text("Refund order 7")

    press(page, "Home")
    press(page.locator(".home"), "Deny")
    expect(page.locator(".home")).to_contain_text("Denied by @Alice")
    press(page.locator(".home"), "Refresh")
    expect(page.locator(".home")).not_to_contain_text("Refund order 7")
    assert dev.pause(pause["id"])["status"] == "denied"


def test_an_escalation_reaches_another_channel_and_a_failure_the_thread(page, dev):
    pause = ask(dev, labels={"demo": "tiers"})
    press(card_of(page, pause), "Escalate")
    page.get_by_role("button", name="# leads").click()
    be(page, "U03CAROL")
    expect(card_of(page, pause)).to_contain_text("@leads")
    press(card_of(page, pause), "Approve")

    claim = ok(dev.agent.post("/v1/claims", json={"wait": PATIENCE}))
    failure = {"error": "the bank said no", "retry": False}
    ok(dev.agent.post(f"/v1/claims/{claim['token']}/release", json=failure))
    page.get_by_role("button", name=re.compile(r"\d+ repl")).click()
    expect(page.locator(".reply").last).to_contain_text("the bank said no")


def test_an_open_page_carries_on_after_a_restart(page, dev):
    pause = ask(dev)
    expect(card_of(page, pause)).to_be_visible()
    dev.process.stop()
    expect(page.get_by_role("status")).to_contain_text("Not connected")
    dev.start()
    expect(page.get_by_role("status")).to_be_hidden()
    press(card_of(page, pause), "Deny")
    expect(card_of(page, pause)).to_contain_text("Denied")


def test_a_second_tap_on_home_decides_no_other_request(page, dev):
    pauses = [ask(dev, summary=f"Refund order {n}", timeout=f"{n}h") for n in range(1, 6)]
    page.get_by_role("button", name="Home").click()
    approve = page.get_by_role("button", name="Approve", exact=True)
    expect(approve).to_have_count(5)
    box = approve.first.bounding_box()
    finger = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
    page.touchscreen.tap(*finger)
    expect(approve).to_have_count(4)
    under_it = page.evaluate("([x, y]) => document.elementFromPoint(x, y).innerText", list(finger))
    assert under_it != "Approve"
    assert approve.first.bounding_box()["y"] > finger[1] + 100
    statuses = [dev.pause(pause["id"])["status"] for pause in pauses]
    assert statuses == ["approved"] + ["pending"] * 4
