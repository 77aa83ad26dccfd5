"""Progress on standard error: bars in a terminal or a notebook, and plain lines in a file."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

import jax
from rich import progress as bars
from rich.console import Console

_QUIET_SECONDS = 5.0


class Progress:
    """With `show=None`, nothing is shown until the job has run for a few seconds."""

    def __init__(self, show: bool | None) -> None:
        self.show = show if jax.process_index() == 0 else False
        self.began = self.printed = time.monotonic()

    @property
    def _visible(self) -> bool:
        late = time.monotonic() - self.began > _QUIET_SECONDS
        return bool(self.show or (self.show is None and late))

    def say(self, text: str) -> None:
        if self._visible:
            self.printed = time.monotonic()
            print(f"[{self.printed - self.began:6.1f} s] {text}", file=sys.stderr, flush=True)

    @contextmanager
    def bar(
        self, label: str, total: int | None = None, done: int = 0
    ) -> Iterator[Callable[[str], None]]:
        """Give a function to call with a remark after each item. A `total` gives the time left."""
        console, began, count = Console(stderr=True), time.monotonic(), done
        display = bars.Progress(
            label,
            bars.BarColumn(),
            bars.MofNCompleteColumn() if total else "{task.completed}",
            bars.TimeElapsedColumn(),
            "{task.description}",
            console=console,
            transient=True,
            redirect_stdout=False,
        )
        task = display.add_task("", total=total, completed=done)
        drawn = console.is_terminal or console.is_jupyter

        def advance(remark: str) -> None:
            nonlocal count
            count += 1
            left = ""
            if total:
                seconds = (time.monotonic() - began) / (count - done) * (total - count)
                left = f"{timedelta(seconds=round(seconds))} left"
            remark = ", ".join(filter(None, [remark, left]))
            display.update(task, completed=count, description=remark)
            if drawn and self._visible:
                display.start()
            elif count == total or time.monotonic() - self.printed > _QUIET_SECONDS:
                self.say(f"{label}: {count}{f' of {total}' if total else ''}, {remark}")

        try:
            if drawn and self._visible:
                display.start()
            yield advance
        finally:
            if display.live.is_started:
                display.stop()
