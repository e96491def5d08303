"""Run one command of the benchmark. Each writes its tables to ``doc/results``."""

import os
import sys
import warnings
from importlib import import_module

# Each command, and the module and the function that it runs.
COMMANDS = {
    "fit": "decision.fit",
    "score": "decision.score",
    "beside_meg": "decision.beside_meg",
    "try": "decision.try_constants",
    "reliability": "sources.reliability",
    "limits": "sources.limits",
    "responses": "people.responses",
    "retest": "people.retest",
    "literature": "people.literature",
    "studies": "groups.studies",
    "contrasts": "groups.contrasts",
    "own_heads": "groups.own_heads",
    "events": "events.main",
    "spikes": "spikes.main",
    "spikes_cost": "spikes.cost",
    "methods": "methods.main",
    "alternatives": "alternatives.main",
    "fratio": "fratio.main",
    "giri": "giri.main",
    "thresholds": "giri.thresholds",
    "bai_he": "bai_he.main",
    "yao": "yao.main",
    "rmt": "rmt.main",
    "template": "template.main",
    "speed": "speed.main",
    "growth": "growth.main",
    "long_raw": "growth.long_raw",
    "start_up": "speed.start_up",
    "figures": "figures.main",
    "pipeline": "pipeline.main",
    "recordings": "recordings.main",
    "smoke": "smoke.main",
}


def function_of(command):
    """Return what a command runs."""
    module, name = COMMANDS[command].split(".")
    return getattr(import_module(f".{module}", __package__), name)


def main(command=None, *arguments):
    """Run a command on one thread a process, so that times compare, or list all commands."""
    os.environ |= {
        "OMP_NUM_THREADS": "1",
        "OPENBLAS_NUM_THREADS": "1",
        "MPLBACKEND": "agg",
    }
    os.environ["MNE_LOGGING_LEVEL"] = "ERROR"
    if command not in COMMANDS:
        for name in COMMANDS:
            print(f"{name:13}{function_of(name).__doc__.splitlines()[0]}")
        sys.exit(command and f"There is no command {command!r}.")
    from mne_nsources import SourceCountWarning

    warnings.simplefilter("ignore", SourceCountWarning)
    function_of(command)(*arguments)


if __name__ == "__main__":
    main(*sys.argv[1:])
