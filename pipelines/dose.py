"""Plans a radiation dose with a sketch in the place of the dose matrix, and judges the plan.

    python pipelines/dose.py --samples 5% --method balanced

The matrix is generated: a round body, and beamlets with a narrow core and a wide, faint tail. The
tail makes it dense, and the solver multiplies by it hundreds of times. The idea of sparsifying it
is that of Adeli, Tefagh, Jhanwar and Zarepisheh (NeurIPS 2024). This is no clinical model.
"""

import argparse
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

import beam_sketch as bs

Floats = NDArray[np.float64]
ANGLES, STEPS = 9, 200


class Case(NamedTuple):
    """`dose[i, j]` is what voxel i gets from beamlet j at unit intensity."""

    dose: Floats
    prescribed: Floats
    weight: Floats


def generate(radius: int) -> Case:
    x, y = np.mgrid[-radius : radius + 1, -radius : radius + 1].reshape(2, -1) / radius
    x, y = (axis[np.hypot(x, y) <= 1] for axis in (x, y))
    offsets, beams = np.linspace(-0.55, 0.55, radius + 6), []
    for angle in np.arange(ANGLES) * 2 * np.pi / ANGLES:
        along = x * np.cos(angle) + y * np.sin(angle)
        across = y * np.cos(angle) - x * np.sin(angle)
        depth = along + np.sqrt(np.maximum(1 - across**2, 0))
        distance = np.abs(across[:, None] - offsets) * radius
        profile = np.exp(-(distance**2) / 2) + 0.02 * np.exp(-distance / (0.25 * radius))
        beams.append(np.exp(-0.6 * depth)[:, None] * profile)
    organ = np.hypot(x - 0.3, y) < 0.15
    tumour = (np.hypot(x, y) < 0.35) & (np.hypot(x - 0.3, y) > 0.22)
    return Case(np.hstack(beams), 1.0 * tumour, np.select([tumour, organ], [10.0, 3.0], 0.3))


def objective(intensity: Floats, dose: Any, case: Case) -> tuple[float, Floats]:
    """The weighted squared miss, and its gradient. `dose` is the matrix or its sketch."""
    miss = dose @ intensity - case.prescribed
    return float(case.weight @ miss**2), 2 * (case.weight * miss) @ dose


def solve(dose: Any, case: Case) -> tuple[float, float]:
    """The seconds that a plan takes, and its objective under the true matrix."""
    started, beamlets = time.perf_counter(), case.dose.shape[1]
    plan = minimize(
        objective,
        np.zeros(beamlets),
        (dose, case),
        "L-BFGS-B",
        jac=True,
        bounds=[(0, None)] * beamlets,
        options={"maxiter": STEPS},
    )
    return time.perf_counter() - started, objective(plan.x, case.dose, case)[0]


def run(argv: Sequence[str] | None = None) -> tuple[float, float]:
    """Gives the true objectives of the two plans: from the matrix, and from its sketch."""
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--samples", default="5%")
    parser.add_argument("--method", default="balanced")
    parser.add_argument("--radius", type=int, default=64, help="of the body, in voxels")
    args = parser.parse_args(argv)

    case, started = generate(args.radius), time.perf_counter()
    sketch = bs.sketch(case.dose, args.samples, method=args.method, seed=0)
    print(f"{sketch}, made in {time.perf_counter() - started:.1f} s")
    objectives = []
    for name, dose in (("matrix", case.dose), ("sketch", sketch)):
        seconds, value = solve(dose, case)
        print(f"With the {name}: solved in {seconds:.2f} s, true objective {value:.1f}")
        objectives.append(value)
    return objectives[0], objectives[1]


if __name__ == "__main__":
    run()
