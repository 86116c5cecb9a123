"""A polarisable continuum, ½ v·Q v, where v is the molecule's potential on the surface of its cavity.

The response matrix Q maps that potential to the charges that it induces on the surface.
"""

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from torchqc._util import parallel
from torchqc._util.checks import check_choice, check_number
from torchqc._util.names import comparison_key
from torchqc.backends.choice import backend_for
from torchqc.errors import InputError, TorchQCWarning, UnsupportedError
from torchqc.ops.autodiff.geometry import Differentiable
from torchqc.ops.autodiff.node import on_values
from torchqc.ops.continuum import cavity, reaction_field
from torchqc.ops.continuum.nodes import OPTICAL, STATIC
from torchqc.ops.continuum.reaction_field import ReactionField
from torchqc.system.gaussians.distributions import pair_products
from torchqc.system.molecule import Molecule, basis_of
from torchqc.system.pyscf_adapter.solvents import lacks_radius, named_solvent
from torchqc.terms.base import Term

MODELS = "iefpcm", "cpcm"
_LARGEST_OPTICAL = 1.1  # times epsilon; the measured values of some nonpolar solvents are a little over it


class PCM:
    """A continuum around the molecule, by the solvent's `name` or by its dielectric constants.

    The reference is solved at `epsilon`. An excitation is too fast for the solvent's nuclei, so it feels only
    the `optical` constant, the square of the refractive index. `equilibrium` sets that to `epsilon`. A
    constant that is given replaces the named solvent's. `model` is "iefpcm" or "cpcm".
    """

    # Not a dataclass, whose `replace` would keep one solvent's constants under another's name.
    name: str | None
    epsilon: float
    optical: float | None
    model: str

    def __init__(
        self, name: str | None = None, *, epsilon: float | None = None, optical: float | None = None,
        model: str = MODELS[0], equilibrium: bool = False,
    ) -> None:  # fmt: skip
        if not isinstance(name, str | None):
            raise InputError(
                f"a solvent's name must be text, not {name!r}: write PCM(epsilon=…) for a number"
            )
        if not isinstance(equilibrium, bool):
            raise InputError(f"equilibrium must be True or False, not {equilibrium!r}")
        if any(isinstance(constant, Tensor) for constant in (epsilon, optical)):
            raise UnsupportedError(
                "derivatives by epsilon and optical are not implemented: give them as floats"
            )
        if equilibrium and optical is not None:
            raise InputError("equilibrium sets optical to epsilon, so give only one of the two")
        if name is not None:
            name, tabulated_epsilon, tabulated_optical = named_solvent(name)
            epsilon = tabulated_epsilon if epsilon is None else epsilon
            optical = tabulated_optical if optical is None else optical
        if epsilon is None:
            raise InputError("PCM needs the name of a solvent, or epsilon")
        epsilon = check_number("epsilon", epsilon, 1)
        if equilibrium:
            optical = epsilon
        elif optical is not None:
            optical = check_number("optical", optical, 1)
        if optical is not None and optical > _LARGEST_OPTICAL * epsilon:  # a little over is allowed
            raise InputError(f"optical is {optical:g}, but it cannot exceed epsilon, which is {epsilon:g}")
        model = check_choice(
            "the solvent's model", comparison_key(model).lower() if isinstance(model, str) else model, MODELS
        )
        vars(self).update(name=name, epsilon=epsilon, optical=optical, model=model)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("a PCM cannot be changed: make a new one")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PCM) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash(tuple(vars(self).values()))

    def __repr__(self) -> str:
        return f"PCM({', '.join(f'{name}={value!r}' for name, value in vars(self).items())})"


class Continuum(Term):
    """The term of a `PCM`. Its nodes take a density with one more row and column, for the nuclei."""

    field: Differentiable[ReactionField]

    def __init__(self, solvent: PCM) -> None:
        super().__init__()
        self.solvent = solvent

    def check_supported(self, extra_electrons: int, singlet_excitations: int) -> None:
        if extra_electrons:
            raise UnsupportedError(
                "hh-TDA and pp-TDA cannot be solvated, since their reference has another charge than the "
                "molecule: use CASCI, MRSF or TDA"
            )
        if self.solvent.optical is None and singlet_excitations:
            raise InputError(
                "these excitations need the solvent's optical constant, the square of its refractive "
                "index: give optical or equilibrium=True (--optical or --equilibrium)"
            )

    def memory_needed(self, mol: Molecule, positions: Tensor) -> float:
        """The integrals on the surface, the cavity's square matrices, and the tiles for derivatives.

        The whole numbers count the arrays of each size that are alive at once.
        """
        basis = basis_of(mol, positions)
        points = len(cavity.exposed_points(basis.symbols, basis.positions))
        products, pairs = pair_products(basis, reaction_field.SCREENING)
        tasks = max(parallel.threads(), backend_for(positions.device).coarseness)
        tiles = tasks * (12 * reaction_field.TILE * len(pairs) + 20 * cavity.ROWS * points)
        squares = 2 if self.solvent.model == "cpcm" else 5
        return points * (len(pairs) + squares * points) + tiles + 6 * products.coefficient_count

    def prepare(self, mol: Molecule, positions: Tensor) -> None:
        solvent = self.solvent
        if unknown := sorted(set(filter(lacks_radius, mol.symbols))):
            message = f"Bondi's table has no radius for {', '.join(unknown)}, so the cavity takes 2 Å"
            warnings.warn(message, TorchQCWarning, stacklevel=2)
        dielectrics = [constant for constant in (solvent.epsilon, solvent.optical) if constant is not None]

        def build(plain: Tensor) -> ReactionField:
            backend = backend_for(plain.device)
            basis = basis_of(mol, plain)
            return ReactionField.around(backend, basis, dielectrics, solvent.model == "cpcm")

        self.field = Differentiable(on_values(build, positions), positions)

    def energy_and_potential(self, density: Tensor) -> tuple[Tensor, Tensor]:
        charges = _with_nuclei(density, 1.0)
        reaction = STATIC(charges, self.field)
        return (charges * reaction).sum() / 2, reaction[:-1, :-1]

    def potential_response(self, density: Tensor, changes: Tensor) -> Tensor:
        return STATIC(_with_nuclei(changes, 0.0), self.field)[..., :-1, :-1]

    def excitation_kernel(self, density: Tensor, changes: Tensor, spin: str) -> Tensor:
        if spin != "singlet":
            return torch.zeros_like(changes)
        return OPTICAL(_with_nuclei(changes, 0.0), self.field)[..., :-1, :-1]

    def differentiable_inputs(self, density: Tensor) -> Sequence[Tensor | None]:
        charges = _with_nuclei(density, 1.0)
        return self.field.slots(STATIC.form, charges, charges)  # the two sides of v·Q v

    def pull_back(self, density: Tensor, energy_bar: Tensor, potential_bar: Tensor) -> Sequence[Tensor]:
        charges = _with_nuclei(density, 1.0)
        return charges, _with_nuclei(potential_bar, 0.0) + energy_bar * charges / 2


def _with_nuclei(density: Tensor, nuclear_weight: float) -> Tensor:
    """Matrices (…, N + 1, N + 1) whose last entry weighs the nuclei: 1 for a density, and 0 for a change."""
    padded = torch.nn.functional.pad(density, (0, 1, 0, 1))
    if not nuclear_weight:
        return padded
    corner = torch.zeros(padded.shape[-2:], dtype=density.dtype, device=density.device)
    corner[-1, -1] = nuclear_weight
    return padded + corner
