"""How the passes are to read the updates."""

from typing import NamedTuple

import torch

ORIGIN = -1
"""Stands for the origin where a client's index is expected."""
LARGEST_EXPONENT = {torch.float32: 120, torch.float64: 1000}
WORST_ROUNDING = 64
"""The most that a product errs by, in units of the dtype's epsilon. It usually errs by less than 1."""


class Plan(NamedTuple):
    """Row i is (the update of rows[i] − the centre) / 2**exponents[i], in `dtype`."""

    rows: tuple[int, ...]
    """The clients, and then perhaps ORIGIN."""
    dtype: torch.dtype
    streaming: bool = False
    """Measure only lengths, and leave the directions to the subspace route."""
    centre: int = 0
    """The row to measure from."""
    exponents: tuple[float, ...] | None = None
    attempt: int = 0
    """How many plans before this one proved too coarse."""

    @property
    def with_origin(self) -> bool:
        return self.rows[-1] == ORIGIN

    @property
    def clients(self) -> tuple[int, ...]:
        return self.rows[:-1] if self.with_origin else self.rows
