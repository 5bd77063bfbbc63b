"""What the papers prove about a matrix, for the theorems that survive a numerical check."""

from unfold.theory._constants import IsometryConstant, coherence, restricted_isometry
from unfold.theory._guarantee import Guarantee, guarantee
from unfold.theory._psi import psi

__all__ = ["Guarantee", "IsometryConstant", "coherence", "guarantee", "psi", "restricted_isometry"]
