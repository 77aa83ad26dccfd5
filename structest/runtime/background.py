"""Work on a spare core, ahead of the call that needs it."""

import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from structest._startup import COMPILING_THREAD

_OWN = threading.local()


def in_background(task: Callable[[], object], traces_first: bool = False) -> None:
    """Start a task that keeps its own result. The later call raises any error, where it is seen.

    Two threads must not trace one model at once. So a caller that goes on to trace asks that the
    task `traces_first`, and waits until the task's program is left to the compiler.
    """
    traced = threading.Event()

    def run_quietly() -> None:
        _OWN.when_traced = traced.set
        with suppress(Exception):
            task()
        traced.set()

    finish_background()
    threading.Thread(target=run_quietly, name=COMPILING_THREAD).start()
    while traces_first and not traced.wait(0.1):  # briefly, so that Ctrl-C is seen on Windows
        pass


def beside_compiler(compile_here: Callable[[], object], task: Callable[[], object]) -> None:
    """Start the task in the background as soon as `compile_here` has traced its program."""
    _OWN.when_traced = partial(in_background, task)
    try:
        compile_here()
        tracing_is_done()
    finally:
        vars(_OWN).pop("when_traced", None)


def trace_is_awaited() -> bool:
    return "when_traced" in vars(_OWN)


def tracing_is_done() -> None:
    if action := vars(_OWN).pop("when_traced", None):
        action()


def finish_background() -> None:
    for thread in threading.enumerate():
        if thread.name == COMPILING_THREAD and thread is not threading.current_thread():
            with suppress(RuntimeError):  # another caller's, which has not yet started
                thread.join()
