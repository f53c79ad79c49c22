"""Rotates each secret of a running installation, as the runbooks say."""

import json
import re

import jwt
from standardwebhooks import Webhook

from harness import ok, until
from installation import listen as listen
from installation import site as site
from shipped import new_secret


def test_the_signing_key(site):
    site.reconfigure("retention = '2s'\nrun_idle = '2s'")
    site.start()
    page, old = site.runbook("rotate-secrets", "The signing key"), site.ask()

    def each_replica_reads_what_the_other_wrote():
        for one, other in (site.replicas, site.replicas[::-1]):
            site.approve(site.ask(one.url), other.url)

    page.next()
    site.configure(page.setting())
    site.restart(each_replica_reads_what_the_other_wrote)
    page.next()
    site.configure(page.setting())
    site.restart(each_replica_reads_what_the_other_wrote)

    def needs():
        return site.shell("pausegate storage keys || true")

    assert "Key 2 is still needed" in needs()
    site.approve(old)
    until(lambda: "Key 2 is no longer needed" in needs(), "old records to go")
    public_half = page.next().split('"')[1]
    site.configure(page.setting().replace("THE-X-FROM-STEP-4", public_half))
    (site.secrets / "signing-key").unlink()
    site.restart(each_replica_reads_what_the_other_wrote)

    keys = ok(site.call("GET", "/.well-known/jwks.json"))["keys"]
    assert keys[1]["x"] == public_half
    assert "pausegate_integrity_failures_total 0\n" in page.next()


def test_an_api_token(site):
    page, pause = site.runbook("rotate-secrets", "API tokens"), site.ask()
    page.next()
    site.reconfigure(page.setting())
    for token in ("agent-token", "agent-token-2"):
        ok(site.call("GET", f"/v1/pauses/{pause['id']}", token=token))
    site.reconfigure("[[keys]]\nname = 'agent'\ntoken = 'file:../secrets/agent-token-2'")
    assert page.next().split() == ["401", "200"]


def test_the_redis_password(site):
    page, old = site.runbook("rotate-secrets", "The Redis password"), site.redis.password
    assert page.next(REDIS_USER="default") == "OK\n"
    site.restart(site.ask)
    assert page.next() == "OK\n"
    site.redis.password = site.secret("redis-password")
    assert int(page.next()) > 0
    assert '"ready":true' in page.next()
    assert "WRONGPASS" in site.shell('redis-cli -u "$REDIS_URL" ping', REDISCLI_AUTH=old)
    site.ask()


def test_slacks_secrets(site):
    page = site.runbook("rotate-secrets", "Slack's tokens and signing secret")
    old, new = site.secret("slack-signing-secret"), "0123456789abcdef" * 2
    (site.secrets / "slack-signing-secret-2").write_text(new)
    assert site.as_slack(new).status_code == 401
    site.reconfigure(page.setting())
    assert [site.as_slack(each).status_code for each in (old, new)] == [200, 200]
    site.reconfigure("slack.signing_secret = 'file:../secrets/slack-signing-secret-2'")
    assert [site.as_slack(each).status_code for each in (old, new)] == [401, 200]

    app_token = site.secrets / "slack-app-token"
    app_token.write_text("xapp-revoked")
    site.configure("slack.app_token = 'file:../secrets/slack-app-token'")
    site.restart()
    site.replicas[0].line("slack.app_token")
    app_token.write_text(site.stand_in["credentials"]["app_token_stem"] + "0")
    site.restart()
    site.until_component("slack_socket", up=True)
    page.next()


def test_a_webhook_secret(site, listen):
    page, received = site.runbook("rotate-secrets", "Webhook secrets"), []
    url = listen(lambda request: received.append(request) or (200, b""))
    (site.secrets / "worker-secret").write_text(f"whsec_{new_secret()}")
    site.reconfigure(
        f"[[targets]]\nname = 'worker'\nkind = 'webhook'\nurl = '{url}'\nkeys = ['agent']\n"
        "secret = 'file:../secrets/worker-secret'"
    )
    page.next()
    site.reconfigure(page.setting())
    site.approve(site.ask(target="worker"))
    (delivery,) = until(lambda: received)
    for name in ("worker-secret", "worker-secret-2"):
        Webhook(site.secret(name)).verify(delivery.body, dict(delivery.headers))
    until(lambda: site.metric('pausegate_deliveries_total{target="worker",result="delivered"}'))
    assert page.next().count("\n") == 1


def test_the_archives_credentials(site, listen):
    page, stored = site.runbook("rotate-secrets", "The archive's credentials"), {}

    def bucket(request):
        if re.search(r"Credential=(\w+)", request.headers["Authorization"])[1] != "NEW":
            return 403, b""
        if request.command == "PUT":
            stored[request.path] = request.body
            return 200, b""
        return 200, stored[request.path]

    (site.secrets / "archive-key-id").write_text("OLD")
    (site.secrets / "archive-secret-key").write_text(new_secret())
    site.configure(
        f"[archive]\nurl = 's3://audit/log'\nendpoint = '{listen(bucket)}'\nregion = 'local'\n"
        "access_key_id = 'file:../secrets/archive-key-id'\n"
        "secret_access_key = 'file:../secrets/archive-secret-key'"
    )
    site.restart()
    site.until_component("archive", up=False)
    (site.secrets / "archive-key-id").write_text("NEW")
    site.restart()
    site.until_component("archive", up=True)
    assert page.next() == "true\n"


def test_harbors_token_expires(site, listen):
    claims = {"tenant": "t", "user": "u", "session": "s"}
    old, new = (jwt.encode(claims, new_secret()) for _ in range(2))
    no_pauses = {"snapshots": [], "page": 1, "page_size": 200, "page_count": 1, "total_rows": 0}

    def harbor(request):
        if request.headers["Authorization"] != f"Bearer {new}":
            return 401, b'{"code": "auth_rejected", "message": "expired"}'
        return 200, json.dumps(no_pauses).encode() if request.command == "POST" else None

    (site.secrets / "harbor-token").write_text(old)
    site.configure(
        f"[[harbor]]\nname = 'prod'\nurl = '{listen(harbor)}'\n"
        "token = 'file:../secrets/harbor-token'"
    )
    site.restart()
    until(lambda: "401" in site.call("GET", "/readyz").text, "Harbor's refusal")
    alert = site.runbook("service", "Harbor is out of reach")
    assert "Harbor answered 401" in alert.next()

    page = site.runbook("rotate-secrets", "Harbor's token")
    (site.secrets / "harbor-token.new").write_text(new)
    page.next()
    site.until_component("harbor:prod", up=True)
    assert json.loads(page.next())["harbor:prod"]["ok"]
    assert alert.next().endswith(" 1\n")
