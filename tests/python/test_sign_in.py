"""Single sign-on and step-up in real Chromium, with a real provider and with `dev`'s stand-in."""

import re
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect

from browser import PHONE, launch
from harness import PATIENCE, ROOT, free_port, ok, until
from installation import site as site
from mail_server import start_mail_server as start_mail_server
from pausegate.receipts import verify

SINGLE_SIGN_ON = "Continue with single sign-on"


@pytest.fixture(scope="module")
def chromium():
    with launch() as browser:
        yield browser


@pytest.fixture
def phone(chromium):
    """Opens an address in a new browser. A script error or a breach of the CSP fails the test."""
    contexts, faults = [], []

    def is_outside(address):
        return urlsplit(address).hostname not in ("127.0.0.1", "localhost")

    def open_page(address):
        context = chromium.new_context(**PHONE)
        contexts.append(context)
        context.set_default_timeout(PATIENCE * 1000)
        # The real provider's page asks for a font from elsewhere.
        context.route(is_outside, lambda request: request.abort())
        context.on("weberror", lambda error: faults.append(str(error.error)))
        context.on(
            "console", lambda line: "Content Security" in line.text and faults.append(line.text)
        )
        page = context.new_page()
        page.goto(address)
        return page

    yield open_page
    for context in contexts:
        context.close()
    assert faults == []


def start_provider(dev, spawn, claims_in):
    """The console is on 127.0.0.1 and the provider on localhost, which are different sites."""
    port = free_port()
    script, callback = ROOT / "tests/oidc/provider.js", f"{dev.url}/console/oidc/callback"
    spawn(["node", script, port, callback, claims_in]).line("listening")
    issuer, config = f"http://localhost:{port}", dev.config.read_text()
    for key, value in [("issuer", issuer), ("client_secret", "a secret+with/signs")]:
        config = re.sub(rf"(console.oidc.{key} = ).*", rf'\1"{value}"', config)
    draft = dev.config.with_suffix(".draft")
    draft.write_text(config)
    draft.replace(dev.config)
    dev.process.line("config reloaded")
    return issuer


def ask(dev, summary, demo="step-up"):
    action = {"tool": "refund", "args": {"amount": 120}}
    request = {"run_id": "refunds", "summary": summary, "action": action, "labels": {"demo": demo}}
    return ok(dev.agent.post("/v1/pauses", json=request))


def follow_card(slack, pause):
    card = slack.locator(f'article[data-pause-id="{pause["id"]}"]').first
    with slack.context.expect_page() as opened:
        card.get_by_role("button", name="Approve…").click()
    return opened.value


def log_in(page, name, *, is_first_time):
    page.locator("[name=login]").fill(name)
    page.locator("[name=password]").fill("any")
    page.get_by_role("button", name="Sign-in").click()
    if is_first_time:
        page.get_by_role("button", name="Continue").click()


def fits(page):
    return page.evaluate("document.documentElement.scrollWidth") <= PHONE["viewport"]["width"]


def approve(page):
    expect(page.get_by_text("Signed in for this request")).to_be_visible()
    assert fits(page)
    page.get_by_role("button", name="Approve", exact=True).click()
    expect(page.locator("#evidence")).to_contain_text("A fresh sign-in")


@pytest.mark.parametrize("claims_in", ["id-token", "user-info"])
def test_an_approver_steps_up_and_an_auditor_finds_it_by_name(dev, spawn, phone, claims_in):
    issuer = start_provider(dev, spawn, claims_in)
    first, second = ask(dev, "Refund Ada"), ask(dev, "Refund Grace")
    page = follow_card(phone(dev.page_url), first)
    log_in(page, "alice", is_first_time=True)
    approve(page)

    # The provider has a session by now, and must still ask again for the next request.
    page.goto(f"{dev.url}/console/pauses/{second['id']}")
    page.get_by_role("link", name="Sign in to approve").click()
    log_in(page, "alice", is_first_time=False)
    approve(page)

    taken = dev.client.take(first["id"]).pause
    keys = ok(dev.agent.get("/.well-known/jwks.json"))
    approved = {"tool": "refund", "args_json": taken.approved_args_json}
    [step_up] = verify(taken.decision.receipt, keys, **approved, require_step_up=True).step_ups
    assert (step_up.approver, step_up.issuer, step_up.subject) == ("U01ALICE", issuer, "alice")

    page = phone(f"{dev.url}/console/audit")
    page.get_by_role("link", name=SINGLE_SIGN_ON).click()
    log_in(page, "erin", is_first_time=True)
    expect(page.locator(".account")).to_contain_text("Erin Okafor")
    page.locator("[name=person]").fill("Alice Liddell")
    page.get_by_label("Outcome or event").select_option(label="Approved")
    page.get_by_role("button", name="Search").click()
    page.wait_for_url(re.compile("person="))
    page.get_by_role("link", name="Refund Ada").click()
    expect(page.locator("#evidence")).to_contain_text(re.compile(f"Alice Liddell.*{issuer}"))


def test_dev_shows_step_up_and_deciding_together_with_no_set_up(dev, phone):
    pause = ask(dev, "Refund Ada")
    others = [ask(dev, f"Refund {name}", demo="none") for name in ("Grace", "Edsger", "Barbara")]
    page = follow_card(phone(dev.page_url), pause)
    page.get_by_role("button", name="Alice").click()
    approve(page)
    assert dev.pause(pause["id"])["status"] == "approved"

    page.get_by_role("link", name="Your requests").click()
    page.get_by_role("link", name="Decide them together").click()
    page.get_by_label("Refund Edsger").uncheck()
    assert fits(page)
    page.get_by_role("button", name="Approve the ticked").click()
    expect(page.get_by_text("Your decisions are recorded")).to_be_visible()
    statuses = [dev.pause(other["id"])["status"] for other in others]
    assert statuses == ["approved", "pending", "approved"]

    # Whoever lacks the address of the stand-in Slack cannot pick a person.
    stranger = phone(f"{dev.url}/console")
    stranger.get_by_role("link", name=SINGLE_SIGN_ON).click()
    expect(stranger.get_by_text("Open the Slack address")).to_be_visible()
    assert stranger.request.post(stranger.url, form={"user": "U01ALICE"}).status == 403


def test_with_slack_gone_an_approver_follows_an_email_signs_in_and_approves(
    site, dev, spawn, phone, start_mail_server
):
    smtp, port, address = start_mail_server(), free_port(), f"127.0.0.1:{free_port()}"
    callback = f"http://{address}/console/oidc/callback"
    spawn(["node", ROOT / "tests/oidc/provider.js", port, callback, "user-info"]).line("listening")
    site.reconfigure("[[routes]]\nname = 'default'\napprovers = ['S03FINANCE']")
    until(lambda: site.metric("pausegate_remembered_people") == 2, "the remembered directory")
    site.stop()
    dev.process.stop()
    site.configure(f"""
        listen = "{address}"
        public_url = "http://{address}"
        {smtp.settings("fallback_after = 0.2")}
        [console.oidc]
        issuer = "http://localhost:{port}"
        client_id = "pausegate"
        client_secret = "a secret+with/signs"
        slack_groups = {{ S03FINANCE = "finance" }}
        [[routes]]
        name = "default"
        email = "fallback"
    """)
    site.start()

    pause = site.ask(requester="dana@example.com")
    smtp.until_told(pause, "alice", "bob")
    page = phone(re.search(r"http://\S+", smtp.mails[0].text)[0])
    page.get_by_role("link", name=SINGLE_SIGN_ON).click()
    log_in(page, "alice", is_first_time=True)
    page.get_by_role("button", name="Approve", exact=True).click()
    evidence = re.compile("Alice Liddell.*S03FINANCE.*Slack could not be reached")
    expect(page.locator("#evidence")).to_contain_text(evidence)
    assert site.pause(pause)["status"] == "approved"


def sign_in_as_alice(dev, phone, path):
    page = phone(dev.page_url)
    page.goto(f"{dev.url}/console{path}")
    page.get_by_role("link", name=SINGLE_SIGN_ON).click()
    page.get_by_role("button", name="Alice").click()
    page.wait_for_url(f"{dev.url}/console{path}")
    return page


def test_what_was_unticked_stays_so(dev, phone):
    first, *_ = [ask(dev, f"Refund {name}", demo="note") for name in ("Ada", "Grace")]
    page = sign_in_as_alice(dev, phone, f"/pauses/{first['id']}/together")
    ada, grace = page.get_by_label("Refund Ada"), page.get_by_label("Refund Grace")
    grace.uncheck()
    ask(dev, "Refund Late", demo="note")

    def only_ada_is_ticked():
        expect(ada).to_be_checked()
        expect(grace).not_to_be_checked()
        expect(page.get_by_label("Refund Late")).not_to_be_checked()

    page.reload()
    only_ada_is_ticked()
    page.goto(f"{dev.url}/console")
    page.go_back()
    only_ada_is_ticked()
    page.get_by_role("button", name="Approve the ticked").click()
    expect(page.get_by_role("alert")).to_contain_text("needs a note")
    only_ada_is_ticked()


def test_an_open_page_says_that_its_request_was_escalated(dev, phone):
    pause = ask(dev, "Refund Ada", demo="tiers")
    page = sign_in_as_alice(dev, phone, f"/pauses/{pause['id']}")
    expect(page.locator("#title")).to_contain_text("Pending")
    dev.click(pause, "escalate", user="U02BOB")
    expect(page.locator("#title")).to_contain_text("This request was escalated")
    expect(page.get_by_role("button", name="Approve")).to_have_count(0)


def test_a_step_up_that_has_expired_says_so(dev, phone):
    page = follow_card(phone(dev.page_url), ask(dev, "Refund Ada"))
    page.clock.install()
    page.get_by_role("button", name="Alice").click()
    expect(page.locator("#connection")).to_have_text("Live")
    expect(page.get_by_text("Your sign-in has expired")).to_be_hidden()
    page.clock.fast_forward("06:00")
    expect(page.get_by_role("link", name="Sign in again")).to_be_visible()
    expect(page.get_by_text("Signed in for this request")).to_be_hidden()
    expect(page.get_by_role("button", name="Approve", exact=True)).to_be_disabled()
    expect(page.get_by_role("button", name="Deny")).to_be_enabled()
