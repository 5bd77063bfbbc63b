"""Whole-image recovery by thresholding in a learned frame, with shipped weights."""

from unfold.imaging._poisson import denoise_poisson
from unfold.imaging._sensing import BlockSensing

__all__ = ["BlockSensing", "denoise_poisson"]
