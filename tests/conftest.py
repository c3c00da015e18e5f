import pytest
import scipy.linalg  # noqa: F401  (loads the BLAS that is limited below)
from hypothesis import settings
from shared.odd_names import ODD
from threadpoolctl import threadpool_limits

import poquim
from poquim._cli import main

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# Parallel test workers would otherwise fight over the cores.
threadpool_limits(1)


@pytest.fixture
def sleep():
    return poquim.datasets.load("sleepstudy")


@pytest.fixture
def penicillin():
    return poquim.datasets.load("Penicillin")


@pytest.fixture
def cli(capsys):
    """Run the command line in this process: the exit code, standard output and standard error."""

    def run(*arguments):
        code = 0
        try:
            main([str(argument) for argument in arguments])
        except SystemExit as exit:
            code = exit.code
        return code, *capsys.readouterr()

    return run


@pytest.fixture
def plates(tmp_path, penicillin):
    penicillin.to_csv(tmp_path / "plates.csv", index=False)
    return tmp_path / "plates.csv"


@pytest.fixture
def odd(penicillin):
    data = penicillin.assign(sample=penicillin["sample"].replace({"A": ODD, "B": r"$\nonsense{$"}))
    return f"diameter ~ (1 | plate) + (1 | `{ODD}`)", data.rename(columns={"sample": ODD})
