"""Rebuild Table 1 and the semi-synthetic table of Zhu, Liu and Yang (2024).

    python tests/studies/replicate.py [--reps 1000] [--jobs 2] [--keep FOLDER] [--capped]

Prints reStructuredText tables with our figures beside the paper's, all times 100. Without the
folder of reference data, Table 1 is run on populations from the package's generators, and the
semi-synthetic table is left out.
"""

import argparse
import os
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import get_args

import numpy as np
import pandas as pd

import blockreg as br
from blockreg.simulation import cells
from blockreg.simulation.paper import Scenario
from blockreg.simulation.replications import reassigned

REFERENCE = Path(
    os.environ.get("BLOCKREG_REFERENCE", Path(__file__).parents[3] / "shared" / "reference")
)
KEYS = ["population", "design", "method"]
STATISTICS = ["bias", "sd", "rmse", "coverage", "length"]
TOLERANCE = 0.15

#: The supplement's "Simulation results for two semi-synthetic data sets".
SEMI_SYNTHETIC = pd.DataFrame(
    [
        ["ok", "randomized", "unadjusted", -0.12, 4.61, 4.61, 97.4, 21.03],
        ["ok", "randomized", "lasso", -0.31, 3.42, 3.43, 98.4, 17.25],
        ["ok", "rerandomized", "unadjusted", 0.26, 4.38, 4.39, 97.9, 20.43],
        ["ok", "rerandomized", "lasso", -0.01, 3.21, 3.21, 99.4, 17.14],
        ["fish", "randomized", "unadjusted", 0.12, 4.31, 4.31, 98.3, 19.94],
        ["fish", "randomized", "lasso", 0.15, 3.68, 3.68, 98.8, 18.02],
    ],
    columns=KEYS + STATISTICS,
).set_index(KEYS)


@dataclass(frozen=True)
class Case:
    name: str
    source: str
    population: br.Population
    balance: list[str] | None
    penalty: str = "1se"


def with_counts(block, n_treated):
    """Some assignment that treats `n_treated` units of each block."""
    return (pd.Series(block).groupby(block).cumcount().to_numpy() < n_treated).astype(int)


def table_1_cases():
    balance, stored = [f"x{j}" for j in range(1, 6)], REFERENCE / "populations.npz"
    for name in get_args(Scenario):
        if not stored.exists():
            yield Case(name, "generated", br.Population.from_paper(name), balance)
            continue
        with np.load(stored) as arrays:
            y0, y1, x, block, n_treated = (
                arrays[f"{name}/{part}"] for part in ("y0", "y1", "x", "block", "n_treated")
            )
        population = br.Population(y0, y1, x, block=block, treat=with_counts(block, n_treated))
        yield Case(name, "stored", population, balance)


def semi_synthetic_cases():
    """Each data set with the penalty rule that gives the paper's analysis of its real outcomes."""
    settings = {
        "ok": (["age", "hsgrade3", "test1correct", "test2correct"], "min"),
        "fish": (None, "1se"),
    }
    for name, (balance, penalty) in settings.items():
        if not (REFERENCE / f"{name}.csv.gz").exists():
            print(f"Left out: {name}.csv.gz is not in {REFERENCE}.", file=sys.stderr)
            continue
        data = pd.read_csv(REFERENCE / f"{name}.csv.gz")
        covariates = data.iloc[:, data.columns.get_loc("fold") + 1 :]
        population = br.Population(data.y0, data.y1, covariates, block=data.block, treat=data.treat)
        yield Case(name, "stored", population, balance, penalty)


def published_table_1():
    if not (REFERENCE / "table1.csv").exists():
        return None
    table = pd.read_csv(REFERENCE / "table1.csv")
    return table.assign(
        population=table.scenario,
        design=np.where(table.rerandomized, "rerandomized", "randomized"),
        method=table.estimator.replace("unadj", "unadjusted"),
    ).set_index(KEYS)[STATISTICS]


def run(case, options):
    """The case's statistics, from the folder `options.keep` if an earlier run left them there."""
    stem = f"{case.name}-{case.source}-{options.reps}"
    kept = None if options.keep is None else options.keep / f"{stem}.csv"
    if kept is not None and kept.exists():
        print(f"Reading {kept}", file=sys.stderr)
        return pd.read_csv(kept, index_col=KEYS)
    print(f"Running {case.name} ({case.source})", file=sys.stderr)
    study = br.simulate(
        {case.name: case.population},
        {"unadjusted": "unadjusted", "lasso": {"penalty": case.penalty}},
        balance=case.balance,
        reps=options.reps,
        n_jobs=options.jobs,
        progress=sys.stderr.isatty(),
        as_published=True,
    )
    if kept is not None:
        options.keep.mkdir(parents=True, exist_ok=True)
        study.replications.to_csv(options.keep / f"{stem}-replications.csv.gz", index=False)
        study.tidy().to_csv(kept)
    return study.tidy()


def capped_fit(model, arm_sizes, seed):
    """The "min" fit, with each arm's penalty raised along its grid until the arm selects at most
    one covariate per 60 units, as in the authors' code for the Opportunity Knocks data."""
    res = model.fit(penalty="min", as_published=True, rng=seed)
    step = np.where(arm_sizes < len(model.exog_names), 1e2, 1e4) ** (1 / 99)
    while (over := (res.coef.iloc[:, :2] != 0).sum().to_numpy() > arm_sizes / 60).any():
        res = model.fit(penalty=tuple(res.penalty * step**over), as_published=True)
    return res


def run_capped(case, options):
    """The Lasso rows of a case on the same assignments and folds, but with `capped_fit`."""
    population, units = case.population, case.population.units
    study = br.simulate(
        population, "unadjusted", balance=case.balance, reps=options.reps, progress=False
    )
    template = br.BlockReg(units.y0, population.exog, treat=units.treat, block=units.block)
    rows = []
    for row in study.replications.itertuples():
        arm = study.assignment(row.replication, design=row.design).to_numpy()
        model = reassigned(template, arm, np.where(arm == 1, units.y1, units.y0))
        res = capped_fit(model, np.bincount(arm), row.seed)
        rows.append([row.design, res.params.item(), *res.conf_int().iloc[0]])
    found = {
        (case.name, design, "lasso"): cells.summarise(
            fits.iloc[:, 1:].to_numpy().T - population.effect, population.effect, study.seed
        )[0]
        for design, fits in pd.DataFrame(rows).groupby(0)
    }
    return pd.DataFrame(found, index=cells.STATISTICS).T


def side_by_side(ours, paper, digits):
    """A simple table in reStructuredText; the paper's figures are in parentheses."""
    rows, above = (
        [["Population", "Rerand.", "Method", "Bias", "SD", "RMSE", "Coverage", "Length"]],
        "",
    )
    for key, found in ours.iterrows():
        name, design, method = key
        row = [name if name != above else "\\", "yes" if design == "rerandomized" else "no", method]
        for statistic in STATISTICS:
            places = 1 if statistic == "coverage" else digits
            row.append(f"{round(100 * found[statistic], places) + 0:.{places}f}")
            if paper is not None:
                row[-1] += f" ({paper.loc[key, statistic] + 0:.{places}f})"
        rows.append(row)
        above = name
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rule = ["=" * width for width in widths]
    lines = [rule, rows[0], rule, *rows[1:], rule]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def verdict(ours, paper):
    lines = [f"Failed fits: {ours['failed'].sum():,}."]
    for statistic in [] if paper is None else ["sd", "length"]:
        ratio = 100 * ours[statistic] / paper[statistic].reindex(ours.index)
        beyond = ratio[(ratio - 1).abs() > TOLERANCE]
        lines.append(
            f"{statistic}: {ratio.min():.2f} to {ratio.max():.2f} times the paper's; "
            f"{len(ratio) - len(beyond)} of {len(ratio)} cells are within {TOLERANCE:.0%}."
        )
        lines += [f"    {', '.join(key)}: {value:.2f}" for key, value in beyond.items()]
    return "\n".join(lines)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--reps", type=int, default=1000, help="replications of each design")
    parser.add_argument("--jobs", type=int, help="worker processes; -1 for all cores")
    parser.add_argument(
        "--keep", type=Path, help="a folder to save results in; those already there are not rerun"
    )
    parser.add_argument(
        "--capped", action="store_true", help="run only the authors' capped Lasso on the ok data"
    )
    options = parser.parse_args()
    if options.capped:
        for case in semi_synthetic_cases():
            if case.name == "ok":
                print(side_by_side(run_capped(case, options), SEMI_SYNTHETIC, 2))
        return
    tables = [
        ("Table 1", table_1_cases(), published_table_1(), 1),
        ("Semi-synthetic data", semi_synthetic_cases(), SEMI_SYNTHETIC, 2),
    ]
    for title, cases, paper, digits in tables:
        if results := [run(case, options) for case in cases]:
            ours = pd.concat(results)
            print(title, side_by_side(ours, paper, digits), verdict(ours, paper), "", sep="\n\n")


if __name__ == "__main__":
    main()
