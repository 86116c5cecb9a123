"""Three states in def2-SVP at the default settings, with all derivatives, for a folder of xyz files."""

import argparse
import warnings
from pathlib import Path

import torchqc
from bench.accuracy.methods import REACHING_S0, in_short
from bench.results import add_record_flag, show_table
from torchqc.units import EV_PER_HARTREE


def cell(model: torchqc.Model) -> str:
    """S1 and S2 in eV, the norms of S1's gradient and of its coupling with S0, and any warnings.

    CASCI's window comes first.
    """
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", torchqc.TorchQCWarning)
        try:
            states = model()
            gradients, couplings = states.derivatives()
        except torchqc.TorchQCError as error:
            return str(error)
    first, second = EV_PER_HARTREE * (states.energies[1:] - states.energies[0])
    notes = [f"**{in_short(str(own.message)) or own.message}**" for own in caught]
    window = [str(model.active)] if isinstance(model, torchqc.CASCI) else []
    return "; ".join(
        [
            *window,
            f"{first:.2f}, {second:.2f}",
            f"{gradients[1].norm():.2f}, {couplings[0, 1].norm():.2f}",
            *notes,
        ]
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.accuracy.survey", description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--methods", nargs="+", choices=REACHING_S0, default=[*REACHING_S0][:4])
    add_record_flag(parser)
    options = parser.parse_args()
    rows = []
    for path in sorted(options.folder.glob("*.xyz")):
        mol = torchqc.Molecule.from_file(path, "def2-svp")
        cells = [cell(REACHING_S0[method](mol)) for method in options.methods]
        print(path.stem, flush=True)
        rows.append([path.stem, str(mol.nao), *cells])
    show_table(["molecule", "functions", *options.methods], rows, options.record)


if __name__ == "__main__":
    main()
