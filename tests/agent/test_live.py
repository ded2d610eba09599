"""The live page in Chromium."""

import numpy as np
from browser import assert_readable, chromium, visit
from monitoring_rig import decision, get, low_voltage, tell
from playwright.sync_api import expect

from voltpursuit.agent.control.positions.terms import Devices
from voltpursuit.agent.monitoring import Metrics, Monitor
from voltpursuit.federates.signals import Setpoints

expect.set_options(timeout=30_000)


def test_the_page_follows_the_agent_and_keeps_names_as_text(program):
    monitor = Monitor("<b>f", Metrics(port=0), inverters=["<b>pv", "pv2"], limits_pu=(0.95, 1.05))
    with monitor, chromium(program) as browser, visit(browser, monitor.url) as page:
        status = page.locator("#status")
        expect(status).to_have_text("Waiting for the first measurements.")
        expect(page.locator("h2:visible")).to_have_count(0)

        tell(monitor, decision(68340))
        expect(status).to_have_text("Every limit is met.")
        expect(page.locator("#alarm-section")).to_be_hidden()
        dark = low_voltage("<b>x", 0.032)._replace(cause="no_sun")
        tell(monitor, decision(68400, [dark], unresponsive=("<b>pv",)))
        expect(status).to_have_text("A limit cannot be met.")
        expect(page.locator(".alarm h3")).to_have_text("Undervoltage at bus <b>x phase ca")
        expect(page.locator(".alarm")).to_contain_text("too little sun")
        expect(page.locator("#legend li")).to_contain_text(["Highest", "Lowest", "Limits", "Alarm"])
        expect(page.locator("#alarms td")).to_have_text(["Undervoltage", "<b>x", "ca", "0.0320 pu"])
        first = page.locator("#setpoints tr").first.locator("td")
        expect(first).to_have_text(["<b>pv", "100.0", "80.0", "20.0", "-30.0"])
        expect(page.locator("#figures")).to_contain_text("19:00:00")
        expect(page.locator("#faults")).to_contain_text("<b>pv")
        assert page.locator("b").count() == 0
        boxes = "all => all.map(shape => shape.getBBox()).map(box => [box.y, box.y + box.height])"
        lower_limit, _, low, _ = page.eval_on_selector_all(".limit, .low, .high", boxes)
        assert low[0] < lower_limit[0] < low[1]
        redrawn = "() => envelope.viewBox.baseVal.width == envelope.parentNode.clientWidth"
        assert_readable(page, lambda: page.wait_for_function(redrawn))

        expect(page.locator("#device-section")).to_be_hidden()
        names = "tap.<b>r", "capacitor.c"
        devices = Devices(names, np.array([1.0125, 0.0]), np.array([7, 0]), stuck=names[:1])
        tell(monitor, decision(68460, devices=devices))
        cells = ["Tap <b>r", "1.01250", "7", "Capacitor c", "open", "0"]
        expect(page.locator("#devices td")).to_have_text(cells)
        expect(page.locator("#faults")).to_contain_text("Do not move when told: tap.<b>r")
        monitor.interval(68520, None, None, fallback="hold", reason="stale_input")
        expect(status).to_have_text("Setpoints held: the measurements were too old.")
        expect(page.locator("#alarms tr")).to_have_count(0)

        monitor.close()
        expect(status).to_contain_text("The agent does not answer.")


def test_a_large_fleet_is_cut_to_the_most_curtailed():
    names, p_kw = [f"pv{k}" for k in range(3000)], np.full(3000, 10.0)
    p_kw[2345] = 1.0
    fleet = {"setpoints": Setpoints(p_kw, 0 * p_kw), "available_kw": np.full(3000, 10.0)}
    with Monitor("f", Metrics(port=0), inverters=names) as monitor:
        tell(monitor, decision(0, **fleet))
        text = get(f"{monitor.url}/live.json")[1]
    assert '["pv2345", 10.0, 1.0, 9.0, 0.0]' in text
    assert len(text) < 10_000
