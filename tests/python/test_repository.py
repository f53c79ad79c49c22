"""The checks of links and dependencies find what they are for, and every part has one version."""

import json
import re
import subprocess
import tomllib

from harness import ROOT, python
from shipped import run


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def check(script, folder):
    done = subprocess.run(python(script, folder), capture_output=True, text=True)
    assert "Traceback" not in done.stderr, done.stderr
    return done.returncode, done.stdout.splitlines()


def test_broken_links_are_found(tmp_path):
    run("git", "init", tmp_path)
    sound = (
        "[a](docs/a%20b.md#the-min_replicas-key) [b](docs/a%20b.md#again-1) [c](docs)\n"
        "[d](https://example.com/gone) `[e](gone.md)`\n\n"
    )
    page = "# The `min_replicas` key\n## Again\n## Again\n```sh\n# Comment\n```\n"
    write(tmp_path, {"README.md": sound, "docs/a b.md": page, ".gitignore": "out", "out": ""})
    assert check("scripts/check-links", tmp_path)[0] == 0

    broken = (
        "[a](gone.md) [b](#gone) [c](docs/a%20b.md#comment) [d](out) [e](..) ![f](f.png)\n\n"
        '<img src="g.png">\n\n| x |\n|---|\n| [h][ref] |\n\n[ref]: h.md\n'
    )
    write(tmp_path, {"README.md": sound + broken})
    code, lines = check("scripts/check-links", tmp_path)
    assert code == 1
    assert [line.rpartition(": ")[0].removeprefix("README.md:") for line in lines] == [
        *("4: gone.md", "4: #gone", "4: docs/a%20b.md#comment", "4: out", "4: ..", "4: f.png"),
        *("6: g.png", "10: h.md"),
    ]


def audit(folder, crates, npm):
    """Audits a project whose dependencies are these (name, version, licence) and npm packages."""
    manifest = '[package]\nname = "app"\nversion = "1.0.0"\nlicense = "MIT"\n[dependencies]\n'
    for number, (name, version, licence) in enumerate(crates):
        manifest += f'c{number} = {{ package = "{name}", path = "c{number}" }}\n'
        package = f'[package]\nname = "{name}"\nversion = "{version}"\n'
        package += f'license = "{licence}"' if licence else ""
        write(folder, {f"c{number}/Cargo.toml": package, f"c{number}/src/lib.rs": ""})
    lock = json.dumps({"packages": {f"node_modules/{name}": each for name, each in npm.items()}})
    write(
        folder, {"Cargo.toml": manifest, "src/lib.rs": "", "sdk/typescript/package-lock.json": lock}
    )
    run("cargo", "generate-lockfile", "--offline", cwd=folder)
    return check("scripts/check-dependencies", folder)


def test_unwanted_dependencies_are_found(tmp_path):
    crates = [("either", "1.0.0", "GPL-3.0-only OR MIT"), ("old", "1.0.0", "MIT/Apache-2.0")]
    npm = {"tool": {"version": "1.0.0", "license": "GPL-3.0-only", "dev": True}}
    assert audit(tmp_path, crates, npm)[0] == 0

    crates += [
        ("both", "1.0.0", "(MIT OR ISC) AND GPL-3.0-only"),
        ("silent", "1.0.0", None),
        ("old", "2.0.0", "MIT"),
    ]
    npm["shipped"] = {"version": "1.0.0", "license": "AGPL-3.0-only"}
    code, lines = audit(tmp_path, crates, npm)
    assert code == 1
    assert lines[:-1] == [
        "both 1.0.0 is under (MIT OR ISC) AND GPL-3.0-only, which is not allowed",
        "shipped 1.0.0 is under AGPL-3.0-only, which is not allowed",
        "silent 1.0.0 has no licence expression that can be read",
        "old is built in 2 versions: 1.0.0, 2.0.0",
    ]


def test_every_part_has_the_crates_version():
    version = tomllib.loads((ROOT / "Cargo.toml").read_text())["workspace"]["package"]["version"]
    for file, pattern in {
        "sdk/python/pyproject.toml": r'^version = "(.*)"',
        "sdk/typescript/package.json": r'"version": "(.*)"',
        "sdk/typescript/package-lock.json": r'"name": "pausegate",\s+"version": "(.*)"',
        "manifests/kubernetes/base/kustomization.yaml": r"newTag: (.*)",
        "manifests/helm/pausegate/Chart.yaml": r'^(?:version|appVersion): "?([\d.]+)',
        "docs/deploying.md": r"/pausegate:(\d[\d.]*\d)",
        "docs/typescript.md": r"pausegate-([\d.]+)\.tgz",
    }.items():
        assert set(re.findall(pattern, (ROOT / file).read_text(), re.M)) == {version}, file
