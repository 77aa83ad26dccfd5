"""Progress lines on standard error."""

import sys
import time

import jax

_QUIET_SECONDS = 5.0


class Progress:
    """With `show=None`, a job speaks only once it has run for a few seconds."""

    def __init__(self, show: bool | None) -> None:
        self.show = show if jax.process_index() == 0 else False
        self.began = self.spoke = time.monotonic()

    def say(self, text: str) -> None:
        now = time.monotonic()
        if self.show or (self.show is None and now - self.began > _QUIET_SECONDS):
            print(f"[{now - self.began:6.1f} s] {text}", file=sys.stderr, flush=True)
            self.spoke = now

    def tick(self, text: str) -> None:
        """Say this unless something was said a moment ago."""
        if time.monotonic() - self.spoke > _QUIET_SECONDS:
            self.say(text)
