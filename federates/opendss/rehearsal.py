"""The program of a scout that is a new interpreter: it reads a model and solves it."""

import sys
from pathlib import Path

from . import engine, reuse
from .circuit import compile_circuit
from .scout import scouting


def rehearse(pipe: str, path: str, inverter_controls: str, scratch: str) -> None:
    dss = reuse.take_engine()
    with scouting(int(pipe), scratch, lambda: reuse.return_engine(dss)) as step:
        compile_circuit(dss, Path(path), inverter_controls == "1", step)
        engine.solve_with_controls(dss)
        if not engine.refine(dss):
            engine.solve_afresh(dss)


if __name__ == "__main__":
    rehearse(*sys.argv[1:])
