"""Training with Lightning. This is the only part of torchcs that imports it."""

from .data import Images, Pairs
from .module import Reconstruction
from .scans import Scans
from .sensing import RandomBlock, RandomCoils, RandomFourier, RandomSpreadSpectrum

__all__ = [
    "Images",
    "Pairs",
    "RandomBlock",
    "RandomCoils",
    "RandomFourier",
    "RandomSpreadSpectrum",
    "Reconstruction",
    "Scans",
]
