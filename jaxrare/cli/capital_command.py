"""`jaxrare capital FILE`."""

import argparse
import importlib.util
import json
import warnings
from pathlib import Path
from typing import Any

import jax

import jaxrare as rare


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
    model = given("years", "threshold", "probability", "limit", "layer", "net_of", "count_variance")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rare.EstimateWarning)  # the result prints them
        found = rare.capital(jax.random.key(options.seed), claims, **model, **given("rel_error", "max_seconds"))
    print(json.dumps(found.to_dict(), indent=1) if options.json else found, flush=True)
    if report:
        report.write_text(found.to_html(f"Capital from {options.file.name}"), encoding="utf-8")
