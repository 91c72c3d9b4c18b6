"""The guide's cost as the horizon grows, on a mean-reverting process that passes a level. Each row is a process."""

import subprocess
import sys

from timing import print_table

PROGRAM = """
import resource, time, warnings, jax, jaxrare as rare
warnings.simplefilter("ignore")
steps, key = {}, jax.random.key(0)
problem = rare.Recursion(lambda x: -10 * x, rare.Normal(0.0, (20 * steps) ** 0.5), steps, 1 / steps), rare.Max() > 6
tuned = rare.estimate(key, *problem, method=rare.Guided(), samples=4096)
options = dict(method=tuned.method, samples=max(2**24 // steps, 4096), audit=False)
runs = [rare.estimate(key, *problem, **options) for _ in range(2)]
cost = runs[1].seconds / runs[1].samples / steps * 1e9
megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
print(f"{{tuned.seconds:.1f}} {{cost:.0f}} {{runs[1].cv2:.1f}} {{megabytes:.0f}}")
"""


def row(steps):
    return steps, *subprocess.run(
        [sys.executable, "-c", PROGRAM.format(steps)], check=True, capture_output=True, text=True
    ).stdout.split()


if __name__ == "__main__":
    print_table(
        ("steps", "tuning, s, cold", "sampling, ns a score", "cv²", "peak MB"),
        map(row, sys.argv[1:] or (200, 2000, 10_000)),
    )
