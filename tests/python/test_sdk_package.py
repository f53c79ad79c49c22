"""The package as others get it: installed outside the checkout, with no framework present."""

import shutil
import subprocess
import sys

import pytest

from harness import ROOT

PROGRAM = """
import importlib.resources, sys
import pausegate

assert pausegate.__file__.startswith(sys.prefix), pausegate.__file__
assert importlib.resources.files(pausegate).joinpath("py.typed").is_file()
for extra in ("langgraph", "openai_agents", "pydantic_ai", "receipts"):
    try:
        __import__(f"pausegate.{extra}")
    except ImportError as error:
        print(error)
try:
    pausegate.gate("Drop it", timeout=0.1)(lambda: None)()
except pausegate.Expired:
    print("expired")
"""


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def wheel(source):
    run(sys.executable, "-m", "build", source / "sdk/python", "--outdir", source / "dist")
    return next((source / "dist").glob("*.whl"))


def git_url(source):
    identity = ["-c", "user.name=Test", "-c", "user.email=test@example.com"]
    for command in (["init"], ["add", "."], [*identity, "commit", "--no-gpg-sign", "-m", "SDK"]):
        run("git", *command, cwd=source)
    return f"git+{source.as_uri()}#subdirectory=sdk/python"


@pytest.mark.parametrize("package", [wheel, git_url])
def test_it_installs_and_works(server, tmp_path, package):
    source, env = tmp_path / "source", tmp_path / "env"
    ignored = shutil.ignore_patterns("__pycache__", ".*")
    shutil.copytree(ROOT / "sdk/python", source / "sdk/python", ignore=ignored)
    run(sys.executable, "-m", "venv", "--without-pip", env)
    python = env / "bin/python"
    run(sys.executable, "-m", "pip", "--python", python, "install", package(source))
    shutil.rmtree(source)
    *hints, last = run(python, "-c", PROGRAM, cwd=tmp_path, env=server.env()).splitlines()
    assert last == "expired"
    assert [hint.partition("pip install ")[2] for hint in hints] == [
        f'"pausegate[{extra}]"'
        for extra in ("langgraph", "openai-agents", "pydantic-ai", "receipts")
    ]
