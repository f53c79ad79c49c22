"""What the tests of manifests/ and runbooks/ share."""

import base64
import os
import re
import secrets
import shutil
import subprocess

import pytest

from harness import ROOT

MANIFESTS = ROOT / "manifests"
RUNBOOKS = ROOT / "runbooks"
REDIS_CONF = MANIFESTS / "kubernetes/with-redis/redis.conf"


def tool(name):
    return shutil.which(name) or pytest.skip(f"{name} is missing: run scripts/check-manifests")


def run(*command, env=None, **options):
    """The standard output of a command that must succeed."""
    done = subprocess.run(
        [str(part) for part in command],
        env={**os.environ, **(env or {})},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        **options,
    )
    assert done.returncode == 0, f"{command}\nexit {done.returncode}\n{done.stdout}{done.stderr}"
    return done.stdout


def code_blocks(page, language, section=None):
    """The fenced blocks of a Markdown file, without the indent of a list around them."""
    text = page.read_text()
    if section:
        text = text.split(f"\n## {section}\n")[1].split("\n## ")[0]
    found = re.findall(rf"^( *)```{language}\n(.*?)^\1```$", text, re.M | re.S)
    return [re.sub(rf"(?m)^{indent}", "", block) for indent, block in found]


def new_secret():
    return base64.b64encode(secrets.token_bytes(32)).decode()
