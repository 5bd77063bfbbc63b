"""The parts that networks are made of. Their tensors are (batch, channels, n)."""

from unfold.layers._schedule import Schedule
from unfold.layers._selection import Support, keep_above, largest, magnitudes
from unfold.layers._shrinkage import shrink
from unfold.layers._state import State

__all__ = ["Schedule", "State", "Support", "keep_above", "largest", "magnitudes", "shrink"]
