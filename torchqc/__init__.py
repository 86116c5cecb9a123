"""Excited-state energies, gradients and nonadiabatic couplings by autograd."""

from torchqc import ops, plot
from torchqc.engine.batch import BatchedStates
from torchqc.engine.reference import Manifold, Reference
from torchqc.engine.states import States
from torchqc.eri import Cholesky, DensityFit
from torchqc.errors import ConvergenceError, InputError, TorchQCError, TorchQCWarning, UnsupportedError
from torchqc.models.base import Model
from torchqc.models.double_hybrid import DoubleHybrid
from torchqc.models.ks import KS
from torchqc.models.pairs import HHTDA, PPTDA
from torchqc.models.response import TDA, TDDFT
from torchqc.molecule import Molecule
from torchqc.photochem.dynamics import dynamics
from torchqc.photochem.intersection import find_intersection
from torchqc.photochem.minimum import optimize
from torchqc.photochem.scan import scan
from torchqc.semilocal.features import Features
from torchqc.semilocal.named import TorchFunctional
from torchqc.training.dataset import TrainingSet
from torchqc.training.labelling import label
from torchqc.training.loss import coupling_loss

__version__ = "0.1.0"

__all__ = [
    "HHTDA",
    "KS",
    "PPTDA",
    "TDA",
    "TDDFT",
    "BatchedStates",
    "Cholesky",
    "ConvergenceError",
    "DensityFit",
    "DoubleHybrid",
    "Features",
    "InputError",
    "Manifold",
    "Model",
    "Molecule",
    "Reference",
    "States",
    "TorchFunctional",
    "TorchQCError",
    "TorchQCWarning",
    "TrainingSet",
    "UnsupportedError",
    "coupling_loss",
    "dynamics",
    "find_intersection",
    "label",
    "ops",
    "optimize",
    "plot",
    "scan",
]
