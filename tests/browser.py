"""The system's Chromium, watched for errors and for requests that leave the page's own origin."""

from contextlib import contextmanager

from playwright.sync_api import sync_playwright


@contextmanager
def chromium(program):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program("chromium"))
        try:
            yield browser
        finally:
            browser.close()


@contextmanager
def visit(browser, url):
    faults = []

    def admit(route):
        if route.request.url.startswith(url):
            route.continue_()
        else:
            faults.append(f"asked for {route.request.url}")
            route.abort()

    with browser.new_context(viewport={"width": 1100, "height": 900}) as context:
        page = context.new_page()
        page.route("**/*", admit)
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.goto(url)
        yield page
    assert not faults


# For the labels of the figures that are shown: the smallest in pixels, and those that are cut off.
_LABELS = """() => {
  const labels = [...document.querySelectorAll("svg text")].filter((it) => it.checkVisibility());
  const size = (it) => parseFloat(getComputedStyle(it).fontSize) * it.getScreenCTM().a;
  const isCut = (it) => {
    const [own, frame] = [it, it.ownerSVGElement].map((node) => node.getBoundingClientRect());
    return Math.max(frame.left - own.left, own.right - frame.right, own.bottom - frame.bottom) > 1;
  };
  return [Math.min(...labels.map(size)), labels.filter(isCut).map((it) => it.textContent)];
}"""


def assert_readable(page, settle=lambda: None):
    """On two phones and a desk, with every fold open: no sideways scrolling, and whole labels."""
    page.eval_on_selector_all("details", "all => all.forEach(fold => fold.open = true)")
    for width in (360, 390, 1100):
        page.set_viewport_size({"width": width, "height": 800})
        settle()
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        smallest_px, cut_off = page.evaluate(_LABELS)
        assert 11 <= smallest_px < 16
        assert cut_off == []
