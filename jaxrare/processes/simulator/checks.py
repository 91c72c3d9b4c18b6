"""What must hold of a user's function before its rewritten form is trusted."""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core import jaxprs
from jaxrare.core.compile import kernel
from jaxrare.core.identity import trace_array
from jaxrare.core.numerics import floats
from jaxrare.core.pytree import is_traced, key_words
from jaxrare.core.types import Number
from jaxrare.processes.simulator import internals
from jaxrare.processes.simulator.internals import Program

Simulate = Callable[[jax.Array], Number]

_COMPARED = 4096  # plain runs of the original, and of the rewritten function
_BATCH = 512  # of them at once
_IMPLAUSIBLE = 1e-7  # a p-value for their having one law
_MOST_OUTPUTS = 64  # that are compared
_DIGITS = 4  # to which they are, since the two may round an atom differently


def _as_array(result: Number) -> jax.Array:
    if isinstance(result, Mapping) or result is None or len({np.shape(each) for each in jax.tree.leaves(result)}) > 1:
        raise TypeError("function must return a number or a vector: wrap it, as in lambda key: simulate(key)['loss']")
    return floats(result)


def _of_typed_key(function: Simulate) -> Simulate:
    """Code that takes a key apart needs the older kind, which is an array of words."""
    try:
        jax.eval_shape(lambda key: function(key), jax.random.key(0))
    except (TypeError, IndexError, ValueError, AssertionError):
        return lambda key: _as_array(function(jax.random.key_data(key)))
    return lambda key: _as_array(function(key))


def traced(function: Simulate) -> Program:
    """Traces a function afresh."""
    return jax.make_jaxpr(lambda key: function(key))(jax.random.key(0))


def _constants_by_line(program: Program) -> list[tuple[str, list[bytes]]]:
    constants = internals.constants_of(program)

    def content(atom: internals.Atom) -> bytes:
        known = internals.literal(atom)
        return np.asarray(key_words(constants.get(atom, 0) if known is None else known)).tobytes()

    equations = internals.within(internals.body(program).eqns)
    return [(internals.line_of(each), [*map(content, each.invars)]) for each in equations]


def readable(function: Simulate) -> Simulate:
    """The function, of a typed key and with an array for its value. An error says why it cannot be rewritten."""
    if not callable(function):
        raise TypeError(f"function must be a function of a PRNG key, got {function!r}")
    function = _of_typed_key(function)
    trace_array("function", function, jax.random.key(0))  # says what to write, if JAX cannot trace it
    first, second = traced(function), traced(function)
    for equation in filter(internals.calls_python, internals.within(internals.body(first).eqns)):
        raise ValueError(
            f"function calls back to Python at {internals.line_of(equation)}, where its draws cannot be seen: write "
            "that part with jax.numpy and jax.random, or switch off a check that only raises errors (for Equinox and "
            "Diffrax, set EQX_ON_ERROR=nan)"
        )
    if is_traced(list(internals.constants_of(first).values())):
        raise TypeError("function reads a traced value: build the Simulator outside jit, vmap and grad")
    one, other = jaxprs.read(first), jaxprs.read(second)
    if one and other and one.content != other.content:
        pairs = zip(_constants_by_line(first), _constants_by_line(second), strict=False)
        where = next((f" at {one[0]}" for one, other in pairs if one != other), "")
        raise ValueError(
            f"function differs{where} each time that it is traced, as it does if it calls NumPy's or Python's "
            "generators: draw with jax.random, from its key"
        )
    return function


def _rounded(values: np.ndarray) -> np.ndarray:
    fractions, exponents = np.frexp(np.nan_to_num(values.astype(float), nan=np.inf))
    return np.ldexp(fractions.round(_DIGITS), exponents - 1)


def refuse_another_law(function: Simulate, of_scores: Callable[[jax.Array], jax.Array], count: int) -> None:
    """Compares plain runs of the function with those of its rewritten form, which takes so many scores."""
    from scipy.stats import ks_2samp  # slow to import

    @kernel
    def both(words: jax.Array, scores: jax.Array) -> tuple[jax.Array, ...]:
        runs = jax.vmap(function)(jax.random.wrap_key_data(words)), jax.vmap(of_scores)(scores)
        return tuple(jnp.reshape(each, (_BATCH, -1))[:, :_MOST_OUTPUTS] for each in runs)

    generator = np.random.default_rng(0)
    shape = _BATCH, *jax.random.key_data(jax.random.key(0)).shape
    batches = [
        both(generator.integers(2**32, size=shape, dtype=np.uint32), generator.standard_normal((_BATCH, count)))
        for _ in range(_COMPARED // _BATCH)
    ]
    original, ours = (_rounded(np.concatenate(runs)) for runs in zip(*batches, strict=True))
    if ks_2samp(original, ours, method="asymp").pvalue.min() < _IMPLAUSIBLE:
        raise ValueError(
            "function has another law once its draws are rewritten, as it does if it reads its key's own bits: draw "
            "only through jax.random's samplers, or write the model as a rare.StaticModel"
        )
