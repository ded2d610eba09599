"""The report of synthetic runs, opened in Chromium. test_compare.py opens one of real runs."""

import datetime as dt
import json
import re
from xml.etree import ElementTree
from zoneinfo import ZoneInfo

import matplotlib
import numpy as np
import pytest
from browser import assert_readable, chromium, visit
from PIL import Image
from synthetic_run import DAY_S, write_run

from voltpursuit.agent.record.folder import read_run
from voltpursuit.agent.record.tables import Parts, make_table
from voltpursuit.agent.report import write_report
from voltpursuit.agent.report.alarms import read_alarms
from voltpursuit.agent.report.explanations import explanations
from voltpursuit.agent.report.study import read_study
from voltpursuit.agent.report.timeline import Timeline
from voltpursuit.agent.report.totals import comparison_table, share
from voltpursuit.solver.errors import InputError

FIGURES = ["envelope", "power", "alarms", "effort", "curtailment", "profile", "map", "solve-times"]
ODD_NAMES = ["$a^$", "母线 & \\frac{", "</svg><img>", '<g id="x"', "{{ 7 * 7 }}", "<b>x"]
BUSES = ["source", "b1", "b2"]


@pytest.fixture(scope="module")
def browser(program):
    with chromium(program) as browser:
        yield browser


def figures(page):
    return page.eval_on_selector_all("figure", "all => all.map(figure => figure.id)")


def texts(page, selector):
    return page.locator(selector).all_text_contents()


def rewrite(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@pytest.mark.filterwarnings("error::UserWarning")
def test_every_figure_is_drawn_and_names_stay_text(browser, tmp_path):
    write_run(tmp_path, [*BUSES, "bell\a", *ODD_NAMES], name="<b>x</title>")
    rewrite(tmp_path / "summary.json", notices=["<b>x is left out"])
    with matplotlib.rc_context({"text.usetex": True}):  # as a user's matplotlibrc may say
        report = write_report(tmp_path)
    assert "http" not in report.read_text()
    with visit(browser, report.as_uri()) as page:
        assert figures(page) == FIGURES
        assert page.locator("b, img").count() == 0
        assert page.inner_text("h1") == "<b>x</title>"
        assert "<b>x is left out" in page.inner_text("#notes")
        assert {*ODD_NAMES, "bell?"} <= set(texts(page, "#curtailment text"))
        assert {f"Undervoltage, {name} a" for name in ODD_NAMES} <= set(texts(page, "#alarms text"))
        assert "<b>x" in texts(page, "#map text")
        worst = texts(page, "#violations tbody td")[:6]
        assert worst == ["Undervoltage", "<b>x", "a", "0.0150 pu", "19:00", "7"]
        assert texts(page, ".alarm h3") == ["Undervoltage at bus <b>x phase a"]
        assert_readable(page)
        ink = "getComputedStyle(document.querySelector('#envelope text')).fill"
        assert page.evaluate(ink) == "rgb(28, 36, 48)"
        page.emulate_media(color_scheme="dark")
        assert page.evaluate(ink) == "rgb(228, 232, 238)"

        saved = {}
        for kind in ("png", "svg"):
            with page.expect_download() as download:
                page.click(f"#curtailment button[value={kind}]")
            saved[kind] = download.value.path()
        with Image.open(saved["png"]) as image:
            assert image.width > 2000
            assert (230, 159, 0) in {colour for _, colour in image.convert("RGB").getcolors(10**6)}
        assert "<b>x" in ElementTree.parse(saved["svg"]).getroot().itertext()


def test_a_year_on_a_large_feeder_stays_small_and_keeps_its_one_spike(browser, tmp_path):
    write_run(tmp_path, [f"n{k}" for k in range(8500)], days=365, start="2025-01-01 00:00")
    report = write_report(tmp_path)
    assert report.stat().st_size < 2e6
    with visit(browser, report.as_uri()) as page:
        assert figures(page) == FIGURES
        labels = texts(page, "#envelope text")
        assert "Jul" in labels
        assert max(float(label) for label in labels if label.startswith("1.")) > 1.07
        assert "Highest, 2025-07-02 12:00 (pu)" in texts(page, "#profile text")
        assert_readable(page)


@pytest.mark.parametrize(
    ("side", "absent", "note"),
    [("a", {"profile"}, "has no plant"), ("p", {"alarms", "solve-times"}, "has no agent")],
)
def test_the_folder_of_one_side_says_what_it_lacks(browser, tmp_path, side, absent, note):
    write_run(tmp_path, BUSES, sides=side)
    with visit(browser, write_report(tmp_path).as_uri()) as page:
        assert figures(page) == [name for name in FIGURES if name not in absent]
        assert note in page.inner_text("#notes")
        assert "could not meet" not in page.inner_text("#notes")
    study = read_study(read_run(tmp_path))
    np.testing.assert_allclose(study.steps["pv_kvar"], -0.2 * study.steps["available_kw"])
    np.testing.assert_allclose(study.steps["pv_kw"], 0.99 * study.steps["available_kw"])


@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
def test_a_single_step_with_no_coordinates(tmp_path):
    write_run(tmp_path, BUSES, step_s=DAY_S)
    rewrite(tmp_path / "feeder.json", coordinates={})
    text = write_report(tmp_path).read_text()
    assert 'id="envelope"' in text
    assert re.findall(r'<figure id="(.*?)"', text) == ["envelope", "curtailment", "profile"]
    assert "no bus coordinates" in text


def test_the_legs_of_a_service_are_not_drawn_as_the_feeder_s_phases(tmp_path):
    write_run(tmp_path, BUSES)
    probes = json.loads((tmp_path / "feeder.json").read_text())["probes"]
    service = {
        "bus": ["source", "b1", "b1"],
        "phase": list("cab"),
        "base_kv": [12.47, 0.208, 0.208],
    }
    rewrite(tmp_path / "feeder.json", probes=probes | service)
    legend = re.findall(r">(Phase \w+|Split-phase \w+)<", write_report(tmp_path).read_text())
    assert legend == ["Phase c", "Split-phase secondary"] * 2  # for a desk, and for a phone


def test_a_run_that_failed_before_its_first_step(tmp_path):
    write_run(tmp_path, BUSES, sides="")
    (tmp_path / "feeder.json").unlink()
    rewrite(tmp_path / "summary.json", state="failed", error="The broker is gone.")
    text = write_report(tmp_path).read_text()
    assert "This run failed" in text
    assert "The broker is gone." in text
    assert "No step or interval was recorded" in text


def test_a_folder_with_no_run_or_a_damaged_one_is_refused(tmp_path):
    with pytest.raises(InputError, match="holds no run"):
        write_report(tmp_path)
    write_run(tmp_path, BUSES)
    next((tmp_path / "plant.parquet").iterdir()).write_bytes(b"PAR1")
    with pytest.raises(InputError, match="cannot be read as Parquet"):
        write_report(tmp_path)
    rewrite(tmp_path / "summary.json", scenario={"time": {"start": "noonish"}})
    with pytest.raises(InputError, match=r"scenario\.time: it cannot be read"):
        write_report(tmp_path)


def test_alarms_add_up_across_parts_and_no_kind_is_crowded_out(tmp_path, monkeypatch):
    monkeypatch.setattr("voltpursuit.agent.record.tables.PART_BYTES", 1)
    write_run(tmp_path, BUSES, sides="p")
    parts = Parts(tmp_path, "slacks")
    for time_s, values in ((900, [0.03, 0.02, 1e-3]), (1800, [0.04, 0.01, 1e-3])):
        columns = {"element": BUSES, "phase": ["a"] * 3, "value": values, "unit": ["pu"] * 3}
        kinds = ["voltage_min", "voltage_min", "voltage_max"]
        parts.add(make_table("slacks", time_s=[time_s] * 3, constraint=kinds, **columns))
        parts.write()
    alarms = read_alarms(read_study(read_run(tmp_path)))
    assert [(a.element, a.worst, a.worst_s, a.intervals) for a in alarms] == [
        ("source", 0.04, 1800, 2),
        ("b2", 1e-3, 900, 2),
        ("b1", 0.02, 900, 2),
    ]
    assert list(alarms[0].sizes[:4]) == [0, 0.03, 0.04, 0]


def test_faults_and_a_kind_that_the_summary_leaves_out_are_explained(tmp_path):
    write_run(tmp_path, BUSES, days=2)
    events = Parts(tmp_path, "events")
    lines = [f"alarm=voltage_min value=1 cause={it}" for it in ("price", "no_sun", "source")]
    events.add(make_table("events", time_s=[6e4, 7.2e4, 1.5e5], event=[""] * 3, detail=lines))
    events.write()
    study = read_study(read_run(tmp_path))
    for column in ("hold", "stale_input"):
        study.intervals[column][2:12:2] = 1.0
    sag, held = explanations(study, read_alarms(study))
    assert sag.answers["When"] == (
        "From day 1, 18:15 to day 1, 20:00 and from day 2, 18:15 to day 2, 20:00."
    )
    assert sag.answers["Where else"] == "Also at b1, source."
    assert "too little sun" in sag.answers["Why"]
    assert held.title == "Setpoints held in 5 intervals"
    assert held.answers["When"] == "5 times between day 1, 00:30 and day 1, 02:45."
    assert held.answers["Why"] == "The measurements were too old."


def test_times_follow_the_scenario_s_clock():
    assert Timeline(36000, DAY_S).text(36005) == "10:00:05"
    assert Timeline(0, DAY_S).ticks()[DAY_S] == "24:00"
    assert Timeline(0, 3 * DAY_S).text(DAY_S + 60) == "day 2, 00:01"
    autumn = dt.datetime(2025, 11, 2, tzinfo=ZoneInfo("America/Denver"))
    assert Timeline(0, DAY_S, autumn).text(12 * 3600) == "2025-11-02 11:00"
    assert Timeline(0, 7 * DAY_S, autumn).ticks()[3 * DAY_S] == "2025-11-05"


def test_a_share_never_rounds_to_none_or_all():
    shares = [share(part, 100_000) for part in (0, 1, 1234, 99_999, 100_000)]
    assert shares == ["0%", "<0.01%", "1.23%", ">99.99%", "100.00%"]


def test_a_controller_that_collapses_the_feeder_does_not_look_clean(tmp_path):
    summary = read_run(write_run(tmp_path, BUSES)).summary
    table = comparison_table({"none": summary | {"steps_unsolved": 3}, "agent": summary})
    assert ["Steps with no power flow", "3", "0"] in table
