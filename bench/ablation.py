"""cv² of the tuned mixture with each of its families left out, and of the guide: the median of three keys."""

import statistics
import warnings
from contextlib import nullcontext
from dataclasses import replace
from unittest import mock

import jax
import numpy as np
from timing import print_table

import jaxrare as rare
from jaxrare.cli import examples
from jaxrare.core.pytree import replaced
from jaxrare.core.streams import subseed
from jaxrare.methods.mixture.sampler import Families
from jaxrare.selection import general
from jaxrare.tuning.mixture import pilot

WALK = rare.RandomWalk(rare.Pareto(2.0).centered(), 80)
PROBLEMS = {
    f"ruin, {jumps} jumps": (WALK, (rare.Max(drift=-0.05) >= level) & (rare.LargestJump() <= cap))
    for jumps, level, cap in ((2, 160, 96), (4, 320, 96), (7, 160, 24))
} | {"clipped SGD": examples.sgd()}
LEFT_OUT = {"whole": (), "no rungs": ("rungs",), "no normals": ("gaussians", "twins"), "no Poissons": ("intensities",)}
WHOLE = pilot.Pilot.method.func
NO_SHARE = 1e-12  # not zero, since its log is taken


def cv2(problem, method=None):
    runs = (
        rare.estimate(jax.random.key(seed), *problem, method=method, rel_error=0.01, samples=2**18) for seed in range(3)
    )
    return f"{statistics.median(run.cv2 for run in runs):.1f}"


def cv2_without(problem, names):
    def method(self):
        mixture = WHOLE(self)
        shares = [
            own * (NO_SHARE if name in names else 1) for name, own in zip(Families._fields, mixture.shares, strict=True)
        ]
        return replaced(mixture, shares=Families(*(own / np.concatenate(shares).sum() for own in shares)))

    with (
        mock.patch.object(pilot.Pilot, "method", property(method)),
        mock.patch.multiple(general, _good_enough=lambda *_: True),  # no guide comes to the rescue
        mock.patch.multiple(pilot, _FEW_JUMPS=0),
        # The climber is one of the normal laws.
        mock.patch.multiple(pilot, _climbed=unclimbed, _MOST_STALLS=0) if "gaussians" in names else nullcontext(),
    ):
        return cv2(problem)


def unclimbed(state, *_):
    return replace(state, seed=subseed(state.seed, 0), tuned_shares=None)


if __name__ == "__main__":
    warnings.simplefilter("ignore", rare.EstimateWarning)
    rows = (
        (name, *(cv2_without(problem, names) for names in LEFT_OUT.values()), cv2(problem, rare.Guided()))
        for name, problem in PROBLEMS.items()
    )
    print_table(("problem", *LEFT_OUT, "the guide"), rows)
