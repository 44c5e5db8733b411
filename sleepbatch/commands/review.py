"""Open a store for review, and serve its page until the user stops that."""

import asyncio
import os
import sys
import threading
import webbrowser
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

from sleepbatch.pipeline.request import Request
from sleepbatch.reviewing.server import serve
from sleepbatch.reviewing.session import ReviewedStore, update_command
from sleepbatch.scratch import scratch_folder


def _has_screen() -> bool:
    """Without one, a browser would start inside the terminal."""
    return sys.platform != "linux" or bool(os.environ.keys() & {"DISPLAY", "WAYLAND_DISPLAY", "BROWSER"})


def review(request: Request, port: int, *, opens_browser: bool) -> None:
    store, private = ReviewedStore(request), scratch_folder()

    def announce(address: str) -> None:
        print(f"Open {address}\nEach change is saved at once. To stop, press Ctrl-C.", flush=True)
        if opens_browser and _has_screen():
            # Every user can read a command line, so the browser gets the token from a private file.
            start = Path(private.name) / "review.html"
            start.write_text(f'<!doctype html><meta http-equiv="refresh" content="0;url={address}">', "utf-8")
            threading.Thread(target=webbrowser.open, args=[start.as_uri()], daemon=True).start()

    # The server has a thread of its own, because a notebook already runs an event loop in this one.
    with private, ThreadPoolExecutor(1) as pool:
        loop = asyncio.new_event_loop()
        task = loop.create_task(serve(store, port, announce))
        running = pool.submit(loop.run_until_complete, task)
        try:
            running.result()
        except KeyboardInterrupt:
            loop.call_soon_threadsafe(task.cancel)
            with suppress(asyncio.CancelledError):
                running.result()
        finally:
            loop.close()
    print(f"To bring the report up to date, run: {update_command(store.root)}", flush=True)
