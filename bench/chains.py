"""Markov chains: `python bench/chains.py [plain] [storm] [growth] [stiff] [coverage]`.

`plain` needs numba, and gillespy2 with a C++ compiler and scons; `storm` needs stormpy.
"""

import resource
import sys
import tempfile
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from timing import on_every_core, print_table, timed, warm_seconds

import jaxrare as rare

KEY = jax.random.key(0)
ENZYMES = {"E": 1, "S": 50, "ES": 0, "F": 1, "P": 50, "FP": 0}
CYCLE = {"E + S -> ES": 1, "ES -> E + S": 1, "ES -> E + P": 0.1, "F + P -> FP": 1, "FP -> F + P": 1, "FP -> F + S": 0.1}
HORIZON = 100.0


def numba_gillespie():
    """The direct method, written out for Kuwahara and Mura's enzymatic cycle. It counts transitions a path."""
    import numba

    changes = rare.MarkovChain.from_reactions(ENZYMES, CYCLE).changes
    start = np.array(list(ENZYMES.values()))

    @numba.njit(nogil=True, fastmath=True)
    def loop(generator, paths):
        rates, transitions = np.empty(6), 0
        for _ in range(paths):
            x, now = start.copy(), 0.0
            while True:
                rates[0], rates[1], rates[2] = x[0] * x[1], x[2], 0.1 * x[2]
                rates[3], rates[4], rates[5] = x[3] * x[4], x[5], 0.1 * x[5]
                total = rates.sum()
                now += generator.standard_exponential() / total
                if now >= HORIZON:
                    break
                target, chosen = generator.random() * total, 0
                while chosen < 5 and target >= rates[chosen]:
                    target -= rates[chosen]
                    chosen += 1
                for species in range(6):
                    x[species] += changes[chosen, species]
                transitions += 1
        return transitions / paths

    return lambda seed, paths: loop(np.random.Generator(np.random.SFC64(seed)), paths)


def gillespy_solver():
    import gillespy2

    model = gillespy2.Model(name="cycle")
    model.add_species([gillespy2.Species(name=f"n{name}", initial_value=count) for name, count in ENZYMES.items()])
    for number, (reaction, constant) in enumerate(CYCLE.items()):
        left, right = ({f"n{name.strip()}": 1 for name in side.split("+")} for side in reaction.split("->"))
        model.add_parameter(gillespy2.Parameter(name=f"c{number}", expression=constant))
        model.add_reaction(gillespy2.Reaction(name=f"r{number}", reactants=left, products=right, rate=f"c{number}"))
    model.timespan(np.array([0, HORIZON]))
    solver = gillespy2.SSACSolver(model=model)
    return lambda paths: solver.run(number_of_trajectories=paths)


def plain():
    chain = rare.MarkovChain.from_reactions(ENZYMES, CYCLE, HORIZON)
    event, loop, solver, paths = rare.Final(np.eye(6)[4]) < 50, numba_gillespie(), gillespy_solver(), 2**17
    contenders = {
        "jaxrare, every core": lambda: rare.estimate(KEY, chain, event, method=rare.Crude(), samples=paths),
        "Numba, every core": lambda: on_every_core(loop, paths),
        "GillesPy2's C++ solver, one core": lambda: solver(paths // 8),
    }
    found = warm_seconds(contenders)
    transitions = found["Numba, every core"][1] * paths
    shares = {name: 1 / 8 if "Gilles" in name else 1 for name in found}
    rows = [(name, f"{transitions * shares[name] / seconds / 1e6:.0f}") for name, (seconds, _) in found.items()]
    print_table(("plain sampler", "million transitions a second"), rows)


def fleet(groups):
    """Groups of four parts, each group with its own rate of failure. One group is all down before all is mended."""
    failures = np.linspace(1e-3, 1.5e-3, groups)
    moves = np.vstack([np.eye(groups), -np.eye(groups)])
    chain = rare.MarkovChain(np.zeros(groups), moves, lambda down: jnp.append(failures * (4 - down), down))
    return chain, rare.Reach(lambda down: jnp.any(down >= 4), before=lambda down: down.sum() == 0), failures


def by_storm(failures):
    """With its sound solver, since the default one stops long before it has so small an answer."""
    import stormpy

    lines = ["ctmc", "module fleet"] + [f"d{i} : [0..4] init 0;" for i in range(len(failures))]
    lines.append("left : bool init false;")
    for i, rate in enumerate(failures):
        lines.append(f"[] d{i} < 4 -> {rate} * (4 - d{i}) : (d{i}' = d{i} + 1) & (left' = true);")
        lines.append(f"[] d{i} > 0 -> d{i} : (d{i}' = d{i} - 1);")
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "fleet.sm")).write_text("\n".join([*lines, "endmodule"]))
        program = stormpy.parse_prism_program(str(path), prism_compatibility=True)
    names = [f"d{i}" for i in range(len(failures))]
    formula = f"P=? [ (!left | {'+'.join(names)} > 0) U ({' | '.join(f'{name} = 4' for name in names)}) ]"
    properties = stormpy.parse_properties(formula, program)
    model, environment = stormpy.build_model(program, properties), stormpy.Environment()
    environment.solver().force_soundness = True
    result = stormpy.model_checking(model, properties[0], environment=environment)
    return result.get_value(model.initial_states[0])


def storm():
    def row(groups):
        chain, event, failures = fleet(groups)
        ours, seconds = timed(lambda: rare.estimate(KEY, chain, event))
        theirs = "{:.4g} in {:.1f} s".format(*timed(lambda: by_storm(failures))) if groups <= 10 else "not run"
        return f"{4**groups:.1e}", f"{ours.value:.4g} ± {ours.std_error:.1g} in {seconds:.1f} s", theirs

    print_table(("working states", "jaxrare, cold", "Storm"), map(row, (4, 8, 10, 16)))


def growth():
    """The same number of plain paths, with ten times the transitions in each."""

    def row(horizon):
        chain = rare.MarkovChain.from_reactions(ENZYMES, CYCLE, horizon)
        run = {"": lambda: rare.estimate(KEY, chain, rare.Final(np.eye(6)[4]) < 50, method=rare.Crude(), samples=2**15)}
        seconds, _ = warm_seconds(run)[""]
        return f"{horizon:g}", f"{seconds:.2f}", f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f}"

    print_table(("horizon", "seconds", "peak MB"), map(row, (HORIZON, 10 * HORIZON)))


def stiff():
    """A promoter that leaks on once in 10,000 time units, beside a messenger that decays at the rate 100."""
    start = {"off": 1, "on": 0, "M": 0, "A": 10, "B": 10, "C": 10}
    reactions = {"off -> on": 1e-4, "on -> off": 2, "on -> on + M": 50, "M ->": 100, "M -> M + A": 20, "-> A": 10}
    reactions |= {"A -> B": 1, "B -> C": 1, "C ->": 1}
    chain = rare.MarkovChain.from_reactions(start, reactions, 2.0)

    def row(level, plain_too):
        event = rare.Reach(lambda x: x[3] + x[4] + x[5] >= level)
        checked = rare.estimate(KEY, chain, event, method=rare.Crude(), rel_error=0.02) if plain_too else ""
        return level, rare.estimate(KEY, chain, event), checked

    print_table(("level", "jaxrare", "plain sampling"), [row(50, True), row(90, False)])


def coverage(keys=100):
    """Against the exact solver. Each key learns its own committor."""
    rates = np.array([0.02, 0.03])
    moves = np.vstack([np.eye(2), -np.eye(2)])
    chain = rare.MarkovChain([0, 0], moves, lambda down: jnp.append(rates * (6 - down), down))

    def failed(down):
        return down.max() >= 6

    event = rare.Reach(failed, before=lambda down: down.sum() == 0)
    calls = {
        "Reach": lambda key, **how: rare.estimate(key, chain, event, **how),
        "mean_time": lambda key, **how: rare.mean_time(key, chain, failed, **how),
        "long_run": lambda key, **how: rare.long_run(key, chain, failed, **how),
    }

    def row(name):
        exact = calls[name](KEY).value
        runs = [calls[name](jax.random.key(seed), method=rare.Guided()) for seed in range(keys)]
        covered = sum(run.interval[0] <= exact <= run.interval[1] for run in runs)
        worst = max(abs(run.value - exact) / run.std_error for run in runs)
        cv2 = np.median([run.samples * run.rel_error**2 for run in runs])
        return name, f"{covered} of {keys}", f"{worst:.1f}", f"{cv2:.2g}", sum(bool(run.warnings) for run in runs)

    warnings.simplefilter("ignore", rare.EstimateWarning)
    print_table(("call", "covered", "most errors off", "median cv²", "warned"), map(row, calls))


if __name__ == "__main__":
    for study in (plain, storm, growth, stiff, coverage):
        if study.__name__ in sys.argv[1:] or not sys.argv[1:]:
            study()
