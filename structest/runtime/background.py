"""Compiling a program on a spare core, ahead of its first use."""

import threading
from contextlib import suppress
from typing import Any

from structest._startup import COMPILING_THREAD


def compile_in_background(jitted: Any, *arguments: Any) -> None:
    def compile_quietly() -> None:
        with suppress(Exception):  # the call itself will raise it, where the user can see
            jitted.lower(*arguments).compile()

    finish_compiling()
    threading.Thread(target=compile_quietly, name=COMPILING_THREAD).start()


def finish_compiling() -> None:
    for thread in threading.enumerate():
        if thread.name == COMPILING_THREAD:
            with suppress(RuntimeError):  # another caller's, which has not yet started
                thread.join()
