"""The elastic net and its cross-validation, with glmnet's conventions."""

from blockreg.solver.fit import Fit, Regressions, elastic_net

__all__ = ["Fit", "Regressions", "elastic_net"]
