"""The command line: arguments, set-up, errors and exit codes."""

import argparse
import gc
import json
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxrom import problems
from jaxrom.cli import campaigns, commands, validation
from jaxrom.cli.cache import cache_folder
from jaxrom.cli.demo import demo
from jaxrom.cli.paper.reproduce import reproduce

_EXIT_CODES = """exit codes:
  0    success
  1    a solve failed or was out of range, or a tolerance was missed
  2    a mistake in the arguments, a file or the model
  130  interrupted"""


def _add_points(
    parser: argparse.ArgumentParser, flag: str, what: str
) -> argparse._MutuallyExclusiveGroup:
    group = parser.add_mutually_exclusive_group()
    group.add_argument(
        flag, dest="points", nargs="+", metavar="POINT", help=f"{what}: 0.5, 4.5,0.02 or a=1,b=2"
    )
    group.add_argument("--csv", help=f"{what} from a CSV file with a column per parameter")
    group.add_argument("--lattice", type=int, metavar="N", help="N even values of each parameter")
    group.add_argument("--random", type=int, metavar="N", help="N random points in the box")
    parser.add_argument("--seed", type=int, default=0)
    return group


def _add_reading(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading another solver's runs")
    many: dict[str, Any] = {"nargs": "+", "metavar": "NAME"}
    group.add_argument(
        "--parameters", help="a CSV table with a row per run; or the parameters' names", **many
    )
    group.add_argument("--fields", help="the fields to read; by default all", **many)
    group.add_argument("--grid", help="the names of the coordinates, if not x, y and z", **many)
    group.add_argument("--times", dest="instants", help="the instants, or their name", **many)
    group.add_argument("--variable", help="the one array with the states")
    group.add_argument("--axes", help='its axes in order, such as "member time x"')
    group.add_argument(
        "--steady",
        action=argparse.BooleanOptionalAction,
        help="whether only each run's last state counts; by default as its settings say",
    )


def _add_campaigns(verb: Callable[..., argparse.ArgumentParser]) -> None:
    bounds: dict[str, Any] = {"nargs": "+", "metavar": "NAME=LOW:HIGH"}
    run = verb(campaigns.campaign)
    run.add_argument("template", help="the folder of one case, with {{name}} for each value")
    run.add_argument(
        "--command", required=True, help='such as "SU2_CFD case.cfg"; && joins several'
    )
    run.add_argument("--vary", required=True, help="the box; add :log for decades", **bounds)
    run.add_argument("--max-runs", type=int, default=20, help="the budget (default 20)")
    run.add_argument("--tolerance", nargs="+", help="0.03 of the variation, or drag=1e-4")
    run.add_argument("--workers", type=int, help="runs at a time")
    run.add_argument("--timeout", type=float, help="seconds after which a run is set aside")
    run.add_argument("--dask", metavar="ADDRESS", help="a Dask scheduler, or its file, to run on")
    run.add_argument("--cold", action="store_true", help="start no run from a prediction")
    run.add_argument("--no-law", action="store_true", help="train faster and less accurately")
    run.add_argument("--fields", nargs="+", metavar="NAME", help="those to read; by default all")
    run.add_argument("--steady", action=argparse.BooleanOptionalAction, help="as for train")
    run.add_argument("-o", "--output", required=True, help="the campaign's folder")

    suggest = verb(campaigns.suggest, "a saved ROM")
    suggest.add_argument("-n", "--count", type=int, default=4, help="how many (default 4)")
    suggest.add_argument("--vary", help="bounds in place of the ROM's own", **bounds)
    suggest.add_argument("--avoid", nargs="+", metavar="POINT", help="where the solver failed")
    suggest.add_argument("-o", "--output", help="a .csv file")
    for seeded in (run, suggest):
        seeded.add_argument("--seed", type=int, default=0)

    extend = verb(campaigns.extend, "a saved ROM")
    extend.add_argument("runs", nargs="+", help="a folder, pattern or files of further runs")
    _add_reading(extend)
    extend.add_argument("--checkpoint", help="a folder from which a second run resumes")
    extend.add_argument("-o", "--output", required=True, help="the file to save the new ROM in")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxrom",
        description="Reduced-order models of flows with shocks.",
        epilog=_EXIT_CODES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    verbs = parser.add_subparsers(required=True, metavar="command")
    models = f"a problem ({', '.join(problems.__all__)}) or my_model.py:model"

    def verb(run: Callable, source: str | None = None) -> argparse.ArgumentParser:
        sub = verbs.add_parser(run.__name__, help=run.__doc__, description=run.__doc__)
        sub.set_defaults(run=run, model=None)
        sub.add_argument("--json", action="store_true", help="print the result as JSON")
        sub.add_argument("--float32", action="store_true", help="compute in single precision")
        sub.add_argument("--cells", type=int, help="cells per direction of a built-in problem")
        if source:
            sub.add_argument("source", help=source)
            sub.add_argument("--model", help="my_model.py:model, for a ROM of your own model")
        return sub

    train = verb(commands.train)
    train.add_argument("source", nargs="+", help=f"{models}; or a folder, pattern or files of runs")
    _add_reading(train)
    _add_points(train, "--members", "the members").add_argument(
        "--tolerance", type=float, help="let the greedy search reach this error (default 1e-3)"
    )
    train.add_argument("--max-members", type=int, help="default: 10 per parameter, plus 10")
    train.add_argument("-o", "--output", required=True, help="the file to save the ROM in")

    either = f"a saved ROM; or, for the full model, {models}"
    predict = verb(commands.predict, either)
    predict.add_argument("--mu", required=True, help="the point: 0.5, 4.5,0.02 or a=1,b=2")
    predict.add_argument("--times", type=float, nargs="+")
    predict.add_argument(
        "-o",
        "--output",
        help="a .png, or a file in any format that train reads; "
        "with no ending, in the format that the runs came in",
    )

    sweep = verb(commands.sweep, either)
    _add_points(sweep, "--mu", "the points")
    sweep.add_argument("--probes", nargs="+", metavar="CELL", help="cell indices: 700, or 10,20")
    sweep.add_argument(
        "--tolerance", type=float, help="run the full model where the ROM may miss this"
    )
    sweep.add_argument("-o", "--output", required=True, help="a .csv or .npz file")
    for loaded in (predict, sweep):
        loaded.add_argument(
            "--boundary", nargs="+", metavar="NAME", help="the walls whose loads are given"
        )
    for resumable in (train, sweep):
        resumable.add_argument("--checkpoint", help="a folder from which a second run resumes")

    risk = verb(commands.exceedance, either)
    risk.add_argument("--over", type=float, required=True, help="the threshold, such as a depth")
    risk.add_argument("--field", help="by default the first")
    risk.add_argument("--times", type=float, nargs="+", help="by default those of the runs")
    _add_points(risk, "--mu", "the points (default: 1024 spread evenly over the box)")
    risk.add_argument("-o", "--output", required=True, help="a .png, .vtu, .csv, .nc or the like")

    validate = verb(validation.validate, "a saved ROM")
    validate.add_argument("runs", nargs="*", default=[], help="held-out runs to compare with")
    _add_reading(validate)
    _add_points(validate, "--mu", "the points (default: 10 random ones)")
    validate.add_argument("--tolerance", type=float, help="exit with 1 if an error exceeds this")
    validate.add_argument("--plot", help="a .png file")

    _add_campaigns(verb)
    view = verb(commands.view, "a saved ROM")
    view.add_argument("--port", type=int, default=0, help="by default a free one")
    view.add_argument("--no-browser", action="store_true", help="only print the address")
    verb(commands.info, either)
    shown = verb(demo)
    shown.add_argument("case", nargs="?", choices=["riemann", "airfoil"], help="default: riemann")
    shown.add_argument("-o", "--output", default="jaxrom-demo.png", help="the plot")
    verb(reproduce).add_argument("-o", "--output", default="results/paper", help="the folder")
    return parser


def _configure(single: bool) -> None:
    jax.config.update("jax_enable_x64", not single)
    if jax.config.jax_compilation_cache_dir or not (cache := cache_folder()):  # type: ignore[attr-defined]
        return
    jax.config.update("jax_compilation_cache_dir", str(cache))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


def _plain(value: object) -> PyTree:
    """A result in JSON's types, with null for NaN."""
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        value = np.asarray(value).tolist()
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value


def _show(result: dict[str, object], indent: str = "") -> None:
    for key, value in result.items():
        if isinstance(value, dict):
            print(f"{indent}{key}:")
            _show(value, indent + "  ")
        elif value is not None:
            print(f"{indent}{key}: {f'{value:.4g}' if isinstance(value, float) else value}")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    if arguments is None:  # The process is ours: no collection need walk through the imports.
        gc.freeze()
    options = _parser().parse_args(arguments)
    _configure(options.float32)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda text, *_, **__: print(f"warning: {text}", file=sys.stderr)
            result = _plain(options.run(options))
    except KeyboardInterrupt:
        how = (
            "the same command"
            if options.run is campaigns.campaign
            else "with --checkpoint a second run"
        )
        print(f"jaxrom: interrupted; {how} resumes.", file=sys.stderr)
        return 130
    except (ValueError, TypeError, OSError, MemoryError, ImportError, RuntimeError) as error:
        print(f"jaxrom: {error}", file=sys.stderr)
        if options.json:
            print(json.dumps({"ok": False, "error": str(error)}))
        return 1 if isinstance(error, RuntimeError) else 2
    try:
        if options.json:
            print(json.dumps(result))
        else:
            _show(result)
        sys.stdout.flush()
    except BrokenPipeError:  # As after `| head`. Python would flush again when it ends.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0 if result.get("ok", True) else 1
