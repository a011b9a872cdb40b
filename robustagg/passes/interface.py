"""The operations on a round's updates. Each takes and gives a few numbers per client."""

import math
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from typing import Literal

import torch
from torch import Tensor

from robustagg.passes.columns import Columns, store
from robustagg.passes.differences import Differences
from robustagg.passes.flat import flat_view
from robustagg.passes.plan import ORIGIN, Plan
from robustagg.solver.cloud import coordinate_median

Source = Tensor | Sequence[Tensor | None]
"""One entry of every client: an (n, size) tensor, or n tensors with None for zeros."""
Pool = Callable[[Tensor, Literal["sum", "max"]], Tensor]
"""Merges this process's findings with those from the columns that others hold, on the CPU."""

_SAMPLED_COLUMNS = 48
_SORTED_ELEMENTS = 1 << 17
_SMALL = 1 << 16
"""Up to this many numbers in all, float64 costs nothing."""


class Passes:
    """Reads `sources` and writes `outputs`, whose dtypes and device the entries are converted to."""

    def __init__(
        self,
        sources: Mapping[Hashable, Source],
        origin: Mapping[Hashable, Tensor | None],
        outputs: Mapping[Hashable, Tensor],
        statistics: Collection[Hashable],
        unbounded: Collection[Hashable],
        pool: Pool | None = None,
    ) -> None:
        self._sources, self._origin, self._outputs = sources, origin, outputs
        self._pool: Pool = pool or (lambda partial, _: partial.cpu())
        floats = [key for key, out in outputs.items() if out.is_floating_point()]
        self._parameters = [key for key in floats if key not in statistics]
        self._statistics = [key for key in outputs if key in statistics]
        self._finite_statistics = [key for key in floats if key in statistics and key not in unbounded]
        self.dimensions = math.inf if pool else self._width
        """No more coordinates than this are needed for the updates."""
        self._latest: tuple[Plan, Differences] | None = None

    def prefers_float64(self, clients: int) -> bool:
        """Whether float32 products would lose digits, or save no time."""
        outputs = [self._outputs[key] for key in self._parameters]
        lossy = any(out.dtype == torch.float64 or not _float32_is_exact(out.device) for out in outputs)
        answer = torch.tensor([float(lossy or clients * self._width <= _SMALL)], device="cpu")
        return bool(self._pool(answer, "max"))

    def non_finite(self, rows: Sequence[int], statistics: bool) -> list[int]:
        """Those of these rows that hold NaN or inf in their statistics, or else in their parameters."""
        columns = self._columns(self._finite_statistics if statistics else self._parameters, rows)
        found = self._pool(columns.nan_where_not_finite(torch.float64), "sum")
        return [rows[row] for row in found.isnan().nonzero()[:, 0].tolist()]

    def excuse_infinities(self, clients: Sequence[int]) -> bool:
        """Make statistics of the entries where most clients hold inf in the same places, and say if there were any.

        Those are buffers, such as an attention mask, unless the origin is finite there or no parameter would be left.
        """
        candidates = [key for key in self._parameters + self._finite_statistics if self._is_mask(key, clients)]
        masks = set(candidates) if set(self._parameters) - set(candidates) else set()
        self._statistics += [key for key in self._parameters if key in masks]
        self._parameters = [key for key in self._parameters if key not in masks]
        self._finite_statistics = [key for key in self._finite_statistics if key not in masks]
        self._latest = None
        return bool(self._pool(torch.tensor([float(len(masks))], device="cpu"), "max"))

    def distances_from_middle(self, clients: Sequence[int], weights: Tensor, sampled: bool) -> Tensor:
        """Each client's L1 distance from the coordinate-wise median, over a few columns or over all."""
        columns = self._columns(self._parameters, clients)
        every = (values for _, values in columns.read(torch.float64, 2 * _SORTED_ELEMENTS))
        lightest, heaviest = (float(end) for end in weights.aminmax())
        distances = torch.zeros(columns.rows, dtype=torch.float64, device=columns.device)
        for values in [columns.sample(_SAMPLED_COLUMNS)] if sampled else every:
            middle = values.nanmedian(0).values if lightest == heaviest else coordinate_median(values, weights)
            # Absolute values, since squares would overflow or vanish at scales that the updates may have.
            distances += torch.linalg.vector_norm(values - middle, ord=1, dim=1)
        return self._pool(distances, "sum")

    def peaks(self, plan: Plan, rows: Sequence[int]) -> Tensor:
        """The largest unscaled magnitude in these rows of the plan; inf stands for NaN too."""
        return self._pool(self._differences(plan).peaks(rows), "max")

    def products(self, plan: Plan) -> Tensor:
        """The Gram matrix of the plan's rows, or only its diagonal if the plan is streaming."""
        differences = self._differences(plan)
        self._basis = torch.empty(0, self._width, dtype=torch.float64, device=differences.columns.device)
        return self._pool(differences.squared_norms() if plan.streaming else differences.gram(), "sum")

    def probe(self, plan: Plan, coefficients: Tensor) -> float:
        """Work out Σ coefficient × row, and give its distance from the directions that `extend` has added."""
        self._probe = self._differences(plan).weighted_sum(coefficients)
        outside = self._probe.clone()
        # Twice, since what remains may be no larger than the first round's rounding.
        for _ in range(2 if len(self._basis) else 0):
            outside.addmv_(self._basis.T, self._pool(self._basis @ outside, "sum").to(outside.device), alpha=-1)
        length = math.sqrt(self._pool(outside.square().sum(), "sum"))
        self._direction = outside.div_(length)
        return length

    def extend(self, plan: Plan, coordinates: Tensor) -> tuple[Tensor, Tensor | None]:
        """Add the last probe's direction to the rows' coordinates. In float64, give the squared heights above them."""
        differences = self._differences(plan)
        self._basis = torch.cat([self._basis, self._direction[None]])
        coordinates = torch.column_stack([coordinates, self._pool(differences.project(self._basis[-1]), "sum")])
        if plan.dtype != torch.float64:
            return coordinates, None
        return coordinates, self._pool(differences.squared_heights(self._basis, coordinates), "sum")

    def combine(self, plan: Plan, coefficients: Tensor | float, unit: int) -> None:
        """Write centre + 2**unit × Σ coefficient × row. A single number divides the last probe, which saves a pass."""
        differences, outputs = self._differences(plan), self._flat_outputs(self._parameters)
        if isinstance(coefficients, Tensor):
            differences.combine(coefficients, unit, outputs)
        else:
            differences.write_offset(self._probe.div_(coefficients), unit, outputs)

    def write_statistics(self, clients: Sequence[int], weights: Tensor) -> None:
        for floating, dtype in ((True, torch.float64), (False, torch.int64)):
            keys = [key for key in self._statistics if self._outputs[key].is_floating_point() == floating]
            for block, values in self._columns(keys, clients).read(dtype, _SORTED_ELEMENTS):
                store(block, coordinate_median(values, weights), self._flat_outputs(keys))

    @property
    def _width(self) -> int:
        return sum(self._outputs[key].numel() for key in self._parameters)

    def _is_mask(self, key: Hashable, clients: Sequence[int]) -> bool:
        if (start := self._origin.get(key)) is not None and not start.isinf().any():
            return False
        tensors = (tensor for client in clients if (tensor := self._sources[key][client]) is not None)
        odd = (tensor for tensor in tensors if not tensor.sum().isfinite() and not tensor.isnan().any())
        places = Counter(hash(mask.cpu().numpy().tobytes()) for tensor in odd if (mask := tensor.isinf()).any())
        return 2 * max(places.values(), default=0) > len(clients)

    def _differences(self, plan: Plan) -> Differences:
        if self._latest is None or self._latest[0] != plan:
            exponents = plan.exponents and torch.tensor(plan.exponents, dtype=torch.float64, device="cpu")
            columns = self._columns(self._parameters, plan.rows)
            self._latest = plan, Differences(columns, plan.centre, plan.dtype, exponents if plan.exponents else None)  # type: ignore[arg-type]
        return self._latest[1]

    def _columns(self, keys: Sequence[Hashable], rows: Sequence[int]) -> Columns:
        device = self._outputs[keys[0]].device if keys else torch.device("cpu")
        sizes = [self._outputs[key].numel() for key in keys]
        return Columns([self._rows_of(key, rows) for key in keys], sizes, len(rows), device)

    def _rows_of(self, key: Hashable, rows: Sequence[int]) -> Tensor | list[Tensor]:
        source, out = self._sources[key], self._outputs[key]
        if isinstance(source, Tensor) and tuple(rows) == tuple(range(len(source))):
            return source
        zeros = out.new_zeros(()).expand(out.shape)
        tensors = [self._origin.get(key) if row == ORIGIN else source[row] for row in rows]
        return [flat_view(zeros if tensor is None else tensor, out.dtype, out.device) for tensor in tensors]

    def _flat_outputs(self, keys: Sequence[Hashable]) -> list[Tensor]:
        return [self._outputs[key].view(-1) for key in keys]


def _float32_is_exact(device: torch.device) -> bool:
    """False if torch may multiply float32 in TF32 or bfloat16. Turning that off would affect other threads."""
    backend = torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn
    precision = getattr(getattr(backend, "matmul", None), "fp32_precision", None)
    return (precision or torch.get_float32_matmul_precision()) in ("none", "ieee", "highest")
