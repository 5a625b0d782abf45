"""Compressed-sensing image reconstruction in PyTorch.

Examples:
    >>> x = cs.phantoms.photograph("camera", 64)
    >>> A = cs.SpreadSpectrum(x.shape, ratio=0.3, seed=0)
    >>> y, sigma = cs.simulate(A, x, isnr=30, seed=0)
    >>> cs.SARA(domain="nonnegative")(y, A, sigma).shape
    torch.Size([64, 64])
"""

from . import calibration, cosparsity, instruments, interop, masks, phantoms, plot
from .batches.files import reconstruct_files
from .batches.streaming import stream
from .engine.result import ConvergenceWarning, Result
from .engine.solver import Solver
from .instruments.reconstruction import reconstruct
from .io.arrays import load, save
from .io.measurements import load_measurements, save_measurements
from .io.models import load_model, pretrained, save_model
from .metrics import psnr, snr, ssim
from .operators.analysis.cosines import LocalCosine
from .operators.analysis.curvelet import Curvelet
from .operators.analysis.differences import Gradient, Laplacian
from .operators.analysis.identity import Identity
from .operators.analysis.undecimated import UndecimatedWavelet
from .operators.analysis.wavelets import Wavelet, WaveletDictionary
from .operators.base import LinearOperator
from .operators.joint import Joint
from .operators.probes import dottest
from .operators.sensing.block import Block
from .operators.sensing.blur import Blur
from .operators.sensing.cassi import CASSI
from .operators.sensing.fourier import Fourier, SpreadSpectrum
from .operators.sensing.inpainting import Inpainting
from .operators.sensing.learned import LearnedBlock, LearnedMask
from .operators.sensing.matrix import Gaussian, Matrix
from .operators.sensing.nufft import NUFFT
from .operators.sensing.radon import Radon
from .operators.sensing.scrambled import Scrambled
from .operators.sensing.sense import SENSE
from .operators.spectrum import Spectrum
from .operators.stack import stack
from .priors.balls import L1Ball, L2Ball, LinfBall, TVBall
from .priors.denoiser import Denoiser
from .priors.learned import ConvPrior, LearnedShrinkage
from .priors.low_rank import LowRank
from .priors.nonlocal_model import Nonlocal
from .priors.potentials import Laplace, Student, Tikhonov
from .priors.sparsity import Clustered, Groups, Sparse
from .priors.tabulated import AlphaStable, Potential
from .simulation import simulate
from .solvers.admm import ADMM
from .solvers.basis_pursuit import BasisPursuit
from .solvers.fista import FISTA
from .solvers.gap import GAP
from .solvers.iht import IHT
from .solvers.lasso import Lasso
from .solvers.normed_pursuit import NormedPursuit
from .solvers.rcos import RCoS
from .solvers.sara import SARA

__version__ = "0.1.0"

__all__ = [
    "ADMM",
    "CASSI",
    "FISTA",
    "GAP",
    "IHT",
    "NUFFT",
    "SARA",
    "SENSE",
    "AlphaStable",
    "BasisPursuit",
    "Block",
    "Blur",
    "Clustered",
    "ConvPrior",
    "ConvergenceWarning",
    "Curvelet",
    "Denoiser",
    "Fourier",
    "Gaussian",
    "Gradient",
    "Groups",
    "Identity",
    "Inpainting",
    "Joint",
    "L1Ball",
    "L2Ball",
    "Laplace",
    "Laplacian",
    "Lasso",
    "LearnedBlock",
    "LearnedMask",
    "LearnedShrinkage",
    "LinearOperator",
    "LinfBall",
    "LocalCosine",
    "LowRank",
    "Matrix",
    "Nonlocal",
    "NormedPursuit",
    "Potential",
    "RCoS",
    "Radon",
    "Result",
    "Scrambled",
    "Solver",
    "Sparse",
    "Spectrum",
    "SpreadSpectrum",
    "Student",
    "TVBall",
    "Tikhonov",
    "UndecimatedWavelet",
    "Wavelet",
    "WaveletDictionary",
    "calibration",
    "cosparsity",
    "dottest",
    "instruments",
    "interop",
    "load",
    "load_measurements",
    "load_model",
    "masks",
    "phantoms",
    "plot",
    "pretrained",
    "psnr",
    "reconstruct",
    "reconstruct_files",
    "save",
    "save_measurements",
    "save_model",
    "simulate",
    "snr",
    "ssim",
    "stack",
    "stream",
]
