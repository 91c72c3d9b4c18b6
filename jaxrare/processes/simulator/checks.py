"""What must hold of a user's function before its rewritten form is trusted."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxrare.core import jaxprs
from jaxrare.core.compile import kernel
from jaxrare.core.modes import broadcasting
from jaxrare.core.pytree import is_traced, key_words
from jaxrare.processes.helpers.values import Returned, as_vector, trace_value
from jaxrare.processes.simulator import internals
from jaxrare.processes.simulator.internals import Jaxpr

Simulate = Callable[[jax.Array], Returned]

_COMPARED = 4096  # plain runs of the original, and of the rewritten function
_FEWEST_COMPARED = 256  # of a costly function
_COMPARED_WORK = 2**27  # numbers that they may compute: about a second's
_BATCH = 256  # runs at once
_IMPLAUSIBLE = 1e-7  # a p-value for their having one law
_MOST_OUTPUTS = 64  # that are compared
_DIGITS = 4  # to which they are, since the two may round an atom differently


def _of_typed_key(function: Simulate) -> Simulate:
    """Code that takes a key apart needs the older kind, which is an array of words."""
    try:
        jax.eval_shape(lambda key: function(key), jax.random.key(0))
    except (TypeError, IndexError, ValueError, AssertionError):
        return lambda key: function(jax.random.key_data(key))
    return function


@broadcasting
def traced(function: Simulate) -> Jaxpr:
    """Traces a function afresh."""
    return jax.make_jaxpr(lambda key: as_vector(function(key)))(jax.random.key(0))


def _constants_by_line(program: Jaxpr) -> list[tuple[str, list[bytes]]]:
    constants = internals.constants_of(program)

    def content(atom: internals.Atom) -> bytes:
        known = internals.literal(atom)
        value = constants.get(atom, 0) if known is None else known
        return b"" if is_traced(value) else np.asarray(key_words(value)).tobytes()

    equations = internals.within(internals.body(program).eqns)
    return [(internals.line_of(each), [*map(content, each.invars)]) for each in equations]


def readable(function: Simulate) -> Simulate:
    """The function, of a typed key. An error says why it cannot be rewritten."""
    if not callable(function):
        raise TypeError(f"function must be a function of a PRNG key, got {function!r}")
    function = _of_typed_key(function)
    trace_value("function", function, jax.random.key(0))  # says what to write, if JAX cannot trace it
    first, second = traced(function), traced(function)
    for equation in filter(internals.calls_python, internals.within(internals.body(first).eqns)):
        raise ValueError(
            f"function calls back to Python at {internals.line_of(equation)}, where its draws cannot be seen: write "
            "that part with jax.numpy and jax.random, or switch off a check that only raises errors (for Equinox and "
            "Diffrax, set EQX_ON_ERROR=nan)"
        )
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


def refuse_another_law(
    function: Simulate, of_scores: Callable[[jax.Array], jax.Array], count: int, work: float
) -> None:
    """Compares plain runs of the function with those of its rewritten form, which takes so many scores."""
    from scipy.stats import ks_2samp  # slow to import

    @kernel
    def both(words: jax.Array, scores: jax.Array) -> tuple[jax.Array, ...]:
        runs = (
            jax.vmap(lambda key: as_vector(function(key)))(jax.random.wrap_key_data(words)),
            jax.vmap(of_scores)(scores),
        )
        return tuple(jnp.reshape(each, (_BATCH, -1))[:, :_MOST_OUTPUTS] for each in runs)

    generator = np.random.default_rng(0)
    shape = _BATCH, *jax.random.key_data(jax.random.key(0)).shape
    batches = [
        both(generator.integers(2**32, size=shape, dtype=np.uint32), generator.standard_normal((_BATCH, count)))
        for _ in range(int(np.clip(_COMPARED_WORK / (work + count), _FEWEST_COMPARED, _COMPARED)) // _BATCH)
    ]
    original, ours = (_rounded(np.concatenate(runs)) for runs in zip(*batches, strict=True))
    if ks_2samp(original, ours, method="asymp").pvalue.min() < _IMPLAUSIBLE:
        raise ValueError(
            "function has another law once its draws are rewritten, as it does if one key serves two different "
            "samplers: split the key first, or write the model as a rare.StaticModel"
        )
