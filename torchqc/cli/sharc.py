"""`torchqc sharc`: answer SHARC's QM.in with a QM.out."""

import argparse
from pathlib import Path
from typing import Any

from torchqc._util.checks import check_choice
from torchqc._util.files import can_be_written, write_text
from torchqc.cli import common, model_options
from torchqc.errors import InputError
from torchqc.results.electronic_states import ETFS
from torchqc.system.geometry import Geometry
from torchqc.workflows.sharc.answer import answer
from torchqc.workflows.sharc.request import read_request


def register(commands: Any) -> None:
    parser = common.add_command(
        commands,
        "sharc",
        "answer a request of SHARC, the surface-hopping program",
        _execute,
        file="SHARC's QM.in; the answer is written beside it, as QM.out",
        without=("frame", "unit", "masses", "nstates", "spin"),
    )
    group = parser.add_argument_group("the answer")
    group.add_argument(
        "--etf",
        default="none",
        help="the couplings' electron translation factors: none (default), overlap or population",
    )
    group.add_argument("--quiet", action="store_true", help="print no progress messages")


def _execute(options: argparse.Namespace) -> None:
    source = Path(options.file)
    target = source.parent / f"{source.stem}.out"
    if target.resolve() == source.resolve():
        raise InputError(f"the answer would overwrite {source}: give SHARC's QM.in")
    writable = can_be_written(target)
    if writable:
        target.unlink(missing_ok=True)  # SHARC must never take the last step's answer for this one's
    request = read_request(source)
    etf = check_choice("--etf", options.etf, ETFS)
    if not writable:
        raise InputError(f"cannot write {target}: it must be a file in a writable folder")
    stated = request.frame.multiplicity
    if stated is not None and options.multiplicity not in (None, stated):
        raise InputError(
            f"{source} asks for states of the multiplicity {stated}, not {options.multiplicity}: "
            "leave out --multiplicity"
        )
    # The multiplicity is that of the states, so unlike a file's it holds for any charge.
    geometry = Geometry.of(
        request.frame, source, charge=options.charge, multiplicity=stated or options.multiplicity
    )
    multiplicity = geometry.multiplicity or 1
    state_counts: dict[str | None, int]
    if multiplicity == 1:
        # There is always a singlet, since the triplets take its SCF.
        state_counts = {"singlet": request.counts.get(1, 1), "triplet": request.counts.get(3, 0)}
    else:
        request.check_open_shell(multiplicity)
        state_counts = {None: request.counts[multiplicity]}
    models = []
    for spin, count in state_counts.items():
        if count:
            from_request = {"spin": spin, "nstates": count, "unit": request.frame.unit}
            spin_options = argparse.Namespace(**(vars(options) | from_request))
            models.append(model_options.build_model(spin_options, [geometry]))
    write_text(target, answer(models, request, etf))
