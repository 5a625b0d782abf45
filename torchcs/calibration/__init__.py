"""What a reconstruction needs besides the data: coil maps, fewer coils, the noise level."""

from .coils import compress_coils, sampling_mask
from .maps import espirit, espirit_off_grid
from .noise import estimate_noise
from .spokes import align_spokes
from .whitening import whiten

__all__ = [
    "align_spokes",
    "compress_coils",
    "espirit",
    "espirit_off_grid",
    "estimate_noise",
    "sampling_mask",
    "whiten",
]
