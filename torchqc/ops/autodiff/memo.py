"""What a linear map gave in a forward pass, so that its backward pass need not build the same again.

The maps in question are their own transposes. In an eigenvalue's derivative z·dM z, the cotangent of M z is z
again, and in a coupling it is another of the roots. So the backward pass asks for what is already known.
"""

from collections.abc import Callable

import numpy as np

from torchqc._util.arrays import Data, copied, to_host
from torchqc.backends.arrays import Arrays

_ROUNDING = 1e-13  # a part this much smaller than the whole is noise


class Memo:
    """Belongs to one call of a node, which it answers from the `source` memo if it can.

    If the call is `recorded` for a backward pass, the memo keeps its inputs and outputs.
    """

    def __init__(self, recorded: bool, source: "Memo | None" = None) -> None:
        self.source = source
        self._recorded = recorded
        self._kept: tuple[Data, Data] | None = None

    def apply(self, backend: Arrays, build: Callable[[Data], Data], inputs: Data) -> Data:
        """`build(inputs)` for a stack (m, …). The map must be linear, and keep the stack's shape."""
        outputs = None if self.source is None else self.source._combination(backend, inputs)
        if outputs is None:
            outputs = build(inputs)
        if self._recorded and len(inputs):
            self._kept = inputs, copied(outputs)  # the caller may change the outputs in place
        return outputs

    def _combination(self, backend: Arrays, inputs: Data) -> Data | None:
        """The outputs, if each of the inputs is a combination of those that were kept."""
        if self._kept is None or not len(inputs):
            return None
        known, outputs = (stack.reshape(len(stack), -1) for stack in self._kept)
        wanted = inputs.reshape(len(inputs), -1)
        products = to_host(backend.xp.vstack([known @ known.T, wanted @ known.T]))
        if not np.isfinite(products).all():
            return None
        # Nearly dependent inputs would get large weights, which magnify the outputs' rounding.
        inverse = np.linalg.pinv(products[: len(known)], rtol=1e-4, hermitian=True)
        weights = backend.adopt(products[len(known) :] @ inverse)
        # The largest entries serve as norms, since squares could underflow.
        missed, whole = to_host(backend.xp.amax(abs(backend.xp.stack([wanted - weights @ known, wanted])), 2))
        return (weights @ outputs).reshape(inputs.shape) if (missed <= _ROUNDING * whole).all() else None
