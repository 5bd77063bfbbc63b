"""How a method is best trained."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Recipe:
    """The defaults of `unfold.fit` for one method.

    Attributes:
        missed_energy: Train on the energy that the soft mask misses, in place of the error.
        power: Of the mean over signals. At 0 all count alike; towards 1 the worst count most.
        inner_weight: Of the mean loss over the layers, beside the last layer's.
        floor: A relative squared error that is small enough.
    """

    steps: int = 300
    batch_size: int = 32
    learning_rate: float = 0.04
    validation: int = 1000
    missed_energy: bool = False
    power: float = 0.0
    inner_weight: float = 1.0
    floor: float = 1e-8
