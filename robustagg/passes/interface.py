"""`Passes`: the operations on a round's updates. Each takes and returns only a few numbers for each client."""

import math
import zlib
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from robustagg.passes.choice import Choice, Pick, Sample, pick_columns, read_picks
from robustagg.passes.columns import BLOCK_ELEMENTS, Columns, ExtendedStack, Rows
from robustagg.passes.compiled import split_by_backend
from robustagg.passes.lazy import LazyRows
from robustagg.passes.plain import PlainPasses
from robustagg.passes.plan import ORIGIN, RESULT, Plan
from robustagg.passes.tensors import has_full_float32_matmul, times_power_of_two
from robustagg.solver.medians import coordinate_median

Source = Rows
"""One entry of every client's update, by the client's index."""
Pool = Callable[[Tensor, Literal["sum", "max", "join"]], Tensor]
"""Merges this process's partial result with those of the processes that hold the other columns."""

SAMPLED_COLUMNS = 48
"""About how many evenly spaced columns are read to guess the centre, or to make a seed."""
_SORTED_ELEMENTS = 1 << 17
"""The size of a block whose columns are to be sorted."""
_SERIAL_ELEMENTS = 32_000
"""Torch works on a block this small without its threads, which would go on spinning beside the next pass."""
_MOST_SERIAL_ROWS = 64
"""With more rows, such blocks would be too narrow to read quickly."""
_FLOAT64_IS_FREE = 1 << 16
"""Up to this many numbers in all, float64 takes no longer than float32."""
_LARGEST_PLAIN_LOG2_UNIT = 60
"""A smaller power of two can be multiplied into the coefficients without leaving float32's range."""


class _Probe(NamedTuple):
    """A sum that `Passes.probe` has computed, and what it was computed from."""

    plan: Plan
    coefficients: Tensor
    vector: Tensor


class Passes:
    """The operations that read a round's updates and write its result.

    What they return is on the CPU. A plan's *row* is centred and scaled as the `Plan` says.

    With `pool`, each process holds some of the columns. Every process must then call the same methods in the same
    order, and a method must call the pool equally often on all of them, whatever columns they hold.

    Args:
        sources: The clients' updates, by the entry's key.
        extras: The entries of the extra rows, such as ORIGIN. An entry that is missing is zero.
        outputs: A contiguous tensor for each entry of the result.
        groups: The keys of the parameters, in groups that are measured apart. The other outputs are *statistics*,
            which take the coordinate-wise median.
        unbounded: The keys of the statistics that may hold inf.
        pool: Merges partial results across processes.
        doubt_about: Gives `Sample.doubts` for the entry with a key. By default there are none.
    """

    def __init__(
        self,
        sources: Mapping[Hashable, Source],
        extras: Mapping[int, Mapping[Hashable, Tensor]],
        outputs: Mapping[Hashable, Tensor],
        groups: Sequence[Sequence[Hashable]],
        unbounded: Collection[Hashable],
        pool: Pool | None = None,
        doubt_about: Callable[[Hashable], int] = lambda key: 0,
    ) -> None:
        self.groups = groups
        self._sources = sources
        self._extras = {**extras, RESULT: outputs}
        self._outputs = outputs
        self._unbounded = set(unbounded)
        self._pooled = pool is not None
        self._pool: Pool = pool or _pool_alone
        self._doubt_about = doubt_about
        self._cached_plan: Plan | None = None
        self._cached_parts: list[PlainPasses] = []
        self._row_views: dict[Hashable, Sequence[Tensor]] = {}
        # The state of `probe` and `extend`: each group's last probe, the basis, and the direction to add to it next.
        self._probes: dict[int, _Probe] = {}
        self._basis: np.ndarray = np.empty((0, 0))
        self._direction: np.ndarray = np.empty(0)

    def dimensions(self, group: int) -> float:
        """Return an upper bound on the dimension of the space that a group's updates span."""
        if self._pooled:
            return math.inf
        return self._width(group)

    def group_sizes(self) -> list[int]:
        """Return the number of parameters in each group, over all processes."""
        widths = [self._width(group) for group in range(len(self.groups))]
        return self._pool(torch.tensor(widths, device="cpu"), "sum").tolist()

    def prefers_float64(self, clients: int, group: int) -> bool:
        """Return whether float32 products of this many clients would lose digits, or would save no time."""
        outputs = [self._outputs[key] for key in self.groups[group]]
        loses_digits = any(out.dtype == torch.float64 for out in outputs)
        if not loses_digits:
            device_types = {out.device.type for out in outputs}
            loses_digits = not all(map(has_full_float32_matmul, device_types))
        return self._anywhere(loses_digits or clients * self._width(group) <= _FLOAT64_IS_FREE)

    def non_finite(self, rows: Sequence[int], group: int | None) -> list[int]:
        """Return those of `rows` that hold NaN or inf in a group or, if that is None, in their bounded statistics."""
        keys = self._statistics(floating=True, bounded=True) if group is None else self.groups[group]
        if not keys and not self._pooled:
            return []

        has_float64 = any(self._outputs[key].dtype == torch.float64 for key in keys)
        dtype = torch.float64 if has_float64 else torch.float32
        totals = torch.zeros(len(rows), dtype=torch.float64, device="cpu")
        is_small = group is None and len(rows) <= _MOST_SERIAL_ROWS
        elements = _SERIAL_ELEMENTS if is_small else BLOCK_ELEMENTS
        for block in self._columns(keys, rows).read(dtype, elements):
            totals += block.values.mul_(0).sum(1).cpu()  # Zero times NaN or inf is NaN, and times all else is 0.
        positions = self._pool(totals, "sum").isnan().nonzero()[:, 0].tolist()
        return [rows[position] for position in positions]

    def allow_shared_infinities(self, clients: Sequence[int]) -> bool:
        """Make unbounded statistics of the entries in which most clients hold inf in the same places.

        Such entries are buffers, such as an attention mask, unless the origin is finite there or no parameter would be
        left. Returns whether any entry was changed.
        """
        parameters = {key for group in self.groups for key in group}
        candidates = [*parameters, *self._statistics(floating=True, bounded=True)]
        masks = {key for key in candidates if _is_mask(self._sources[key], self._extras[ORIGIN].get(key), clients)}
        leaves_a_parameter = self._anywhere(bool(parameters - masks))
        if not leaves_a_parameter:
            masks = set()

        self.groups = [[key for key in group if key not in masks] for group in self.groups]
        self._unbounded |= masks
        self._cached_plan = None
        self._cached_parts = []
        return self._anywhere(bool(masks))

    def distances_from_middle(self, plan: Plan, weights: Tensor, sampled: bool) -> Tensor:
        """Return each client's L1 distance from the coordinate-wise median, over a few columns or over all."""
        columns = self._columns(self.groups[plan.group], plan.clients)
        if sampled:
            distances = distances_from_middle(columns.sample(SAMPLED_COLUMNS), weights)
        else:
            distances = weights * 0
            for block in columns.read(torch.float64, 2 * _SORTED_ELEMENTS, on_cpu=True):
                distances = distances + distances_from_middle(block.values, weights)
        return self._pool(distances, "sum")

    def sample(self, clients: Sequence[int], seed: int | None, count: int) -> Sample:
        """Read the clients' updates in about `count` random columns.

        If `seed` is None, one is made from the updates' own digits. So a run can be repeated, yet no client can know
        the seed in advance.
        """
        keys = self.groups[0]
        columns = self._columns(keys, clients)
        (total_width,) = self.group_sizes()
        if seed is None:
            checksum = torch.tensor([_checksum(columns)], device="cpu")
            seed = int(self._pool(checksum, "sum"))

        # This process samples in proportion to the columns that it holds, rounded up.
        local_count = -(-count * columns.width // max(total_width, 1))
        sizes = tuple(out.numel() for out in columns.outputs)
        picks = pick_columns(seed, local_count, sizes)

        has_float64 = self._anywhere(any(out.dtype == torch.float64 for out in columns.outputs))
        dtype = np.float64 if has_float64 else np.float32
        origins = [self._extras[ORIGIN].get(key) for key in keys]
        local_values = read_picks(picks, columns.sources, origins, len(clients), dtype)
        values = self._pool(torch.from_numpy(local_values), "join").numpy()
        doubts = self._pool(torch.from_numpy(self._doubts(picks, keys)), "join").numpy()
        return Sample(Choice(seed, count, total_width), values, doubts)

    def _doubts(self, picks: Sequence[Pick], keys: Sequence[Hashable]) -> np.ndarray:
        by_pick = np.array([self._doubt_about(keys[pick.entry]) for pick in picks], np.int8)
        return by_pick.repeat([len(pick.columns) for pick in picks])

    def peaks(self, plan: Plan, rows: Sequence[int]) -> Tensor:
        """Return the largest unscaled magnitude in each of some rows, with inf for a row that holds NaN.

        `rows` are ascending positions in `plan.rows`.
        """
        centre_and_rows = tuple(plan.rows[row] for row in (plan.centre, *rows))
        unscaled_plan = plan._replace(rows=centre_and_rows, centre=0, exponents=None)
        columns = self._columns(self.groups[plan.group], centre_and_rows)
        peaks = PlainPasses(columns, unscaled_plan).peaks()
        peaks.nan_to_num_(nan=torch.inf, posinf=torch.inf)
        return self._pool(peaks, "max")[1:]

    def products(self, plan: Plan) -> Tensor:
        """Return the Gram matrix of the plan's rows, or only its diagonal if the plan is streaming."""
        first, *others = [part.dots(None) if plan.streaming else part.gram() for part in self._parts(plan)]
        return self._pool(sum(others, first), "sum")

    def probe(self, plan: Plan, coefficients: Tensor, afresh: bool) -> float:
        """Compute the *probe*, Σ coefficient × row, and return its distance from the span of the basis.

        The basis holds the orthonormal directions that `extend` has added. `afresh` empties it first, so the result is
        then the probe's length. The probe itself is kept for `extend`, `combine` and `write_probe`.
        """
        probe = _concatenate([part.weighted_sum(coefficients) for part in self._parts(plan)])
        self._probes[plan.group] = _Probe(plan, coefficients, probe)

        # einsum keeps to this thread. The other threads of torch or BLAS would go on spinning beside the next pass.
        remainder = probe.numpy().copy()
        if afresh:
            self._basis = np.empty((0, len(probe)))
        else:
            # Gram-Schmidt is done twice, since what remains may be no larger than the first time's rounding error.
            for _ in range(2):
                local_overlaps = np.einsum("kd,d->k", self._basis, remainder)
                overlaps = self._pool(torch.from_numpy(local_overlaps), "sum")
                remainder -= np.einsum("kd,k->d", self._basis, overlaps.numpy())

        local_square = torch.tensor(np.einsum("d,d", remainder, remainder), device="cpu")
        length = math.sqrt(self._pool(local_square, "sum"))
        self._direction = np.divide(remainder, length or 1, out=remainder)
        return length

    def extend(self, plan: Plan, coordinates: Tensor) -> tuple[Tensor, Tensor | None]:
        """Add the last probe's new direction to the basis, given the rows' (rows, k) coordinates in the basis so far.

        Returns:
            The rows' (rows, k + 1) coordinates, and their squared distances from the span of the basis. The distances
            are None unless the plan is in float64.
        """
        self._basis = np.vstack([self._basis, self._direction])
        parts = self._split_among_parts(plan, torch.from_numpy(self._basis))
        along_direction = torch.stack([part.dots(basis[-1]) for part, basis in parts]).sum(0)
        coordinates = torch.column_stack([coordinates, self._pool(along_direction, "sum")])
        if plan.dtype != torch.float64:
            return coordinates, None

        squared_heights = torch.stack([part.squared_heights(basis, coordinates) for part, basis in parts]).sum(0)
        return coordinates, self._pool(squared_heights, "sum")

    def combine(self, plan: Plan, coefficients: Tensor, log2_unit: int) -> None:
        """Write centre + 2**log2_unit × Σ coefficient × row to the outputs.

        If that very sum was the last probe, it is used again, which saves a pass.
        """
        probe = self._probes.pop(plan.group, None)
        if probe and probe.plan == plan and probe.coefficients.equal(coefficients):
            for part, offset in self._split_among_parts(plan, probe.vector):
                part.write_offset(offset, log2_unit)
            return

        for part in self._parts(plan):
            if abs(log2_unit) < _LARGEST_PLAIN_LOG2_UNIT:
                part.combine(coefficients * 2.0**log2_unit)
            else:
                part.write_offset(part.weighted_sum(coefficients), log2_unit)

    def write_probe(self, plan: Plan, log2_unit: int) -> None:
        """Write 2**log2_unit × the last probe to the outputs, without adding the centre."""
        scaled_probe = times_power_of_two(self._probes.pop(plan.group).vector, log2_unit)
        for part, vector in self._split_among_parts(plan, scaled_probe):
            outputs = part.columns.outputs
            sizes = [out.numel() for out in outputs]
            for out, values in zip(outputs, vector.split(sizes), strict=True):
                # Another device may lack float64, so its values are converted before they move.
                out.view(-1).copy_(values if out.is_cpu else values.to(out.dtype))

    def write_statistics(self, clients: Sequence[int], weights: Tensor) -> None:
        """Write the clients' weighted coordinate-wise median to the outputs that are statistics."""
        for dtype in (torch.float64, torch.int64):
            keys = self._statistics(floating=dtype.is_floating_point)
            if not keys:
                continue
            columns = self._columns(keys, clients)
            for block in columns.read(dtype, _SORTED_ELEMENTS, on_cpu=True):
                columns.write(block, coordinate_median(block.values, weights))

    def _parts(self, plan: Plan) -> list[PlainPasses]:
        """Return the passes over the plan's columns: those that the kernels can read, and the rest."""
        last_plan = self._cached_plan
        if plan == last_plan:
            return self._cached_parts
        if last_plan and plan.rows == last_plan.rows and plan.group == last_plan.group:
            self._cached_parts = [part.under(plan) for part in self._cached_parts]
        else:
            columns = self._columns(self.groups[plan.group], plan.rows)
            self._cached_parts = split_by_backend(columns, plan)
        self._cached_plan = plan
        return self._cached_parts

    def _split_among_parts(self, plan: Plan, vectors: Tensor) -> list[tuple[PlainPasses, Tensor]]:
        """Pair each part with its own columns of `vectors`, whose columns are in the order of the parts."""
        parts = self._parts(plan)
        widths = [part.columns.width for part in parts]
        return list(zip(parts, vectors.split(widths, dim=-1), strict=True))

    def _columns(self, keys: Sequence[Hashable], rows: Sequence[int]) -> Columns:
        """Return the matrix of these entries and these rows, which are clients' indices or extra rows."""
        num_clients = len(self._sources[keys[0]]) if keys else 0
        starts_with_all_clients = tuple(rows[:num_clients]) == tuple(range(num_clients))
        sources = [self._select_rows(key, rows, starts_with_all_clients) for key in keys]
        outputs = [self._outputs[key] for key in keys]
        return Columns(sources, outputs, len(rows))

    def _select_rows(self, key: Hashable, rows: Sequence[int], starts_with_all_clients: bool) -> Rows:
        """Return these rows of an entry. If they start with all the clients in order, any others are extra rows."""
        source = self._sources[key]
        if starts_with_all_clients and len(rows) == len(source):
            return source
        if isinstance(source, LazyRows):
            return LazyRows([self._extras[row] if row < 0 else source.updates[row] for row in rows], key)
        if isinstance(source, Tensor) and starts_with_all_clients:
            return ExtendedStack(source, [self._extras[row].get(key) for row in rows[len(source) :]])
        if isinstance(source, Tensor):
            source = self._unstacked(key, source)
        return [self._extras[row].get(key) if row < 0 else source[row] for row in rows]

    def _unstacked(self, key: Hashable, stack: Tensor) -> Sequence[Tensor]:
        """Return a view of each row of an entry. Making thousands of them takes as long as a pass, so they are kept."""
        if key not in self._row_views:
            self._row_views[key] = stack.unbind()
        return self._row_views[key]

    def _width(self, group: int) -> int:
        return sum(self._outputs[key].numel() for key in self.groups[group])

    def _statistics(self, floating: bool, bounded: bool = False) -> list[Hashable]:
        """Return the keys of the floating-point statistics, or of the others. `bounded` leaves out the unbounded."""
        left_out = {key for group in self.groups for key in group}
        if bounded:
            left_out |= self._unbounded
        return [
            key for key, out in self._outputs.items() if key not in left_out and out.is_floating_point() == floating
        ]

    def _anywhere(self, condition: bool) -> bool:
        """Return whether the condition holds in any process."""
        if not self._pooled:
            return condition
        flag = torch.tensor([float(condition)], device="cpu")
        return bool(self._pool(flag, "max"))


def distances_from_middle(values: Tensor, weights: Tensor) -> Tensor:
    """Return each row's L1 distance from the weighted coordinate-wise median of a (rows, columns) tensor on the CPU.

    The distance is not Euclidean, because squares would overflow or vanish at scales that the updates may have.
    """
    with np.errstate(all="ignore"):
        differences = values.numpy() - coordinate_median(values, weights).numpy()
        return torch.from_numpy(np.abs(differences).sum(1))


def _is_mask(source: Source, origin: Tensor | None, clients: Sequence[int]) -> bool:
    """Return whether most clients hold inf in the same places of an entry, whose origin, if any, holds inf too."""
    if origin is not None and not origin.isinf().any():
        return False

    clients_by_pattern: Counter[int] = Counter()
    for client in clients:
        tensor = source[client]
        if tensor is None or tensor.sum().isfinite() or tensor.isnan().any():
            continue
        infinite = tensor.isinf()
        if infinite.any():  # The sum may merely have overflowed.
            clients_by_pattern[hash(infinite.cpu().numpy().tobytes())] += 1
    return 2 * max(clients_by_pattern.values(), default=0) > len(clients)


def _checksum(columns: Columns) -> int:
    """Return a checksum of a few columns, which depends neither on the order of the rows nor on powers of two."""
    mantissas, _ = np.frexp(columns.sample(SAMPLED_COLUMNS).numpy())
    return zlib.crc32(np.sort(mantissas, axis=None).tobytes())


def _concatenate(vectors: list[Tensor]) -> Tensor:
    """Join vectors, without copying a single one."""
    return vectors[0] if len(vectors) == 1 else torch.cat(vectors)


def _pool_alone(partial: Tensor, operation: str) -> Tensor:
    """The `Pool` of a process that holds all the columns."""
    return partial
