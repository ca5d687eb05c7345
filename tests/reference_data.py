"""Access to the paper's data and expected values, which lie outside the repository."""

import functools
import json
import os
from pathlib import Path

import pandas as pd
import pytest

FOLDER = Path(
    os.environ.get("BLOCKREG_REFERENCE", Path(__file__).parents[2] / "shared" / "reference")
)
EXPERIMENTS = Path(os.environ.get("BLOCKREG_EXPERIMENTS", FOLDER.parent / "experiments"))


def path(name):
    if not (FOLDER / name).exists():
        pytest.skip(f"{name} is absent; BLOCKREG_REFERENCE names the folder of reference data")
    return FOLDER / name


@functools.cache
def frame(name):
    """The experiment "ok" or "fish", and the names of its covariates."""
    data = pd.read_csv(path(f"{name}.csv.gz"))
    return data, list(data.columns[data.columns.get_loc("fold") + 1 :])


def experiment_path(name):
    if not (EXPERIMENTS / name).exists():
        pytest.skip(f"{name} is absent; BLOCKREG_EXPERIMENTS names the folder of real experiments")
    return EXPERIMENTS / name


def experiment(name):
    return pd.read_csv(experiment_path(f"{name}.csv.gz"))


def expected(name):
    return json.loads(path(f"{name}.json").read_text())
