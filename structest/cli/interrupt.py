"""Ctrl-C for the commands."""

import signal
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from structest._startup import exit_at_once


@contextmanager
def exit_on_interrupt() -> Iterator[None]:
    """End the process at once on Ctrl-C. Files are replaced atomically, so none is left half done.

    Python runs a signal's handler only when compiled code returns, so a thread waits for it.
    """
    ignored = signal.getsignal(signal.SIGINT) is signal.SIG_IGN
    if ignored or threading.current_thread() is not threading.main_thread():
        yield
        return
    receiver, sender = socket.socketpair()
    sender.setblocking(False)

    def wait() -> None:
        with receiver:
            while number := receiver.recv(1):
                if number[0] == signal.SIGINT:
                    show_cursor = "\x1b[?25h" * sys.stderr.isatty()  # a progress bar hides it
                    print(f"{show_cursor}\nInterrupted.", file=sys.stderr)
                    exit_at_once()

    threading.Thread(target=wait, daemon=True).start()
    descriptor = signal.set_wakeup_fd(sender.fileno())
    handler = signal.signal(signal.SIGINT, lambda *_: None)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        signal.set_wakeup_fd(descriptor)
        sender.close()
