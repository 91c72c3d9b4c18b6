"""`rare.capital` on simulated portfolios: `python bench/capital.py [coverage] [speed]`."""

import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import jax
import numpy as np
from scipy import stats
from timing import print_table

import jaxrare as rare
from jaxrare.insurance.claims import Claims

# The first four are generalised Pareto laws.
LAWS = {
    "Lomax, index 1.5": stats.lomax(1.5),
    "Lomax, index 2": stats.lomax(2.0),
    "Lomax, index 3": stats.lomax(3.0),
    "Pareto, index 2.5": stats.pareto(2.5),
    "lognormal, sigma 1.5": stats.lognorm(1.5),
    "Burr, index 2": stats.burr12(0.8, 2.5),
    "Weibull, shape 0.5": stats.weibull_min(0.5),
    "Fréchet, index 2": stats.invweibull(2.0),
}
SIZES = ((10, 200.0), (20, 100.0), (15, 40.0), (200, 10.0), (12, 400.0))  # years, and claims a year
CONTAGIONS = (0.0, 0.0, 0.01, 0.05, 0.1)
CELLS = 2**20


def true_figure(law, rate, contagion):
    """By a plain transform of rounded claims, which shares no code with the library's."""
    cell = 32 * (rate * law.mean() + law.isf(0.005 / rate)) / CELLS
    transform = np.fft.rfft(np.diff(law.cdf(cell * (np.arange(CELLS + 1) - 0.5))))
    total = (
        (1 + contagion * rate * (1 - transform)) ** (-1 / contagion) if contagion else np.exp(rate * (transform - 1))
    )
    return cell * np.searchsorted(np.cumsum(np.fft.irfft(total)), 0.995)


def portfolio(generator, law, years, rate, contagion):
    rates = rate * (generator.gamma(1 / contagion, contagion, years) if contagion else np.ones(years))
    claim_years = np.repeat(1900.0 + np.arange(years), generator.poisson(rates))
    amounts = law.rvs(len(claim_years), random_state=generator)
    return Claims(amounts, "loss", years, "", {}, (), claim_years, dict.fromkeys(range(1900, 1900 + years), 1.0))


def coverage():
    """Each law meets each size and each contagion: 200 portfolios, all of them steady."""

    def row(number, name):
        runs = []
        for place, (size, contagion) in enumerate((size, each) for size in SIZES for each in CONTAGIONS):
            claims = portfolio(np.random.default_rng([number, place]), LAWS[name], *size, contagion)
            found = rare.capital(jax.random.key(0), claims)
            truth = true_figure(LAWS[name], size[1], contagion)
            low, high = found.parameter_interval
            runs.append((low <= truth <= high, truth > high, any(not each.passed for each in found.checks), high / low))
        covered, above, warned, _ = np.sum(runs, 0)
        return name, f"{covered:.0f} of {len(runs)}", f"{above:.0f}", f"{warned:.0f}", f"{np.median(runs, 0)[-1]:.1f}"

    warnings.simplefilter("ignore", rare.EstimateWarning)
    header = ("claims", "covered", "truth above it", "failed a check", "median ratio of its ends")
    print_table(header, (row(*each) for each in enumerate(LAWS)))


def speed():
    """The whole command, on 30,000 claims over 15 years."""
    claims = portfolio(np.random.default_rng(0), stats.pareto(2.5), 15, 2000.0, 0.005)
    rows = (f"{year:.0f},{amount:.4f}\n" for year, amount in zip(claims.claim_years, claims.amounts, strict=True))
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "claims.csv")).write_text("year,loss\n" + "".join(rows))

        def row(*options):
            start = time.perf_counter()
            command = [sys.executable, "-m", "jaxrare", "capital", path, "--no-cache", *options]
            subprocess.run(command, check=True, capture_output=True)
            return " ".join(options), f"{time.perf_counter() - start:.0f}"

        towers = ("--tower", "20xs10", "70xs30"), ("--tower", "20xs10,reinstatements=2", "70xs30,deductible=20")
        print_table(("options", "seconds"), (row(*each) for each in ((), ("--trend", "both"), *towers)))


if __name__ == "__main__":
    for study in (coverage, speed):
        if study.__name__ in sys.argv[1:] or not sys.argv[1:]:
            study()
