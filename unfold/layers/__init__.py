"""The parts that networks are made of. Their tensors are (batch, channels, n)."""

from unfold.layers._schedule import Schedule
from unfold.layers._selection import Support, keep_above, largest, magnitudes
from unfold.layers._shrinkage import shrink

__all__ = ["Schedule", "Support", "keep_above", "largest", "magnitudes", "shrink"]
