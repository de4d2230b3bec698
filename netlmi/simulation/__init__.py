"""Monte Carlo simulation of a bank and two baseline filters, and a search for the worst case."""

from netlmi.simulation.links import LinkRun
from netlmi.simulation.metrics import Errors, PlantRun
from netlmi.simulation.montecarlo import simulate
from netlmi.simulation.results import Simulation
from netlmi.simulation.search.api import worst_case
from netlmi.simulation.search.result import WorstCase

__all__ = ["Errors", "LinkRun", "PlantRun", "Simulation", "WorstCase", "simulate", "worst_case"]
