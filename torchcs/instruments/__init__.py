"""Instruments: how their users' data become a problem, and its solution becomes their image."""

from ..io.recording import Recording
from .axes import Axes
from .base import Instrument, Scan
from .mri import MRI
from .plain import Blur, Inpainting, Random
from .radio import Radio
from .single_pixel import SinglePixel
from .spectral import Spectral
from .tomography import Tomography
from .video import Video

__all__ = [
    "MRI",
    "Axes",
    "Blur",
    "Inpainting",
    "Instrument",
    "Radio",
    "Random",
    "Recording",
    "Scan",
    "SinglePixel",
    "Spectral",
    "Tomography",
    "Video",
]
