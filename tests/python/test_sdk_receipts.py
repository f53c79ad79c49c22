"""Receipts from the real server, checked by the SDK and by PyJWT alone."""

import hashlib
import json
from contextlib import nullcontext
from datetime import UTC, datetime

import jwt
import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

import pausegate
from harness import ok
from pausegate.receipts import verify

# Text that parsing and serialising again would change.
ODD_ARGS = '{ "amount": 1.50,\n "to": "caf\\u00e9 }\\"", "id": 12345678901234567890123 }'
ISSUED = 1_700_000_000


def jwks(server):
    return ok(server.agent.get("/.well-known/jwks.json"))


def post_text(http, path, text):
    return ok(http.post(path, content=text, headers={"Content-Type": "application/json"}))


@pytest.fixture
def approved(server, name):
    action = f'{{"tool": "pay", "args": {ODD_ARGS}}}'
    request = f'{{"run_id": "{name}", "summary": "Pay", "action": {action}}}'
    pause = post_text(server.agent, "/v1/pauses", request)
    server.decide(pause, "approve")
    return server.client.take(pause["id"]).pause


def test_pyjwt_alone_verifies_a_receipt(server, approved):
    receipt = approved.decision.receipt
    key = jwt.PyJWKSet.from_dict(jwks(server))[jwt.get_unverified_header(receipt)["kid"]]
    claims = jwt.decode(receipt, key, algorithms=["EdDSA"], issuer="pausegate")
    assert (claims["sub"], claims["approvers"]) == (approved.id, ["U01ALICE"])
    assert claims["args_sha256"] == hashlib.sha256(ODD_ARGS.encode()).hexdigest()


def test_verify_takes_the_exact_bytes_however_the_pause_was_read(server, approved, name):
    [listed] = server.client.pauses(run_id=name)
    for pause in (approved, listed, server.client.get(approved.id)):
        assert pause.approved_args_json == ODD_ARGS.encode()
    checked = verify(
        approved.decision.receipt,
        jwks(server),
        tool="pay",
        args_json=approved.approved_args_json,
        key="agent",
        run_id=name,
        max_age=3600,
    )
    assert (checked.pause_id, checked.args) == (approved.id, json.loads(ODD_ARGS))


@pytest.mark.parametrize(
    ("change", "why"),
    [
        ({"tool": "refund"}, "tool is 'pay'"),
        ({"args_json": ODD_ARGS.replace("1.50", "150")}, "other arguments"),
        ({"args_json": json.dumps(json.loads(ODD_ARGS))}, "serialised again"),
        ({"key": "other-agent"}, "key is 'agent'"),
        ({"run_id": "another"}, "run_id is"),
        ({"max_age": -1}, "older than"),
        ({"require_step_up": True}, "without a step-up"),
    ],
)
def test_a_receipt_covers_nothing_else(server, approved, change, why):
    action = {"tool": "pay", "args_json": ODD_ARGS} | change
    with pytest.raises(pausegate.InvalidReceipt, match=why):
        verify(approved.decision.receipt, jwks(server), **action)


def test_only_the_servers_signature_counts(server, approved):
    real = approved.decision.receipt
    claims = jwt.decode(real, options={"verify_signature": False})
    header = {"kid": jwt.get_unverified_header(real)["kid"]}
    for receipt in (
        jwt.encode(claims, Ed25519PrivateKey.generate(), "EdDSA", header),
        jwt.encode(claims, Ed25519PrivateKey.generate(), "EdDSA", {"kid": "unknown"}),
        jwt.encode(claims, None, "none", header),
        real[:-8],
        "",
        None,
    ):
        with pytest.raises(pausegate.InvalidReceipt):
            verify(receipt, jwks(server), tool="pay", args_json=ODD_ARGS)


def test_after_an_edit_only_the_edit_verifies(server, name):
    action = {"tool": "pay", "args": {"amount": 900}}
    pause = server.client.create("Pay", run_id=name, action=action, editable=True)
    with pytest.raises(pausegate.NotApproved):
        _ = pause.approved_args_json
    edit = f'{{"revision": 1, "args": {ODD_ARGS}}}'
    post_text(server.operator, f"/v1/pauses/{pause.id}/approve", edit)
    pause = server.client.get(pause.id)
    receipt, keys = pause.decision.receipt, jwks(server)
    assert verify(receipt, keys, tool="pay", args_json=pause.approved_args_json).args["amount"] < 2
    with pytest.raises(pausegate.InvalidReceipt):
        verify(receipt, keys, tool="pay", args_json='{"amount":900}')


def test_a_rules_approval_counts_only_when_allowed(start_server, name):
    server = start_server(routes='[[routes]]\nname = "pings"\nwhen = "true"\nauto = "approve"')
    pause = server.client.create("Ping", run_id=name, action={"tool": "ping"})
    check = {"jwks": jwks(server), "tool": "ping", "args_json": pause.approved_args_json}
    with pytest.raises(pausegate.InvalidReceipt, match="not a person"):
        verify(pause.decision.receipt, **check)
    assert verify(pause.decision.receipt, **check, allow_policy=True).approvers == ("policy:pings",)


@pytest.mark.parametrize(
    ("lifetime", "at", "why"),
    [
        (3600, None, "has expired"),
        (3600, ISSUED + 3700, "has expired"),
        (3600, ISSUED + 10, None),
        (3600, datetime.fromtimestamp(ISSUED + 10, UTC), None),
        (3600, ISSUED - 100, "not been issued"),
        (3600, float("nan"), "not been issued"),
        (None, None, None),
    ],
)
def test_an_expired_receipt_verifies_only_as_of_its_own_time(lifetime, at, why):
    key = Ed25519PrivateKey.generate()
    public = jwt.algorithms.OKPAlgorithm.to_jwk(key.public_key(), as_dict=True)
    claims = {"iss": "pausegate", "sub": "p", "key": "k", "run_id": "r", "approvers": ["U01ALICE"]}
    claims |= {"tool": "pay", "args_sha256": hashlib.sha256(b"{}").hexdigest(), "iat": ISSUED}
    claims |= {"exp": ISSUED + lifetime} if lifetime else {}
    receipt = jwt.encode(claims, key, "EdDSA", {"kid": "one"})
    keys = {"keys": [{**public, "kid": "one"}]}
    with pytest.raises(pausegate.InvalidReceipt, match=why) if why else nullcontext():
        checked = verify(receipt, keys, tool="pay", args_json="{}", at=at)
        assert checked.expires_at == claims.get("exp")
