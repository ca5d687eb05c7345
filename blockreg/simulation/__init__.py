"""Monte Carlo studies: fixed potential outcomes, assigned and analysed many times over.

`population` holds the units, which `paper` can generate and `imputation` can fill in from a fit.
`settings` assigns and fits them, `run` shares that work out, and `study` reports what came back,
with `cells`, `statistics` and `plots`.
"""

from blockreg.simulation.population import Population
from blockreg.simulation.run import simulate
from blockreg.simulation.study import Study

__all__ = ["Population", "Study", "simulate"]
