"""One result of every kind, and a LaTeX compiler."""

import shutil
import subprocess
import unicodedata
import warnings

import numpy as np
import pytest
from experiments import simulated
from sklearn.tree import DecisionTreeRegressor

import blockreg as br

#: LaTeX's default fonts print these two characters as accents with no letter.
ACCENTS = {0x2C6: "^", 0x2DC: "~"}
STAR = "math ~ gender + free_lunch + birth"


def _kinds():
    star, mixed = br.datasets.load_star(), simulated()
    draw = np.random.default_rng(1).random(len(mixed))
    mixed = mixed.assign(took=mixed.z * (draw < 0.7), coin=1 * (draw < 0.5))

    def model(data=mixed, **design):
        return br.ate("y ~ x0 + x1 + x2 + x3", data, treat="z", **{"block": "block", **design})

    two_arms = br.ate(STAR, star, treat="small", block="school")
    for method in ("lasso", "ols", "unadjusted", "post_lasso", "ridge", "enet"):
        yield method, two_arms.fit(method)
    yield "pooled", two_arms.fit(pooled=True)
    yield "published", two_arms.fit(as_published=True, unpenalized="gender")
    yield "arms", br.ate(STAR, star, treat="class_type", control="regular", block="school").fit()
    yield (
        "pairs",
        br.ate("height ~ 1", br.datasets.load_maize(), treat="crossed", block="pair").fit(),
    )
    farmers, pupils = br.datasets.load_insurance(), br.datasets.load_awards()
    yield "messy", br.ate("takeup_survey ~ .", farmers, treat="intensive", block="address").fit()
    clustered = br.ate(
        "Bagrut_status ~ .", pupils, treat="treated", block="pair", cluster="school_id"
    )
    yield "clusters", clustered.fit()
    wide = simulated([(2, 2)] * 200, p=400)
    yield "wide", br.ate("y ~ .", wide, treat="z", block="block").fit(penalty=("min", "min"))
    yield "complete", model(block=None).fit(penalty=0.1)
    yield "mixed", model().fit()
    yield "what_if", model(balance="x0 + x1 + x2", p_accept=0.001).fit()
    yield "rerandomized", model(balance="x0 + x1 + x2", p_accept=0.9).fit("unadjusted")
    yield "compliers", model(received="took").fit()
    yield "weak", model(received="coin").fit()
    yield "full_compliance", model(mixed.assign(took=mixed.z), received="took").fit()
    yield "learner", model().fit(DecisionTreeRegressor(max_depth=2))
    yield "tiny", model(mixed.assign(y=mixed.y * 1e-9)).fit()
    yield "huge", model(mixed.assign(y=mixed.y * 1e6 + 1e8)).fit()


@pytest.fixture(scope="session")
def fits():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", br.BlockRegWarning)
        return dict(_kinds())


@pytest.fixture
def typeset(tmp_path):
    """A function that compiles a document, and returns its text without spaces, and the log."""
    if not (shutil.which("pdflatex") and shutil.which("pdftotext")):
        pytest.skip("needs pdflatex and pdftotext")

    def compile_document(body, packages=""):
        source = rf"\documentclass{{article}}{packages}\usepackage{{booktabs}}\begin{{document}}"
        (tmp_path / "paper.tex").write_text(f"{source}\n{body}\\end{{document}}", encoding="utf-8")
        command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper.tex"]
        run = subprocess.run(
            command, cwd=tmp_path, capture_output=True, text=True, errors="replace"
        )
        assert run.returncode == 0, run.stdout[-1500:]
        text = subprocess.check_output(["pdftotext", "-raw", "paper.pdf", "-"], cwd=tmp_path)
        log = (tmp_path / "paper.log").read_text(errors="replace")
        text = unicodedata.normalize("NFC", text.decode()).translate(ACCENTS)
        return "".join(text.split()), log

    return compile_document
