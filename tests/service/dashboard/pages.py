"""What the dashboard's tests read from a page."""

from playwright.sync_api import expect

from tests.servers import wait_until

_FIGURE = """() => {
  const { ariaLabel, data, layout } = document.querySelector(".plot") ?? {};
  return ariaLabel ? JSON.parse(JSON.stringify({ data, layout })) : null;
}"""


def figure(page, condition=lambda drawn: True):
    """The chart's data and layout, once it is drawn and meets the condition."""

    def ready():
        drawn = page.evaluate(_FIGURE)
        return drawn and condition(drawn) and drawn

    return wait_until(ready, "the chart")


def wait_on(page, condition, what):
    """Playwright delivers events only during a call of its own."""
    return wait_until(lambda: page.title() and condition(), what)


def wait_for_feed(page):
    """From then on, no alarm goes unannounced."""
    wait_on(page, lambda: any(url.startswith("ws") for url in page.addresses), "the socket")


def named(parts, name):
    return next((part for part in parts if part.get("name") == name), None)


def shaded(drawn):
    """The first and last sample of each shaded episode."""
    shape = named(drawn["layout"].get("shapes", ()), "episodes")
    corners = [box.split("L") for box in shape["path"].split("M")[1:]] if shape else []
    return [tuple(float(corner.split(",")[0]) for corner in box[:2]) for box in corners]


def value_of(page, label):
    return page.locator(f"dt:text-is('{label}') + dd").first


def button(within, name):
    return within.get_by_role("button", name=name, exact=True)


def double_click(target):
    """Firefox's driver reports each half as a click of its own, so there it is one click."""
    if target.page.context.browser.browser_type.name == "firefox":
        target.click()
    else:
        target.dblclick(delay=200)


def expect_state(page, text):
    expect(page.locator(".title .badges")).to_have_text(text)


def expect_rows(page, names):
    expect(page.locator("td.name > a")).to_have_text(names)
