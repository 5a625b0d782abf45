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
from . import cosparsity
from .solvers.gap import GAP
from .operators.analysis.undecimated import UndecimatedWavelet
from .operators.sensing.cassi import CASSI
from .operators.sensing.scrambled import Scrambled
from .priors.balls import L1Ball, L2Ball, LinfBall, TVBall
from .priors.nonlocal_model import Nonlocal
from .priors.sparsity import Clustered, Groups, Sparse
from .solvers.iht import IHT
from .solvers.lasso import Lasso
from .solvers.normed_pursuit import NormedPursuit
from .solvers.rcos import RCoS
