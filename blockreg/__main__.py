"""``python -m blockreg``: analyse a real experiment, and show the code that does it."""

from __future__ import annotations

import argparse

import blockreg as br

_INTRODUCTION = """\
In 1985, Tennessee's Project STAR assigned kindergarten pupils at random, within
each school, to small or regular classes. Did small classes raise maths scores?
"""

_EXAMPLE = """\
import blockreg as br

star = br.datasets.load_star()
formula = "math ~ gender*free_lunch + ethnicity + birth"
res = br.ate(formula, star, treat="small", block="school").fit()
print(res.summary())
"""


def main() -> None:
    """Print the example, and then run it."""
    parser = argparse.ArgumentParser(
        prog="python -m blockreg", description="Analyse Tennessee's class-size experiment."
    )
    parser.add_argument("--version", action="version", version=f"blockreg {br.__version__}")
    parser.parse_args()
    print(_INTRODUCTION)
    print("".join(f"    {line}".rstrip() + "\n" for line in _EXAMPLE.splitlines()), flush=True)
    exec(_EXAMPLE, {})


if __name__ == "__main__":
    main()
