"""Simulated recordings with a known number of sources, including the papers' own."""

from ._evoked import (
    Simulation,
    cosine_sources,
    make_info,
    make_sphere_forward,
    simulate_evoked,
)
from ._papers import simulate_bai_he, simulate_spiked, simulate_yao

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
