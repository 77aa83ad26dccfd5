"""Compiling a program on a spare core, ahead of its first use."""

import threading
from contextlib import suppress
from typing import Any

from structest._startup import COMPILING_THREAD
from structest.runtime.programs import KeptProgram


def compile_in_background(program: KeptProgram, *arguments: Any) -> None:
    def compile_quietly() -> None:
        with suppress(Exception):  # the call itself will raise it, where the user can see
            program.compiled(*arguments)

    finish_compiling()
    threading.Thread(target=compile_quietly, name=COMPILING_THREAD).start()


def finish_compiling() -> None:
    for thread in threading.enumerate():
        if thread.name == COMPILING_THREAD:
            with suppress(RuntimeError):  # another caller's, which has not yet started
                thread.join()
