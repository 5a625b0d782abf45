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
from . import masks, phantoms
from .metrics import psnr, snr, ssim
from .simulation import simulate
from .solvers.base import ConvergenceWarning, Result, Solver
from .solvers.basis_pursuit import BasisPursuit
from .solvers.sara import SARA
from . import plot
from .io.arrays import load, save
from .io.models import load_model, pretrained, save_model
from .operators.sensing.block import Block
from .operators.sensing.learned import LearnedBlock, LearnedMask
from .priors.base import Denoiser
from .priors.learned import ConvPrior, LearnedShrinkage
from .priors.potentials import Laplace, Student, Tikhonov
from .priors.tabulated import AlphaStable, Potential
from .solvers.admm import ADMM
