"""Labelling many geometries: what is left to do, where it runs, and the files at the end."""

import json
import os
import warnings
from collections.abc import Iterable, Mapping
from contextlib import closing
from copy import deepcopy
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from torchqc import executors
from torchqc.arrays import to_host
from torchqc.engine.memory import MEGABYTE, default_megabytes
from torchqc.engine.states import ETFS
from torchqc.errors import InputError, TorchQCError, TorchQCWarning
from torchqc.extras import require
from torchqc.files import replacing, write_text
from torchqc.models.base import Model
from torchqc.molecule import units_per_bohr
from torchqc.options import check_choice, check_integer
from torchqc.training import formats
from torchqc.training.frame import Geometry, Job, Outcome, compute
from torchqc.training.journal import Journal, opened
from torchqc.training.settings import describe
from torchqc.training.signs import joined
from torchqc.units import ANGSTROM_PER_BOHR
from torchqc.xyz import element_symbol, read_frames

_INTERPRETER = 600  # MB that a worker takes before its first frame
_FAILURES = ".failures.json"


class Labelled(NamedTuple):
    """The set's `files`, how many frames it has `finished`, and the cause of each of its `failures`."""

    files: tuple[Path, ...]
    finished: int
    failures: dict[int, str]


def label(
    model: Model,
    frames: str | PathLike[str] | Iterable[Any],
    out: str | PathLike[str],
    *,
    etf: str = "none",
    unit: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    retry_failed: bool = False,
    progress: bool = True,
) -> Labelled:
    """Write every state's energy, forces, couplings and dipoles at each frame. Call it again to resume.

    `frames` is an xyz file (ångström), or a sequence of `ase.Atoms`, or of positions (bohr) of the model's
    molecule; `unit` overrides that of the file or the positions. `out` ends in .db or .extxyz, or is the stem
    of both. `workers` are local processes, by default as many as the cores and the memory allow; 0 means this
    process. `scheduler` is the address of a Dask scheduler to use in their place.
    """
    if not isinstance(model, Model):
        raise InputError(f"label takes a torchqc model, not {type(model).__name__}")
    if workers is not None and scheduler is not None:
        raise InputError("workers counts local processes, so it does not go with a scheduler")
    workers = None if workers is None else check_integer("workers", workers, 0)
    bar, _ = require("tqdm", "label").tqdm, require("ase", "label")
    job = Job(deepcopy(model).cpu(), check_choice("etf", etf, ETFS), model._anchor.device)
    settings, geometries = describe(job.model, job.etf), _geometries(model, frames, unit)
    stem, suffixes = _names(Path(out))
    if not _file(stem, ".journal").exists():
        _refuse_foreign(stem, (*suffixes, _FAILURES))
    with opened(_file(stem, ".journal")) as journal:
        journal.claim(settings, geometries)
        _refuse_foreign(stem, set(suffixes) - set(journal.files()))
        done = {frame for frame, error in journal.errors().items() if not (error and retry_failed)}
        tasks = {frame: geometry for frame, geometry in enumerate(geometries) if frame not in done}
        with (
            bar(total=len(geometries), initial=len(done), unit="frame", disable=not progress) as shown,
            closing(_execute(model, job, tasks, workers, scheduler)) as finished,
        ):
            for frame, outcome in finished:
                lost = Outcome(error="its workers died, perhaps for want of memory")
                journal.add(frame, geometries[frame], outcome or lost)
                shown.update()
        return _export(journal, job.model, settings, stem, suffixes)


def _geometries(model: Model, frames: Any, unit: str | None) -> list[Geometry]:
    if isinstance(frames, str | PathLike):
        scale = units_per_bohr(unit or "angstrom")
        return [Geometry(tuple(own.symbols), np.array(own.positions) / scale) for own in read_frames(frames)]
    scale = units_per_bohr(unit or "bohr")
    if not isinstance(frames, Iterable) or not (frames := list(frames)):
        raise InputError("frames must be an xyz file, or a sequence with at least one geometry")
    return [_geometry(model, number, frame, scale) for number, frame in enumerate(frames)]


def _geometry(model: Model, number: int, frame: Any, scale: float) -> Geometry:
    if hasattr(frame, "get_chemical_symbols"):
        if frame.pbc.any():
            raise InputError(f"frame {number} has a periodic cell, and torchqc handles only molecules")
        return Geometry(tuple(map(element_symbol, frame.symbols)), frame.positions / ANGSTROM_PER_BOHR)
    try:
        positions = to_host(frame).astype(float) / scale
    except (TypeError, ValueError):
        positions = np.empty(0)
    if positions.shape != (model.mol.natom, 3):
        raise InputError(
            f"frame {number} must be an ase.Atoms, or numbers in the shape ({model.mol.natom}, 3)"
        )
    return Geometry(model.mol.symbols, positions)


def _names(out: Path) -> tuple[Path, tuple[str, ...]]:
    if out.is_dir() or not out.parent.is_dir() or not os.access(out.parent, os.W_OK):
        raise InputError(f"cannot write {out}: it must name a file in a writable folder")
    if out.suffix in (formats.DATABASE, *formats.TEXT):
        return out.with_suffix(""), (out.suffix,)
    return out, (formats.TEXT[0], formats.DATABASE)


def _file(stem: Path, suffix: str) -> Path:
    return stem.with_name(stem.name + suffix)


def _refuse_foreign(stem: Path, suffixes: Iterable[str]) -> None:
    for path in (_file(stem, suffix) for suffix in suffixes):
        if path.exists():
            raise InputError(
                f"{path} exists, and no journal says that this set wrote it: choose another name"
            )


def _execute(
    model: Model, job: Job, tasks: Mapping[int, Geometry], workers: int | None, scheduler: str | None
) -> executors.Finished[Outcome]:
    if workers == 0 or not tasks:
        return executors.in_turn(compute, job, tasks)
    if scheduler is not None:
        return executors.on_dask(compute, job, tasks, scheduler)
    if job.device.type != "cpu":
        return executors.in_processes(compute, job, tasks, workers or 1)
    memory, states = default_megabytes(), model.nstates
    each = model.max_memory or model._plan().bytes(states, states * (states - 1) // 2) / MEGABYTE
    workers = min(
        workers or max(1, min(torch.get_num_threads(), int(memory / (each + _INTERPRETER)))), len(tasks)
    )
    job.model.max_memory = model.max_memory or max(memory / workers - _INTERPRETER, min(each + 1, memory))
    return executors.in_processes(compute, job, tasks, workers)


def _export(
    journal: Journal, model: Model, settings: dict[str, Any], stem: Path, suffixes: Iterable[str]
) -> Labelled:
    errors, report = journal.errors(), _file(stem, _FAILURES)
    failures = {frame: error for frame, error in errors.items() if error}
    if failures:
        listed = [{"frame": frame, "error": error} for frame, error in failures.items()]
        write_text(
            report, json.dumps({"format_version": formats.VERSION, "failures": listed}, indent=1) + "\n"
        )
        first = next(iter(failures.values()))
        summary = f"{len(failures)} of {len(errors)} frames failed, as {report} lists; the first: {first}"
        if len(failures) == len(errors):
            raise TorchQCError(summary)
    else:
        report.unlink(missing_ok=True)
    for suffix in suffixes:
        if not (journal.files().get(suffix) and _file(stem, suffix).exists()):
            journal.note_file(suffix, False)  # first, so that a kill cannot leave a file that we disown
            with replacing(_file(stem, suffix), sole_writer=True) as partial:
                formats.write(
                    partial, suffix, joined(model, journal.finished()), settings, version("torchqc-photochem")
                )
            journal.note_file(suffix, True)
    if failures:
        warnings.warn(summary, TorchQCWarning, stacklevel=3)
    return Labelled(tuple(_file(stem, suffix) for suffix in suffixes), len(errors) - len(failures), failures)
