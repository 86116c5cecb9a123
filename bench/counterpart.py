"""The kernels' counterparts in torch, on the CPU, beside the code that the CPU uses for the same step."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch

from bench import geometries
from bench.jobs import molecule
from bench.measure import Figures, seconds
from torchqc.device.counterparts import TORCH_STEPS
from torchqc.device.one_electron import DeviceOneElectron
from torchqc.device.repulsion import DeviceRepulsion
from torchqc.primitives import parallel
from torchqc.primitives.fit import Fit
from torchqc.primitives.host import HOST
from torchqc.primitives.libcint_integrals import LibcintIntegrals


def times() -> Figures:
    """For each step on pyridine and one core, the seconds of the CPU's own code and of the counterpart."""
    basis, cpu = molecule(geometries.pyridine())._basis, torch.device("cpu")
    fit, random = Fit.by_cholesky(HOST, basis, 0.0, 1e-6), np.random.default_rng(0)
    weights, cotangent = (
        random.normal(size=(6, basis.size, basis.size)),
        random.normal(size=(6, fit.rank, len(fit.pairs))),
    )
    sites = basis, basis.positions, basis.charges

    def steps(one: Any, two: Any, adopt: Callable[[Any], Any]) -> dict[str, Callable[[], object]]:
        return {
            "kinetic energy": partial(one.moments, "kinetic", basis, basis),
            "attraction": partial(one.attraction, *sites),
            "gradient of the attraction": partial(one.attraction_gradient, *sites, adopt(weights)),
            "integrals of the factor": partial(two.rows, fit.chosen, np.arange(len(fit.pairs))),
            "their derivatives, contracted": partial(
                two.contract_derivatives, fit.chosen, lambda rows: adopt(cotangent[:, rows]), 6, 128
            ),
        }

    own = steps(LibcintIntegrals(), fit.integrals, np.asarray)
    repulsion = DeviceRepulsion(TORCH_STEPS, cpu, fit.products, fit.products, 0.0)
    other = steps(DeviceOneElectron(TORCH_STEPS, cpu), repulsion, torch.as_tensor)
    torch.set_num_threads(1)
    with parallel.serial_libraries(1):
        return {name: (seconds(own[name], 2), seconds(other[name], 2)) for name in own}
