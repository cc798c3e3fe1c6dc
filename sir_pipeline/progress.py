"""Showing how far work has come: as a bar where someone is watching, and in the workflow's logs as a few lines."""

import sys
import time
from contextvars import ContextVar
from typing import Any

from sir_pipeline.words import readable_seconds

_BAR = "{desc} {percentage:3.0f}%|{bar}| {elapsed}, {remaining} left"
_SECONDS_UNSEEN = 0.5
"""The bar appears only after this long, so that short work shows nothing."""
IS_A_JOB = ContextVar("is a job", default=False)


def _interactive_stream() -> Any:
    if type(sys.stdout).__module__.startswith("ipykernel"):
        return sys.stdout  # Jupyter shows stderr in red.
    return sys.stderr if sys.stderr and sys.stderr.isatty() else None


class Progress:
    """A progress bar in a terminal or a notebook, and otherwise a line now and then, or nothing."""

    def __init__(self, title: str, in_logs: bool = False) -> None:
        """With `in_logs`, it writes lines where nobody is watching. The workflow's jobs always do."""
        self._title, self._bar, self._in_logs = title, None, in_logs or IS_A_JOB.get()
        self._started = self._shown = time.monotonic()
        if stream := _interactive_stream():
            from tqdm import tqdm

            look = {"bar_format": _BAR, "leave": False, "dynamic_ncols": stream is sys.stderr, "smoothing": 0}
            self._bar = tqdm(desc=title, total=1, file=stream, delay=_SECONDS_UNSEEN, miniters=0, **look)

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def show(self, share: float, title: str = "") -> None:
        now, title = time.monotonic(), title or self._title
        if self._bar is not None:
            self._bar.set_description_str(title, refresh=False)
            self._bar.update(share - self._bar.n)
        elif self._in_logs and 0 < share < 1 and now - self._shown > max(10, (now - self._started) / 10):
            left = readable_seconds((now - self._started) * (1 / share - 1))
            print(f"{title}: {share:.0%}, about {left} left", file=sys.stderr, flush=True)
            self._shown = now
