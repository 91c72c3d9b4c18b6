"""Prints what a release promises, as JSON: its signatures, and how it describes problems in stored estimates."""

import dataclasses
import inspect
import json
import math

import jax
import jax.numpy as jnp
import numpy as np

import jaxrare as rare


def parameters(function):
    found = inspect.signature(function).parameters.values()
    return [[each.name, each.kind.name, None if each.default is each.empty else repr(each.default)] for each in found]


def signatures():
    public = {name: getattr(rare, name) for name in rare.__all__ if name != "plot"}
    public |= {f"plot.{name}": getattr(rare.plot, name) for name in rare.plot.__all__}
    found = {}
    for name, each in public.items():
        made_by_users = not inspect.isclass(each) or not (dataclasses.is_dataclass(each) or issubclass(each, Warning))
        found[name] = parameters(each) if made_by_users else []
        for member in dir(each) if inspect.isclass(each) and not issubclass(each, Warning) else ():
            if not member.startswith("_"):
                value = getattr(each, member)
                found[f"{name}.{member}"] = parameters(value) if inspect.isroutine(value) else []
    return found


def descriptions():
    law = rare.Pareto(2.0)
    jumps = rare.CompoundPoisson(1.0, law.centered(), 10.0)
    fitted = rare.fit_tail(1 / np.linspace(0.01, 1, 200) ** 0.5, 2.0)
    vars(fitted)["upper_tail"] = rare.GeneralizedPareto(0.5, 1.0)  # a fit's last digits vary with the processor
    problems = [
        (rare.RandomWalk(rare.Normal(25.4, 1e-4), 100), (rare.Final() > 2540) | (rare.LargestJump() > 26)),
        (rare.RandomWalk(fitted, 5), rare.PathFunction(jnp.mean) > 9),
        (rare.RandomWalk(rare.MultivariateNormal([0, 0], np.eye(2)), 5), rare.JointMax([1, 2]) > 0),
        (rare.Independent(jumps, jumps), rare.HittingTime(rare.Max(weights=[1, 0]) > 5) < 3),
        (rare.Levy(jumps, rare.VarianceGamma(1.0, 1.0)), rare.Min(0.1) < -5),
        (rare.Recursion(jnp.sin, rare.Symmetric(rare.StudentT(3.0)), 9, 0.1), rare.Max() > 1),
        (rare.MultiServerQueue(2, rare.Gamma(2.0, 1.0), rare.Burr(2.0, 1.0), 9.0), rare.Final() > 1),
        (rare.FluidNetwork([law, rare.LogNormal(0.0, 1.0)], [3, 3], np.zeros((2, 2)), 9.0), rare.Final([0, 1]) > 1),
        (rare.MarkovFluid([[-1, 1], [1, -1]], [1, -2]), rare.Max() > 5),
        (rare.FractionalBrownian(0.7, -1.0), rare.Max() > 5),
        (rare.GaussianProcess(np.minimum, -1.0, 5), rare.Max() > 5),
        (rare.RandomWalk(rare.Weibull(0.5) - 4, math.inf), rare.Max() > 5),
    ]
    return [describe(*problem) for problem in problems]


def describe(process, event):
    return rare.estimate(jax.random.key(0), process, event, max_seconds=1e-9).to_dict()["evidence"]["problem"]


if __name__ == "__main__":
    print(json.dumps({"signatures": signatures(), "descriptions": descriptions()}))
