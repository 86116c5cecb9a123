"""`torchqc run`: one geometry."""

import argparse
import json
import os
import sys
from pathlib import Path
from typing import Any

import torch

import torchqc
from torchqc.cli import model_options
from torchqc.cli.tables import format_report
from torchqc.engine.states import ETFS
from torchqc.errors import InputError
from torchqc.files import write_text
from torchqc.options import check_choice, check_integer

FORMAT_VERSION = 1


def register(commands: Any) -> None:
    summary = "energies, gradients, couplings and properties at one geometry"
    parser = commands.add_parser(
        "run", help=summary, description=summary.capitalize() + ".", allow_abbrev=False
    )
    parser.set_defaults(execute=_execute)
    model_options.add_flags(parser)
    results = parser.add_argument_group("results")
    results.add_argument("--gradients", action="store_true", help="dE/dR of every state")
    results.add_argument("--states", type=int, nargs="+", metavar="I", help="gradients of only these states")
    results.add_argument("--couplings", action="store_true", help="<I|dJ/dR> of every pair")
    results.add_argument(
        "--pairs", type=_pair, nargs="+", metavar="I,J", help="couplings of only these pairs"
    )
    results.add_argument("--etf", help="translation factors: none (default), overlap or population")
    results.add_argument("--times-gap", action="store_true", help="couplings times E_J - E_I")
    results.add_argument("--dipoles", action="store_true", help="relaxed and transition dipoles")
    results.add_argument(
        "--molden", metavar="FOLDER", help="write natural transition orbitals into this folder"
    )
    output = parser.add_argument_group("output")
    output.add_argument("--json", action="store_true", help="one JSON object in place of tables")
    output.add_argument("--out", metavar="FILE", help="also write to this file: JSON if it ends in .json")
    output.add_argument("--quiet", action="store_true", help="no progress on standard error")


def _pair(text: str) -> tuple[int, int]:
    try:
        first, second = map(int, text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(f"a pair is written like 0,1, not {text!r}") from None
    return first, second


def _execute(options: argparse.Namespace) -> None:
    model = model_options.build_model(options)
    _check_requests(options, model.nstates)
    count = model.nstates
    gradients = len(set(options.states or range(count * options.gradients)))
    couplings = len(set(options.pairs or [])) or options.couplings * count * (count - 1) // 2
    model._plan().spare(gradients, couplings)  # refused now, not after the SCF
    states = model()
    report = _report(options, model, states)
    as_json, as_tables = json.dumps(report) + "\n", format_report(report)
    sys.stdout.write(as_json if options.json else as_tables)  # first, so that a failed write loses nothing
    if options.out is not None:
        write_text(
            options.out, as_json if options.json or options.out.lower().endswith(".json") else as_tables
        )
    if options.molden is not None:
        first = 0 if model.spin == "triplet" and model.configurations in ("singles", "response") else 1
        for state in range(first, len(states)):
            states.write_molden(Path(options.molden, f"{report['labels'][state]}.molden"), state)


def _check_requests(options: argparse.Namespace, nstates: int) -> None:
    """Everything that can be refused is refused before the calculation starts."""
    if (options.etf or options.times_gap) and not (options.couplings or options.pairs):
        raise InputError("--etf and --times-gap need --couplings or --pairs")
    options.etf = check_choice("--etf", options.etf or "none", ETFS)
    for state in [*(options.states or []), *(state for pair in options.pairs or [] for state in pair)]:
        check_integer("a state's index", state, 0, nstates - 1)
    if options.out is not None:
        target = Path(options.out).resolve()
        if target.exists() and target.samefile(options.file):
            raise InputError(f"--out would overwrite the geometry {options.file}")
        if target.is_dir() or not target.parent.is_dir() or not os.access(target.parent, os.W_OK):
            raise InputError(f"cannot write {options.out}: it must be a file in a writable folder")
    if options.molden is not None:
        try:
            Path(options.molden).mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot make the folder {options.molden}: {error.strerror}") from error


def _report(options: argparse.Namespace, model: torchqc.Model, states: torchqc.States) -> dict[str, Any]:
    first = model.spin == "triplet"
    report: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "torchqc_version": torchqc.__version__,
        "units": "atomic",
        "settings": model_options.describe(model, model_options.method_name(options)),
        "symbols": model.mol.symbols,
        "positions": model.mol.positions,
        "labels": [f"{model.spin[0].upper()}{state + first}" for state in range(len(states))],
        "energies": states.energies,
        "oscillator_strengths": states.oscillator_strengths(),
        "configurations": [[entry._asdict() for entry in state] for state in states.configurations()],
    }
    wanted = options.states or (None if options.gradients else [])
    pairs = options.pairs or (None if options.couplings else [])
    found = states.derivatives(options.etf, states=wanted, pairs=pairs, times_gap=options.times_gap)
    if wanted != []:
        report |= {"gradients": found.gradients} | ({"states": wanted} if wanted else {})
    if pairs != []:
        report |= {"couplings": found.couplings, "etf": options.etf, "times_gap": options.times_gap}
        report |= {"pairs": pairs} if pairs else {}
    if options.dipoles:
        report |= {"dipoles": states.dipoles(), "transition_dipoles": states.transition_dipoles()}
    return {
        key: value.tolist() if isinstance(value, torch.Tensor) else value for key, value in report.items()
    }
