"""A calculator for ASE, in its units."""

from typing import Any, ClassVar

from torchqc.arrays import to_host
from torchqc.errors import InputError
from torchqc.extras import require
from torchqc.models.base import Model
from torchqc.models.frames import geometries_of, model_for
from torchqc.photochem.walk import Walker
from torchqc.units import ANGSTROM_PER_BOHR, EV_PER_HARTREE

__all__ = ["Calculator"]

_ase = require("ase.calculators.calculator", "ase")


class Calculator(_ase.Calculator):  # type: ignore[name-defined, misc]
    """The `energy`, `forces` and `dipole` of one state of a model, and the `state_energies` of all.

    Each geometry starts from the one before. With `follow`, the state is recognised by overlap, and `state`
    says where it is now. `states` is the model's result at the latest geometry.
    """

    implemented_properties: ClassVar = ["energy", "free_energy", "forces", "dipole", "state_energies"]

    def __init__(self, model: Model, state: int = 0, *, follow: bool = False) -> None:
        super().__init__()
        self._model, self._walker = model, Walker(model, state, follow)
        self.states: Any = None

    @property
    def state(self) -> int:
        return self._walker.state

    @state.setter
    def state(self, state: int) -> None:
        self._walker = Walker(self._walker.model, state, self._walker.following)
        self.reset()

    def set(self, **options: Any) -> dict[str, Any]:
        if unknown := options.keys() - {"state"}:
            raise InputError(f"the calculator can set only state, not {unknown.pop()}: make a new one")
        if options:
            self.state = options["state"]
        return options

    def export_properties(self) -> Any:
        """ASE's table of properties has no place for the states' energies."""
        known = {name: value for name, value in self.results.items() if name != "state_energies"}
        return require("ase.outputs", "ase").Properties(known)

    def calculate(
        self, atoms: Any = None, properties: Any = ("energy",), system_changes: Any = _ase.all_changes
    ) -> None:
        super().calculate(atoms, properties, system_changes)
        if system_changes or not self.results:
            self.results: dict[str, Any] = {}
            self.states, (geometry,) = None, geometries_of(self._model, [self.atoms], None)
            if geometry.symbols != self._walker.model.mol.symbols:
                self._walker = Walker(model_for(self._model, geometry), self.state, self._walker.following)
            self.states = self._walker.visit(geometry.positions)
            energies = EV_PER_HARTREE * to_host(self.states.energies)
            self.results = dict.fromkeys(("energy", "free_energy"), float(energies[self.state]))
            self.results["state_energies"] = energies
        if "forces" in properties:
            self.results["forces"] = (
                -EV_PER_HARTREE / ANGSTROM_PER_BOHR * to_host(self.states.gradients([self.state])[0])
            )
        if "dipole" in properties:
            self.results["dipole"] = ANGSTROM_PER_BOHR * to_host(self.states.dipoles()[self.state])
