"""What makes a job faster, single-precision operators and threads, must not change its result."""

import pytest
import torch
from ase.build import molecule

import torchqc
from torchqc.backends.factor import Factor
from torchqc.terms import interaction as mean_field


@pytest.mark.parametrize("method", [torchqc.HHTDA, torchqc.PPTDA, torchqc.TDDFT, torchqc.DoubleHybrid])
def test_results_do_not_depend_on_the_approximate_operator(method, monkeypatch):
    atoms = molecule("NH3")
    atoms.rattle(0.05, seed=1)
    model = method(torchqc.Molecule.from_ase(atoms, "cc-pvdz"), "hf", conv_tol=1e-10)
    plain = model()
    expected = plain.energies, *plain.derivatives()

    made, original = [], Factor.within
    monkeypatch.setattr(Factor, "within", lambda *arguments: made.append(original(*arguments)) or made[-1])
    monkeypatch.setattr(mean_field, "_APPROXIMATE_FROM", 0)
    states = model()
    torch.testing.assert_close((states.energies, *states.derivatives()), expected, rtol=0, atol=1e-8)
    assert made


def test_results_do_not_depend_on_the_number_of_threads():
    model = torchqc.HHTDA(torchqc.Molecule.from_ase(molecule("H2CO"), "6-31g"), "wb97x", grid_level=3)
    results, before = [], torch.get_num_threads()
    try:
        for threads in (1, 3, 3):
            torch.set_num_threads(threads)
            results.append(model().gradients())
            assert torch.get_num_threads() == threads
    finally:
        torch.set_num_threads(before)
    assert torch.equal(results[1], results[2])
    torch.testing.assert_close(results[0], results[1], rtol=0, atol=1e-7)
