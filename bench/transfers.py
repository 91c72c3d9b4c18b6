"""What the README's example would copy to the host from a 12 GB GPU: batches are planned for one, and run here."""

import jax
from timing import print_table

import jaxrare as rare
from jaxrare.cli.examples import ruin
from jaxrare.engine import execute
from jaxrare.engine.plan import Hardware

copies, device_get = [], jax.device_get


def counted(tree):
    copies.append(sum(leaf.nbytes for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)))
    return device_get(tree)


if __name__ == "__main__":
    execute.hardware_of, jax.device_get = lambda devices: Hardware("gpu", memory=12 * 2**30), counted
    rare.estimate(jax.random.key(0), *ruin())
    print_table(
        ("round trips", "MB", "the largest, MB"),
        [(len(copies), f"{sum(copies) / 1e6:.1f}", f"{max(copies) / 1e6:.1f}")],
    )
