"""Time the page of `sleepbatch review` in Chromium, on a night of 24 channels at 256 Hz.

    python benchmarks/review.py

The times run from a key or a click until the signal has been drawn and painted.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import twin
from measuring import peak_mb, sleepbatch
from playwright.sync_api import sync_playwright

# Does something, and returns the milliseconds until the frame after the next drawing.
TIMED = """async ([action, value]) => {
    const started = performance.now();
    const drawn = new Promise((resolve) => new MutationObserver(resolve).observe(
        document.querySelector("canvas"), { attributeFilter: ["data-epoch"] }));
    const press = new KeyboardEvent("keydown", { key: value, bubbles: true });
    if (action === "key") document.body.dispatchEvent(press);
    else location.hash = value;
    await drawn;
    await new Promise((resolve) => requestAnimationFrame(() => setTimeout(resolve)));
    return performance.now() - started;
}"""


def show(work, milliseconds):
    median, high, highest = np.percentile(milliseconds, [50, 95, 100])
    print(f"| {work} | {median:.0f} ms | {high:.0f} ms | {highest:.0f} ms |", flush=True)


def presses(page, key, count):
    """Five keys a second is faster than anyone scores."""
    times = []
    for _ in range(count):
        times.append(page.evaluate(TIMED, ["key", key]))
        time.sleep(0.2)
    return times


def time_page(address):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1600, "height": 1000})
        page.goto(address)
        page.wait_for_selector("#list a")
        print("| Work | Median | 95th percentile | Longest |\n|---|---|---|---|")
        show("open a night", [page.evaluate(TIMED, ["go", f"night=lab0{number}"]) for number in (0, 1, 0)])
        for channels in ("the usual channels", "all 24 channels"):
            page.evaluate(TIMED, ["go", "night=lab00&epoch=150"])
            show(f"set a stage and show the next epoch, {channels}", presses(page, "2", 60))
            show(f"next epoch to review, {channels}", presses(page, "n", 20))
            show(f"next event, {channels}", presses(page, "e", 20))
            jumps = [
                page.evaluate(TIMED, ["go", f"night=lab00&epoch={at}"]) for at in (900, 400, 20, 700, 300)
            ]
            show(f"jump to a far epoch, {channels}", jumps)
            page.evaluate("document.querySelector('[data-preset=all]').click()")
            time.sleep(1)


def main():
    with tempfile.TemporaryDirectory() as scratch:
        source, store = twin.write("laboratory", Path(scratch, "nights"), 2), Path(scratch, "store")
        sleepbatch("predict", source, "--model=yasa", "--out", store)
        command = [sys.executable, "-m", "sleepbatch", "review", store, "--no-browser"]
        # The page must start with its usual channels, and leave the user's own choices alone.
        environment = os.environ | {"XDG_CONFIG_HOME": scratch}
        with psutil.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as server:
            try:
                time_page(server.stdout.readline().split()[1])
                print(f"The server's peak memory was {peak_mb(server):.0f} MB.")
            finally:
                server.terminate()


if __name__ == "__main__":
    main()
