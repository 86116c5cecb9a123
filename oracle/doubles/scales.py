"""The scales of the opposite-spin ("os") and same-spin ("ss") doubles in each second-order part."""

from oracle.arrays import Array
from oracle.doubles.spin_orbitals import spin_blocks
from oracle.job import Job

SECOND_ORDER_FRACTION = {"hf": 1.0, "b2plyp": 0.27}


def spin_scales(job: Job, part: str) -> dict[str, float]:
    """The scales of a `part`: "mp2" for the ground state, "u" for u u / (D - Ω), or "t" for R v."""
    c = SECOND_ORDER_FRACTION.get(job.xc.lower())
    c_os, c_ss = (c if scale is None else scale for scale in (job.c_os, job.c_ss))
    if c_os is None or c_ss is None:
        raise ValueError(
            f"a double hybrid needs c_os and c_ss, or an xc in {list(SECOND_ORDER_FRACTION)}, not {job.xc!r}"
        )
    own = {"mp2": None, "u": job.u_scales, "t": job.t_scales}[part]
    return dict(zip(("os", "ss"), (c_os, c_ss) if own is None else own, strict=True))


def spin_weights(scales: dict[str, float], nocc: int) -> Array:
    """The scale of each double, (2 nocc, 2 nocc, 1, 1), by the spins of its holes."""
    blocks = spin_blocks(nocc)
    return scales["os"] * blocks["os"] + scales["ss"] * blocks["ss"]
