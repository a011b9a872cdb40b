"""The `Plan`, which says how the passes are to read the updates."""

from typing import NamedTuple

import numpy as np
import torch

# The extra rows. These negative numbers stand where a client's index is expected.
ORIGIN = -1
"""The origin: the model that the clients started from."""
STEP = -2
"""A gradient, in a backward pass. It is a direction and not a point, so the centre is not subtracted from it."""
REFERENCE = -3
"""The server's own update."""
RESULT = -4
"""What has been written to the outputs."""
_MOST_EXTRA_ROWS = 3
"""No plan has more extra rows than this."""

LARGEST_EXPONENT = {torch.float32: 120, torch.float64: 1000}
"""The largest magnitude of an item of `Plan.exponents`, by the plan's dtype."""
WORST_ROUNDING = 64
"""The most that an inner product errs by, in units of the dtype's epsilon. It usually errs by less than 1."""


class Plan(NamedTuple):
    """Which rows a pass reads, and how. Row i is (the update of rows[i] − the centre) / 2**exponents[i].

    Attributes:
        rows: The clients' indices, and then any extra rows, such as ORIGIN. STEP must come last.
        dtype: The precision of the arithmetic, float32 or float64.
        streaming: Whether to measure only the rows' lengths and not their Gram matrix. The streaming route, in
            `geometry/subspace.py`, then finds the directions that it needs.
        centre: The position in `rows` of the update that is subtracted from all of them.
        exponents: For each row, the power of two that keeps its squares within the dtype's range. None means no
            scaling.
        attempt: How many plans before this one proved too coarse.
        group: Which group of entries to read, as an index into `Passes.groups`.
    """

    rows: tuple[int, ...]
    dtype: torch.dtype
    streaming: bool = False
    centre: int = 0
    exponents: tuple[float, ...] | None = None
    attempt: int = 0
    group: int = 0

    @property
    def with_origin(self) -> bool:
        """Whether ORIGIN or another extra row follows the clients."""
        return self.rows[-1] < 0

    @property
    def clients(self) -> tuple[int, ...]:
        """The clients' indices, without the extra rows."""
        extra_rows = [row for row in self.rows[-_MOST_EXTRA_ROWS:] if row < 0]
        return self.rows[: len(self.rows) - len(extra_rows)]

    def factors(self) -> np.ndarray | None:
        """Return the (rows, 3) factors that scale the rows, or None if they would all be 1.

        With its three factors, a row is (update × update_factor − centre × centre_factor) × difference_factor.
        """
        has_step = self.rows[-1] == STEP
        if self.exponents is None and not has_step:
            return None

        exponents = self.exponents or [0.0] * len(self.rows)
        scales = np.exp2(-np.array(exponents))
        # A row that shrinks does so before the subtraction, which could overflow. A row that grows does so after it.
        before_subtracting = scales.clip(max=1)
        after_subtracting = scales.clip(min=1)
        factors = np.column_stack([before_subtracting, before_subtracting, after_subtracting])
        if has_step:
            factors[-1, 1] = 0  # The centre is not subtracted from STEP.
        return factors
