"""What a run tells its user: the summary files in its folder, and the warnings at its end."""

import warnings
from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path

from torchqc._util.files import write_csv
from torchqc.errors import TorchQCError, TorchQCWarning
from torchqc.units import EV_PER_HARTREE
from torchqc.workflows.dynamics import storage, trajectory
from torchqc.workflows.dynamics.ensemble import Ensemble, build_ensemble
from torchqc.workflows.dynamics.hopping import SurfaceHopping
from torchqc.workflows.dynamics.trajectory import Checkpoint, Job
from torchqc.workflows.parallel.executors import TaskWarnings
from torchqc.workflows.settings import StoredSettings

_NEAR_GROUND_EV = 0.1
_STEP_WARNING_NOTE = "This happened at one step or more"


def write_summary(
    job: Job, folder: Path, settings: StoredSettings, checkpoints: Sequence[Checkpoint]
) -> Ensemble:
    """Write the folder's files of uncertain geometries and of populations, and return the ensemble so far."""
    storage.write_uncertain(folder, job, checkpoints)
    ensemble = build_ensemble(folder, settings, [checkpoint.record for checkpoint in checkpoints])
    _write_populations(ensemble, folder / "populations.csv")
    return ensemble


def _write_populations(ensemble: Ensemble, path: Path) -> None:
    """Write a CSV file of the populations, with a row for each time that any trajectory has reached."""
    times_fs = ensemble.times_fs.tolist()
    counts = (ensemble.active >= 0).sum(0).tolist()
    rows = [
        [f"{time_fs:g}", str(count), *(f"{population:.4f}" for population in populations)]
        for time_fs, count, populations in zip(times_fs, counts, ensemble.populations.tolist(), strict=True)
        if count
    ]
    write_csv(path, ["time_fs", "trajectories", *ensemble.labels], rows)


def report_problems(
    ensemble: Ensemble,
    hopping: SurfaceHopping,
    checkpoints: Sequence[Checkpoint],
    step_warnings: TaskWarnings,
    folder: Path,
) -> None:
    """Warn the caller of `dynamics` of what went wrong in the run, or raise if no trajectory could start."""
    uncertain = {checkpoint.index for checkpoint in checkpoints if checkpoint.record.uncertain is not None}
    if not (ensemble.active >= 0).any() and not uncertain:
        raise TorchQCError(f"no trajectory could start: {ensemble.failures[0]}")
    messages = [f"{message}. {_STEP_WARNING_NOTE}" for message in step_warnings.summary("trajectory")]
    messages.extend(_ensemble_warnings(ensemble, hopping, uncertain, folder))
    for message in messages:
        warnings.warn(message, TorchQCWarning, stacklevel=3)


def _ensemble_warnings(
    ensemble: Ensemble, hopping: SurfaceHopping, uncertain: set[int], folder: Path
) -> Iterator[str]:
    """Messages about trajectories that are doubtful, near a false cone with the ground state, or stopped.

    `uncertain` has the numbers of those that a committee stopped.
    """
    reasons = ensemble.health.doubts
    traits = hopping.model._traits()
    doubtful_but_running = [index for index in reasons if index not in ensemble.failures]
    if doubtful_but_running:
        example = doubtful_but_running[0]
        message = (
            f"{len(reasons)} of {len(ensemble.active)} trajectories are doubtful, as their health shows. In "
            f"trajectory {example}, {', and '.join(reasons[example])}"
        )
        if any("energy" in reason for reason in chain(*reasons.values())):
            message += (
                ". Where the energy is not kept and a shorter step does not cure that, "
                f"use {traits.suggested_method}"
            )
        elif any("reference" in reason for reason in chain(*reasons.values())):
            message += f". Use {traits.suggested_method}, or analyse them only until their faults"
        yield message
    if traits.ground_state in traits.without_cone and hopping.forced_gap is None:
        active_energies = ensemble.energies.gather(2, ensemble.active.clamp_min(0)[..., None])[..., 0]
        gaps_ev = EV_PER_HARTREE * (active_energies - ensemble.energies[..., 0])
        near_ground = (
            (gaps_ev < _NEAR_GROUND_EV) & (ensemble.active > 0) & (ensemble.active < ensemble._first_triplet)
        )
        count = int(near_ground.any(1).sum())
        if count:
            methods = "CASCI or MRSF" if hopping.model.mol.multiplicity == 1 else "CASCI"
            yield (
                f"{count} of {len(near_ground)} trajectories come within {_NEAR_GROUND_EV} eV of "
                f"{traits.labels[0]}, where this method has no true intersection, so what follows means "
                f"nothing: use forced_hop_ev (--forced-hop-ev), or {methods}"
            )
    if uncertain:
        yield (
            f"{len(uncertain)} of {len(ensemble.active)} trajectories stopped where the committee disagrees: "
            f"label {folder / trajectory.UNCERTAIN}, and train again"
        )
    for index in sorted(ensemble.failures.keys() - uncertain):
        yield f"trajectory {index} stopped {ensemble.failures[index]}"
