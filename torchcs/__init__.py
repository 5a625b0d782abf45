"""Compressed-sensing image reconstruction in PyTorch."""
from .operators.algebra import stack
from .operators.analysis.curvelet import Curvelet
from .operators.analysis.differences import Gradient, Laplacian
from .operators.analysis.identity import Identity
from .operators.analysis.wavelets import Wavelet, WaveletDictionary
from .operators.base import LinearOperator
from .operators.probes import dottest
from .operators.sensing.fourier import Fourier, SpreadSpectrum
from .operators.sensing.inpainting import Inpainting
from .operators.sensing.matrix import Gaussian, Matrix
from .operators.spectrum import Spectrum
