"""Rules that look along the updates' principal directions."""

from dataclasses import dataclass

import torch
from torch import Tensor

from robustagg.defences.filtering import spectral_shares
from robustagg.experiments.rules.base import Combination, Rule


@dataclass
class CAF(Rule):
    """Covariance-bound agnostic filter: down-weight along the top principal direction until n − 2f weight is left."""

    def _combine(self, updates: Tensor, f: int) -> Combination:
        rows = updates.double()
        # The triangle of a QR factorisation holds the same points in n coordinates.
        shares = spectral_shares(torch.linalg.qr(rows.T, mode="r").R.T, f)
        return Combination((shares @ rows).to(updates.dtype), shares)
