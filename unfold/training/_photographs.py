"""Random crops of the photographs that come with scikit-image."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from unfold._checks import require

# How often each is drawn. Camera and Hubble's deep field are test images, and coffee is held out.
_TRAINING = {
    "astronaut": 4.0,
    "brick": 2.0,
    "chelsea": 1.5,
    "coins": 1.0,
    "grass": 0.5,
    "gravel": 0.7,
    "immunohistochemistry": 0.5,
    "page": 0.4,
    "rocket": 1.5,
    "stereo_motorcycle": 5.0,
    "text": 0.5,
}


def _photograph(name: str) -> Tensor:
    """(channels, height, width), from 0 to 1."""
    pixels = getattr(require("skimage.data", "imaging"), name)()
    pixels = pixels[0] if isinstance(pixels, tuple) else pixels
    return torch.tensor(np.atleast_3d(pixels) / 255, dtype=torch.float32).permute(2, 0, 1)


def _resized(image: Tensor, side: int) -> Tensor:
    return F.interpolate(image[None, None], (side, side), mode="bicubic", antialias=True)[0, 0]


def held_out() -> Tensor:
    """Two grey images, (2, 256, 256), from a photograph that training never sees."""
    coffee = _photograph("coffee").mean(0)
    return torch.stack([_resized(half, 256) for half in (coffee[:, :400], coffee[:, -400:].T)])


class Photographs:
    """Grey crops from 0 to 1, varied in colour mix, angle, scale and tone."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.rng = rng
        self.images = [_photograph(name) for name in _TRAINING]
        self.chances = np.array(list(_TRAINING.values())) / sum(_TRAINING.values())

    def crop(self, side: int, zoom: float) -> Tensor:
        """A square of `side` pixels. A zoom above 1 enlarges the photograph, and so smooths it."""
        rng = self.rng
        image = self.images[rng.choice(len(self.images), p=self.chances)]
        # Turning blurs, unless the crop is then reduced.
        angle = rng.uniform(0, math.pi / 2) if zoom < 0.8 and rng.random() < 0.6 else 0.0
        reach = math.cos(angle) + math.sin(angle)
        outer = min(math.ceil(side / zoom * reach), *image.shape[1:])
        top, left = (rng.integers(length - outer + 1) for length in image.shape[1:])
        mix = torch.tensor(rng.dirichlet(np.ones(len(image))), dtype=torch.float32)
        square = torch.tensordot(mix, image[:, top : top + outer, left : left + outer], 1)
        if angle:
            square = _turned(square, angle, reach)
        square = _resized(square, side).clamp(0, 1).rot90(int(rng.integers(4)))
        return (square.T if rng.random() < 0.5 else square) ** math.exp(rng.uniform(-0.4, 0.4))

    def spotted(self, crop: Tensor) -> Tensor:
        """The crop, dimmed, under bright spots: photon counts are often of stars or of beads."""
        rng, side = self.rng, len(crop)
        count = round(math.exp(rng.uniform(1, 5.5)))
        centres = rng.uniform(0, side, (2, count, 1))
        widths = 0.45 * (1 + rng.pareto(2, (count, 1))) * rng.uniform(0.8, 1.4, (2, count, 1))
        rows, columns = np.exp(-0.5 * ((np.arange(side) - centres) / widths) ** 2)
        brightness = rng.uniform(0.02, 0.2) * (1 + rng.pareto(1.2, (count, 1))).clip(max=30)
        spots = torch.tensor((brightness * rows).T @ columns, dtype=crop.dtype)
        background = crop.lerp(crop.mean(), rng.random() ** 0.25) * math.exp(rng.uniform(-4, -0.7))
        return (background + spots).tanh()


def _turned(square: Tensor, angle: float, reach: float) -> Tensor:
    """The largest square at this angle inside the given one."""
    cos, sin, side = math.cos(angle) / reach, math.sin(angle) / reach, int(len(square) / reach)
    turn = torch.tensor([[[cos, -sin, 0], [sin, cos, 0]]])
    grid = F.affine_grid(turn, [1, 1, side, side], align_corners=False)
    return F.grid_sample(square[None, None], grid, "bicubic", "border", align_corners=False)[0, 0]
