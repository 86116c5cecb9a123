from functools import cache

import pytest
from helpers import AMMONIA, molecule, tight_model


@pytest.fixture(scope="session")
def water():
    return molecule()


@pytest.fixture(scope="session")
def solved():
    """A method's model for ammonia and its states, computed once."""

    @cache
    def solve(method, xc="hf", **options):
        model = tight_model(method, molecule(AMMONIA), xc, **options)
        return model, model()

    return solve
