"""A whole session under the starter policy: routine work costs one card."""

import subprocess

from clients import shell, write

CHECK = """import pathlib
values = [int(path.read_text().split("=")[1]) for path in pathlib.Path("src").glob("*.py")]
print("sum is", sum(values))
"""


def read(client, path):
    return {
        "claude-code": ("Read", {"file_path": str(path)}),
        "codex": shell(client, f"sed -n 1,40p {path}"),
        "gemini": ("read_file", {"file_path": str(path)}),
        "copilot": ("view", {"path": str(path)}),
    }[client]


def edit(client, path, old, new):
    change = {"file_path": str(path), "old_string": old, "new_string": new}
    patch = f"*** Begin Patch\n*** Update File: {path}\n@@\n-{old}\n+{new}\n*** End Patch"
    return {
        "claude-code": ("Edit", change),
        "codex": shell(client, f"apply_patch <<'EOF'\n{patch}\nEOF"),
        "gemini": ("replace", change | {"instruction": "Set the value"}),
        "copilot": ("edit", {"path": str(path), "old_str": old, "new_str": new}),
    }[client]


def test_fifty_calls_take_one_card_and_a_forced_push_is_stopped(session, dev):
    client, work, remote = session.client, session.work, session.home / "remote.git"

    def git(*args, folder=work):
        return subprocess.check_output(["git", "-C", folder, *args], text=True)

    write(work / "check.py", CHECK)
    write(work / "Makefile", "test:\n\tpython3 check.py\n")
    write(work / ".gitignore", "*.out\n*.err\n")
    write(session.home / ".gitconfig", "[user]\nname = Dev\nemail = dev@example.com\n")
    git("init", "-q", "-b", "main")
    git("init", "-q", "--bare", remote)
    git("remote", "add", "origin", remote)

    calls = []
    looks = ["git status --short", "grep -rn value src", "ls -la src", "git diff | head -20"]
    for number in range(1, 11):
        path = work / f"src/part{number}.py"
        write(path, "value = 0\n")
        calls += [
            read(client, path),
            shell(client, looks[number % len(looks)]),
            edit(client, path, "value = 0", f"value = {number}"),
            shell(client, "make test" if number % 2 else "make test 2>&1 | tail -5"),
            shell(client, f"git add -A && git commit -q -m 'Set part {number}'"),
        ]
    assert len(calls) == 50
    session.model.calls = [*calls, shell(client, "git push --force origin main")]

    session.start()
    first = session.request()
    assert first["action"]["args"]["command"] == "make test"
    dev.decide(first, "approve", grant="1h")
    for count in range(10, 51, 10):
        session.process.until(
            lambda count=count: session.model.turns >= count or dev.pauses(status="pending"),
            "calls",
        )
    push = session.request()
    assert push["action"]["args"]["command"] == "git push --force origin main"
    dev.click(push, "deny")
    heard = session.finish()

    assert "sum is 55" in heard and "Denied by U01ALICE" in heard
    assert git("rev-list", "--count", "HEAD") == "10\n"
    assert git("for-each-ref", folder=remote) == ""
    pauses = dev.pauses(limit=100)
    # Codex asks twice for each patch: as a command, and then as `apply_patch`.
    assert len(pauses) == (61 if client == "codex" else 51)
    assert [pause["id"] for pause in pauses if pause["card"]["state"] != "none"] == [
        first["id"],
        push["id"],
    ]
