"""Monte Carlo studies: fixed potential outcomes, assigned and analysed many times over.

`population` holds the units, which `paper` can generate or a fit can fill in.
`run` reads a request, `replications` assigns and fits the units, `cells` shares that work out and
adds it up, and `study` reports it, with `plots`.
"""

from blockreg.simulation.population import Population
from blockreg.simulation.run import simulate
from blockreg.simulation.study import Study

__all__ = ["Population", "Study", "simulate"]
