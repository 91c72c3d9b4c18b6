"""`jaxrare capital FILE`."""

import argparse
import dataclasses
import importlib.util
import json
import warnings
from pathlib import Path
from typing import Any

import jax

import jaxrare as rare
from jaxrare.cli.flags import with_flags

_LAYER_TERMS = {"share": "share", "deductible": "aggregate_deductible", "reinstatements": "reinstatements"}


def _by_year(text: str) -> dict[int, float]:
    """Reads "2020=100,2021=104"."""
    try:
        pairs = [(int(year), float(value)) for year, value in (pair.split("=") for pair in text.split(","))]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"write each year with its value, as in 2020=100,2021=104; got {text!r}"
        ) from None
    if len(dict(pairs)) < len(pairs):
        raise argparse.ArgumentTypeError("a year is given twice")
    return dict(pairs)


def _rate_or_index(text: str) -> float | dict[int, float]:
    try:
        return _by_year(text) if "=" in text else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"give a rate such as 0.03, or an index as in 2020=100,2021=104; got {text!r}"
        ) from None


def _layer(text: str) -> rare.ExcessLayer:
    """Reads "10xs5,share=0.8,deductible=5,reinstatements=2"."""
    cover, *terms = text.replace(" ", "").split(",")
    try:
        limit, attachment = map(float, cover.split("xs"))
        named: dict[str, Any] = {
            _LAYER_TERMS[name]: int(value) if name == "reinstatements" else float(value)
            for name, value in (term.split("=") for term in terms)
        }
    except (ValueError, KeyError):
        example = "10xs5 or 10xs5,share=0.8,deductible=5,reinstatements=2"
        raise argparse.ArgumentTypeError(f"write a layer as {example}; got {text!r}") from None
    try:
        return rare.ExcessLayer(limit, attachment, **named)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def parser() -> argparse.ArgumentParser:
    found = argparse.ArgumentParser(
        prog="jaxrare capital",
        description="From a CSV, TSV or xlsx file of claims to a year's value at risk and shortfall.",
    )
    add = found.add_argument
    add("file", type=Path)
    add("--column", help="of the amounts, if there are several")
    add("--years", type=float, help="that the claims cover, if no dates say it")
    add("--threshold", type=float, help="above which the tail is fitted; by default one is chosen")
    add("--probability", type=float, default=0.005, help="of exceeding the value at risk; default: 0.005")
    add("--limit", type=float, help="a policy limit that capped the claims, and will cap those to come")
    for name, part in (("--layer", "only"), ("--net-of", "all but")):
        add(name, type=float, nargs=2, metavar=("LIMIT", "ATTACHMENT"), help=f"count {part} this layer of each claim")
    add("--count-variance", type=float, help="of a year's number of claims, which is then negative binomial")
    add("--poisson", action="store_true", help="keep a Poisson count, whatever the years show")
    add("--inflation", type=_rate_or_index, help="of the claims: a rate such as 0.03, or an index: 2020=100,2021=104")
    add("--exposure", type=_by_year, help="by year, with the target year's: 2020=100,2021=104")
    add("--trend", choices=("counts", "sizes", "both"), help="fit this trend, and carry it on to the target year")
    add("--target-year", type=int, help="that the figures are for; by default, the one after the file's last")
    add("--last-year", type=int, help="leave out later years, whose claims may not all have been reported")
    add("--reporting-threshold", type=float, help="below which the file has no claims; by default, the smallest")
    add(
        "--tower",
        type=_layer,
        nargs="+",
        action="extend",
        metavar="LAYER",
        help="each as 10xs5,share=0.8,deductible=5,reinstatements=2",
    )
    add("--json", action="store_true", help="print JSON in place of tables")
    add("--report", type=Path, metavar="FILE.html", help="write a page with the tables and plots")
    for name in ("date-column", "decimal", "separator", "encoding", "sheet"):
        add(f"--{name}", help="needed only if an error asks for it")
    return found


def run(options: argparse.Namespace) -> None:
    def given(*names: str) -> dict[str, Any]:
        return {name: getattr(options, name) for name in names}

    if report := options.report:
        if report.is_dir() or not report.parent.is_dir() or report.resolve() == options.file.resolve():
            raise ValueError(f"--report {report} must name a file in a folder that exists, and not the claims' own")
        if not importlib.util.find_spec("matplotlib"):
            raise ImportError("--report needs matplotlib: run `pip install matplotlib`")
    claims = rare.read_claims(
        options.file, **given("column", "date_column", "decimal", "separator", "encoding", "sheet")
    )
    model = given("years", "threshold", "probability", "limit", "layer", "net_of", "tower", "count_variance")
    model |= given("poisson", "inflation", "exposure", "trend", "target_year", "last_year", "reporting_threshold")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rare.EstimateWarning)  # the result prints them
        found = rare.capital(jax.random.key(options.seed), claims, **model, **given("rel_error", "max_seconds"))
    found = dataclasses.replace(
        found,
        warnings=tuple(with_flags(warning, options) for warning in found.warnings),
        checks=tuple(check._replace(finding=with_flags(check.finding, options)) for check in found.checks),
    )
    print(json.dumps(found.to_dict(), indent=1) if options.json else found, flush=True)
    if report:
        report.write_text(found.to_html(f"Capital from {options.file.name}"), encoding="utf-8")
