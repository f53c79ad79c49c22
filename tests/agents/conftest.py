"""These tests start other people's programs, so they run only under scripts/check-agents."""

import os
import socket

import pytest
from clients import CLIENTS
from session import Session

from harness import Dev


def has_own_etc():
    copy = os.path.expanduser("~/etc")
    return os.path.isdir(copy) and os.path.samefile(copy, "/etc")


def pytest_sessionstart():
    if [name for _, name in socket.if_nameindex()] != ["lo"] or not has_own_etc():
        pytest.exit("run scripts/check-agents, which leaves these programs no network", 2)


@pytest.fixture
def dev(tmp_path_factory):
    sandbox = Dev(tmp_path_factory.mktemp("dev"))
    yield sandbox
    sandbox.close()


@pytest.fixture(params=CLIENTS)
def session(request, dev, tmp_path):
    session = Session(request.param, dev, tmp_path)
    yield session
    session.close()
