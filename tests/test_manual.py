"""The manual's links lead somewhere, its reference is complete, and its examples work."""

import inspect
import os
import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from typer.main import get_command

from voltpursuit import agent
from voltpursuit.agent.cli import app
from voltpursuit.agent.scenario import built_in_scenarios

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(DOCS.glob("*.md"))]
COMMANDS = get_command(app).commands
FENCE = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
# Has what the examples name: bus 675, an inverter pv1, a regulator, a capacitor and a 208 V bus.
FEEDER = """
New Circuit.t basekv=4.16 bus1=head
New Line.a bus1=head bus2=675 length=1 units=km
New Transformer.reg1 buses=[675 low] kvs=[4.16 0.208] kvas=[500 500]
New RegControl.reg1 transformer=reg1 winding=2 ptratio=1
New Capacitor.bank bus1=675 kv=4.16 kvar=100
New Load.shop bus1=675 kv=4.16 kw=300
New Load.house bus1=low kv=0.208 kw=50
New PVSystem.pv1 bus1=675 kv=4.16 pmpp=100 kva=110
Set VoltageBases=[4.16 0.208]
CalcVoltageBases
"""
# Their other examples name devices on a network or the reader's own data, so they are only loaded.
CHECKED = ("own-feeder", "taps", "batteries", "studies", "federations", "scenario", "estimation")


def blocks(page, *languages):
    return [body for language, body in FENCE.findall(page.read_text()) if language in languages]


def prose(page):
    return FENCE.sub("", page.read_text())


def anchors(page):
    headings = re.findall(r"^#+ (.*)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def leads_somewhere(link, page):
    path, _, anchor = link.partition("#")
    target = page.parent / path if path else page
    return target.exists() and (not anchor or anchor in anchors(target))


def flags(command):
    names = (name for option in command.params for name in option.opts + option.secondary_opts)
    return {name for name in names if name.startswith("--")}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page))
    assert [link for link in links if not leads_somewhere(link, page)] == []


def test_pages_that_the_source_names_exist():
    folders = ("agent", "federates", "solver", "benchmarks", "configs", "docker")
    files = [f for name in folders for f in (ROOT / name).rglob("*") if f.suffix in (".py", ".yml")]
    links = {link for f in files for link in re.findall(r"docs/[\w-]+\.md[#\w-]*", f.read_text())}
    assert links
    assert [link for link in links if not leads_somewhere(link, ROOT / "README.md")] == []


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text()
    assert [page.name for page in DOCS.glob("*.md") if f"(docs/{page.name})" not in readme] == []


def test_every_command_flag_and_built_in_scenario_is_listed():
    page = (DOCS / "commands.md").read_text()
    assert [name for name in COMMANDS if not re.search(rf"`{name}[` ]", page)] == []
    offered = flags(get_command(app)).union(*map(flags, COMMANDS.values()), ["--help"])
    assert set(re.findall(r"--[a-z][a-z-]*", page)) == offered
    page += (DOCS / "paper.md").read_text()
    assert [name for name in built_in_scenarios() if f"`{name}`" not in page] == []


def test_every_command_line_in_the_manual_is_accepted():
    text = "".join(block for page in PAGES for block in blocks(page, "sh", "console"))
    lines = re.findall(r"^(?:\$ )?voltpursuit (.*)$", text, re.MULTILINE)
    assert len(lines) > 20
    for line in lines:
        name, *arguments = shlex.split(line, comments=True)
        COMMANDS[name].make_context(name, arguments)


@pytest.mark.parametrize("name", agent.__all__)
def test_every_exported_name_is_listed_with_its_arguments(name):
    page, value = (DOCS / "api.md").read_text(), getattr(agent, name)
    if inspect.isfunction(value):
        written = re.search(rf"`{name}\((.*?)\)`", page)[1]
        assert re.findall(r"(?:^|, )(\w+)", written) == list(inspect.signature(value).parameters)
    else:
        assert f"`{name}`" in page


@pytest.mark.parametrize(
    ("page", "example"),
    [
        pytest.param(page, example, id=f"{page.stem}-{number}")
        for page in PAGES
        for number, example in enumerate(blocks(page, "toml"), 1)
    ],
)
def test_each_toml_example_can_be_added_to_the_first_guides_scenario(
    page, example, tmp_path, monkeypatch
):
    guide = DOCS / "own-feeder.md"
    monkeypatch.chdir(tmp_path)
    Path("day.csv").write_text(blocks(guide, "csv")[0])
    tables = tomllib.loads(blocks(guide, "toml")[0]) | tomllib.loads(example)
    model = Path(tables["feeder"]["model"])
    model.parent.mkdir()
    model.write_text(FEEDER)
    scenario = agent.load_scenario(tables)
    if page.stem in CHECKED:
        assert "The inputs are valid." in agent.check_scenario(scenario).to_text()


def test_the_python_guide_runs_and_its_results_are_documented(tmp_path):
    script, controller = blocks(DOCS / "python.md", "python")
    ending = "\nfrom voltpursuit.agent import compare_controllers\n"
    ending += "compare_controllers(tables, 'all', controllers=[droop])"
    done = subprocess.run(
        [sys.executable, "-c", script + controller + ending],
        cwd=tmp_path,
        env=os.environ | {"XDG_CACHE_HOME": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert re.search(r"12:00:00 +1\.0[45]\d+ +3\d{3}\.\d+ +-\d", done.stdout), done.stdout
    free, droop = (agent.read_run(tmp_path / "all" / name).summary for name in ("none", "droop"))
    assert droop["v_max_pu"] < free["v_max_pu"] - 0.005

    run = agent.read_run(tmp_path / "all/agent")
    tables = [path.stem for path in run.folder.glob("*.parquet")]
    names = {*run.summary, *tables, *(name for t in tables for name in run.table(t).column_names)}
    page = (DOCS / "run-folder.md").read_text() + (DOCS / "topics.md").read_text()
    assert sorted(name for name in names if f"`{name}`" not in page) == []
