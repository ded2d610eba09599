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
