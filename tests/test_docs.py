"""The manual's examples are run as they stand, a page at a time, but with few gradient steps.

Blocks marked `sh`, `python`, `csv` and `toml` take part. `console` and `py` mark what needs a network, a server, the
user's own files or hours, and are only parsed.
"""

import re
import runpy
import shlex
from pathlib import Path

import click
import pytest
from helpers import ROOT, use_hyperparameters

from coil_tf_cli.main import group

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(\w+) ?(\S*)\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


def commands(text):
    lines = (shlex.split(line.removeprefix("$ "), comments=True) for line in text.splitlines() if "coil-tf " in line)
    return [words[words.index("coil-tf") + 1 :] for words in lines if "coil-tf" in words]


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_the_examples_run(cli, page, monkeypatch):
    use_hyperparameters(monkeypatch, step_range=(100, 100), stage_steps=1, most_stages=20)
    namespace = {}
    for language, file_name, text in blocks(page):
        assert language in ("sh", "python", "py", "csv", "toml", "console", "text", "bibtex")
        if file_name:
            Path(file_name).parent.mkdir(parents=True, exist_ok=True)
            Path(file_name).write_text(text)
        elif language == "python":
            exec(text, namespace)
        elif language == "py":
            compile(text, page.name, "exec")
        for name, *words in commands(text) if language in ("sh", "console") else ():
            if language == "sh":
                cli(name, *words)
            else:
                group.commands[name].make_context(name, words, click.Context(group))


def prose(page):
    return re.sub(r"(?ms)^```.*?^```", "", page.read_text(encoding="utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ (.+)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / file if file else page
        assert target.exists() and (not anchor or anchor in anchors(target)), f"{file}#{anchor}"


def test_the_reference_is_up_to_date():
    script = runpy.run_path(str(ROOT / "scripts" / "make_reference.py"))
    assert script["PAGE"].read_text(encoding="utf-8") == script["page"](), "run scripts/make_reference.py"
