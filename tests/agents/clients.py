"""How to start each real client against the scripted model, with given hook settings.

Each function writes the client's settings under `home`, and gives its command and variables. The
client trusts the folder `work` and allows every tool, so only the hook stands in the way.
"""

import json
import os
from pathlib import Path

PACKAGES = Path(os.environ.get("PACKAGES", ""))

CODEX_CONFIG = """
model = "scripted"
model_provider = "scripted"
check_for_update_on_startup = false
analytics.enabled = false

[model_providers.scripted]
name = "scripted"
base_url = "{url}/v1"
env_key = "DUMMY_KEY"
wire_api = "responses"

[projects."{work}"]
trust_level = "trusted"
"""


def write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(content if isinstance(content, str) else json.dumps(content))


def claude_code(home, work, url, hooks):
    write(home / ".claude/settings.json", hooks or "{}")
    answers = {"hasCompletedOnboarding": True, "customApiKeyResponses": {"approved": ["dummy"]}}
    answers["projects"] = {str(work): {"hasTrustDialogAccepted": True}}
    write(home / ".claude.json", answers)
    [program] = PACKAGES.glob("@anthropic-ai/claude-code-linux-*/claude")
    env = {"ANTHROPIC_BASE_URL": url, "ANTHROPIC_API_KEY": "dummy"}
    env |= {f"DISABLE_{what}": "1" for what in ["AUTOUPDATER", "TELEMETRY", "ERROR_REPORTING"]}
    env["CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC"] = "1"
    flags = ["--output-format", "stream-json", "--verbose", "--permission-mode", "manual"]
    return [program, "-p", "go", *flags, "--allowedTools=Bash,Edit,Write"], env


def codex(home, work, url, hooks):
    write(home / ".codex/config.toml", CODEX_CONFIG.format(url=url, work=work) + hooks)
    flags = ["--skip-git-repo-check", "--dangerously-bypass-hook-trust", "-s", "danger-full-access"]
    flags += [f"--disable={feature}" for feature in ["apps", "plugins", "remote_plugin"]]
    program = PACKAGES / "@openai/codex/bin/codex.js"
    return ["node", program, "exec", *flags, "go"], {"DUMMY_KEY": "dummy"}


def gemini(home, _work, url, hooks):
    settings = json.loads(hooks or "{}")
    settings.setdefault("security", {})["auth"] = {"selectedType": "gemini-api-key"}
    settings["privacy"] = {"usageStatisticsEnabled": False}
    settings["general"] = {"enableAutoUpdate": False, "enableAutoUpdateNotification": False}
    write(home / ".gemini/settings.json", settings)
    env = {"GOOGLE_GEMINI_BASE_URL": url, "GEMINI_API_KEY": "dummy"}
    env |= {"GEMINI_CLI_TRUST_WORKSPACE": "true", "GEMINI_CLI_NO_RELAUNCH": "true"}
    program = PACKAGES / "@google/gemini-cli/bundle/gemini.js"
    return ["node", program, "-m", "gemini-2.5-pro", "--yolo", "-p", "go"], env


def copilot(home, work, url, hooks):
    write(home / ".copilot/config.json", {"trustedFolders": [str(work)]})
    if hooks:
        write(home / ".copilot/hooks/pausegate.json", hooks)
    [program] = PACKAGES.glob("@github/copilot-linux-*/copilot")
    env = {"COPILOT_OFFLINE": "true", "COPILOT_PROVIDER_BASE_URL": url, "COPILOT_MODEL": "scripted"}
    # It unpacks itself there, which is slow enough to share between tests.
    env |= {"XDG_CACHE_HOME": str(PACKAGES.parent / "cache"), "COPILOT_AUTO_UPDATE": "false"}
    return [program, "--allow-all-tools", "-p", "go"], env


CLIENTS = {"claude-code": claude_code, "codex": codex, "gemini": gemini, "copilot": copilot}


def shell(client, command):
    """The call that runs a command in this client."""
    return {
        "claude-code": ("Bash", {"command": command}),
        "codex": ("exec_command", {"cmd": command}),
        "gemini": ("run_shell_command", {"command": command}),
        "copilot": ("bash", {"command": command, "description": "Run it"}),
    }[client]


def interactive(client, command):
    """The same command for a terminal."""
    if client == "claude-code":
        return [command[0], "go", "--permission-mode", "manual"]
    if client == "codex":
        return [word for word in command if word not in ("exec", "--skip-git-repo-check")]
    return ["-i" if word == "-p" else word for word in command]
