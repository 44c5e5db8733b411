"""What the tests of the page in a browser share."""

from playwright.sync_api import expect

expect.set_options(timeout=60_000)


def press(page, *keys):
    for key in keys:
        page.keyboard.press(key)
    expect(page.locator("#saved")).to_have_text("All saved")


def wait_for_epoch(page, epoch):
    expect(page.locator("canvas")).to_have_attribute("data-epoch", str(epoch))


def wait_for_paper(page):
    expect(page.locator("canvas")).to_have_css("opacity", "1")


def drag(page, start_s, end_s, down_px=0):
    """From one time to another, beginning in the middle of the first row."""
    wait_for_paper(page)
    box = page.locator("canvas").bounding_box()
    left, right, y = page.evaluate(
        "(times) => [...times.map((time) => page.paper.x(time)), page.paper.firstRow + page.paper.row / 2]",
        [float(start_s), float(end_s)],
    )
    page.mouse.move(box["x"] + left, box["y"] + y)
    page.mouse.down()
    page.mouse.move(box["x"] + right, box["y"] + y + down_px, steps=2)
    page.mouse.up()
