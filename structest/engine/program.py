"""A computation as a flat list of operations on rows. A row holds one number for each lane.

Operation i writes row i, and reads up to five earlier rows, a to e.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from structest.blocks.shocks import Shocks

Rows = np.ndarray
"""Row numbers, in an array of any shape."""

PROHIBITIVE = -1e30
"""The value of a choice that is not available."""

ZERO, ONE, CLOSED = range(3)
"""The rows that hold 0, 1 and `PROHIBITIVE` in every program."""


class Kind(IntEnum):
    """The kinds of operation, in the order of `native/program.h`."""

    CONSTANT = 0  # constants[a]
    INPUT = 1  # inputs[a]
    DATA = 2  # column a of the lane's data
    PICK = 3  # in each lane, the row that picks[a] names
    ADD = 4  # a + b
    MULTIPLY_ADD = 5  # a * b + c
    AVERAGE = 6  # b with probability c, or else a
    EMAX_NORMAL = 7  # E max of a + c * d and b + c * e
    EMAX_LOGIT = 8
    SHARE_NORMAL = 9  # the probability that b is chosen over a
    SHARE_LOGIT = 10
    LOG_SHARE_NORMAL = 11
    LOG_SHARE_LOGIT = 12
    LOG = 13  # log(a + b)
    EXP = 14  # exp(a + b)
    EXPM1 = 15  # exp(a + b) - 1
    RECIPROCAL = 16  # 1 / (a + b)
    SELECT = 17  # b where c >= d, and otherwise a


class Program(NamedTuple):
    """`ops` [n, 6] holds each kind, and a to e. The `schedule` is for the JAX path alone."""

    ops: Any
    constants: Any
    outputs: Any
    pick_rows: Any = None
    schedule: Any = None


class Repeats(NamedTuple):
    """A program runs `times` over in each lane, with its first `common` inputs the same each time.

    Each later input, and each output, then takes `times` consecutive rows of its array.
    """

    times: int = 1
    common: int = 0


ONCE = Repeats()


class Builder:
    """Writes a program. Its methods take and give arrays of rows, which broadcast.

    E max takes in the discounted futures only in a program that is `for_kernel`. Any other needs
    each row's `depth`, to be scheduled.
    """

    def __init__(self, shocks: Shocks = "logit", for_kernel: bool = True) -> None:
        self._shock, self.for_kernel = int(shocks == "logit"), for_kernel
        self._ops: list[np.ndarray] = []
        self._constants: list[float] = []
        self.depth = np.zeros(1024, np.int32)
        self.size = self.input_count = 0
        self._pick_rows = np.zeros(0, np.int32)
        self.constants(np.array([0.0, 1.0, PROHIBITIVE]))

    def _emit(self, kind: int, *operands: Any, known: Any = -1) -> Rows:
        """An operation for each entry, except where `known` already names the result."""
        known, *arrays = np.broadcast_arrays(known, *operands)
        rows, wanted = known.astype(np.int32), known < 0
        ops = np.full((np.count_nonzero(wanted), 6), ZERO, np.int32)
        new = slice(self.size, self.size + len(ops))
        ops[:, 0] = kind
        for column, array in enumerate(arrays, 1):
            ops[:, column] = array[wanted]
        if not self.for_kernel:
            if new.stop > len(self.depth):
                self.depth = np.pad(self.depth, (0, new.stop))
            self.depth[new] = self.depth[ops[:, 1:]].max(axis=1) + 1 if kind > Kind.PICK else 0
        rows[wanted], self.size = np.arange(new.start, new.stop), new.stop
        self._ops.append(ops)
        return rows

    def constants(self, values: np.ndarray) -> Rows:
        """A 0 or a 1 takes the row that all know, so that what it makes idle is left out."""
        first, numbers = len(self._constants), np.ravel(values).astype(float)
        self._constants += numbers.tolist()
        known = np.select([numbers == 0, numbers == 1], [ZERO, ONE], -1) if first else -1
        places = np.arange(first, len(self._constants))
        return self._emit(Kind.CONSTANT, places, known=known).reshape(np.shape(values))

    def inputs(self, *shape: int) -> Rows:
        """Rows for the next inputs, in order."""
        first, self.input_count = self.input_count, self.input_count + int(np.prod(shape))
        return self._emit(Kind.INPUT, np.arange(first, self.input_count)).reshape(shape)

    def picks(self, *shape: int) -> Rows:
        """Rows that each lane fills from earlier rows of its own choosing. Call this once."""
        self._pick_rows = self._emit(Kind.PICK, np.arange(int(np.prod(shape))))
        return self._pick_rows.reshape(shape)

    def add(self, a: Any, b: Any) -> Rows:
        return self._emit(Kind.ADD, a, b, known=np.where(a == ZERO, b, np.where(b == ZERO, a, -1)))

    def multiply_add(self, a: Any, b: Any, c: Any = ZERO) -> Rows:
        factor = np.where(c != ZERO, -1, np.where(a == ONE, b, np.where(b == ONE, a, -1)))
        known = np.where((a == ZERO) | (b == ZERO) | (c == CLOSED), c, factor)
        return self._emit(Kind.MULTIPLY_ADD, a, b, c, known=known)

    def average(self, a: Any, b: Any, chance: Any) -> Rows:
        known = np.where((chance == ZERO) | (a == b), a, np.where(chance == ONE, b, -1))
        return self._emit(Kind.AVERAGE, a, b, chance, known=known)

    def emax(
        self, a: Any, b: Any, discount: Any = ZERO, after_a: Any = ZERO, after_b: Any = ZERO
    ) -> Rows:
        """E max of two utilities, each plus its discounted future."""
        if not self.for_kernel:
            a, b = self.multiply_add(discount, after_a, a), self.multiply_add(discount, after_b, b)
            discount = after_a = after_b = ZERO
        one_closed = (a == CLOSED) | (b == CLOSED)
        utility, after = np.where(b == CLOSED, a, b), np.where(b == CLOSED, after_a, after_b)
        alone = self.multiply_add(discount, after, np.where(one_closed, utility, CLOSED))
        operands = a, b, discount, after_a, after_b
        return self._emit(
            Kind.EMAX_NORMAL + self._shock, *operands, known=np.where(one_closed, alone, -1)
        )

    def share(self, a: Any, b: Any) -> Rows:
        known = np.where(b == CLOSED, ZERO, np.where(a == CLOSED, ONE, -1))
        return self._emit(Kind.SHARE_NORMAL + self._shock, a, b, known=known)

    def log_share(self, a: Any, b: Any) -> Rows:
        return self._emit(Kind.LOG_SHARE_NORMAL + self._shock, a, b)

    def minus(self, a: Any, b: Any) -> Rows:
        return self.multiply_add(self.constants(np.array(-1.0)), b, a)

    def best(self, values: Rows, discount: Any = ZERO, futures: Any = ZERO) -> Rows:
        """E max over the last axis. With logit shocks it can be taken two at a time."""
        futures = np.broadcast_to(futures, values.shape)
        best, after = values[..., 0], futures[..., 0]
        for k in range(1, values.shape[-1]):
            best, after = self.emax(best, values[..., k], discount, after, futures[..., k]), ZERO
        return best

    def total(self, rows: Rows) -> Rows:
        """The sum of all these rows."""
        rows = rows[rows != ZERO]
        while len(rows) > 1:
            half = len(rows) // 2
            rows = np.append(self.add(rows[:half], rows[half : 2 * half]), rows[2 * half :])
        return rows[0] if len(rows) else np.array(ZERO, np.int32)

    def finish(self, outputs: Rows) -> Program:
        constants, outputs = np.array(self._constants), np.ravel(outputs).astype(np.int32)
        return Program(np.concatenate(self._ops), constants, outputs, self._pick_rows)
