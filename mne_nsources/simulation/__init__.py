"""Simulated recordings with a known number of sources, including the papers' own."""

from ._bai_he import simulate_bai_he
from ._evoked import Simulation, simulate_evoked
from ._heads import make_info, make_sphere_forward
from ._sources import cosine_sources
from ._yao import simulate_spiked, simulate_yao

__all__ = [
    "Simulation",
    "cosine_sources",
    "make_info",
    "make_sphere_forward",
    "simulate_bai_he",
    "simulate_evoked",
    "simulate_spiked",
    "simulate_yao",
]
