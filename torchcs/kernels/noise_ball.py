"""The projection on the noise ball, along the eigenvectors of A^H A."""

import numpy as np

from .runtime import kernel

Array = np.ndarray


@kernel(fastmath={"reassoc", "contract", "arcp", "nsz"})
def project(
    worker: int, workers: int, gaps: Array, stiffnesses: Array, weights: Array,
    goals: Array, multipliers: Array, steps: int, energies: Array,
) -> None:  # fmt: skip
    """`engine.noise_ball.onto_ball` for `(items, n)`: the gaps become the moves, in place."""
    one = goals.dtype.type(1)
    for item in range(worker, len(gaps), workers):
        gap, stiffness, energy = gaps[item], stiffnesses[item], energies[item]
        for j in range(len(gap)):
            energy[j] = (gap[j].real * gap[j].real + gap[j].imag * gap[j].imag) * weights[item, j]
        for _ in range(steps):
            multiplier, misfit, slope = multipliers[item], 0.0, 0.0
            for j in range(len(gap)):
                kept = one / (one + multiplier * stiffness[j])
                left = energy[j] * kept * kept
                misfit += left
                slope += left * stiffness[j] * kept
            if slope > 1e-200:
                change = misfit / slope * (np.sqrt(misfit) / goals[item] - 1)
                multipliers[item] = max(multiplier + change, 0)
        multiplier = multipliers[item]
        for j in range(len(gap)):
            pull = multiplier * stiffness[j]
            gap[j] *= pull / (one + pull)
