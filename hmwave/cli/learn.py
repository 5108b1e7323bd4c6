"""Commands that say what was learned: `explain`, `what-if`, `worth` and `explore`."""

import json
import tomllib
from functools import partial
from typing import Any

import click

import hmwave
from hmwave.cli.options import (
    deliver,
    deliver_figure,
    is_figure,
    json_option,
    out_option_for,
    over_option,
    say,
    study_command,
    suggest_next,
)

_outputs_option = partial(click.option, "--output", "outputs", metavar="NAME", multiple=True)


def _value(text: str) -> Any:
    """As a study file would have it, but text needs no quotation marks."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except ValueError:
        try:
            return float(text)  # such as .5, which TOML lacks
        except ValueError:
            return text.strip()


def _measurements(_context: object, _option: object, given: tuple[str, ...]) -> dict[str, Any]:
    errors = {}
    for text in given:
        name, _, sd = text.rpartition("=")
        if not (name and sd):
            raise click.BadParameter(f"{text!r} needs the sd of its error, as in level=0.1.")
        if name.strip() in errors:
            raise click.BadParameter(f"{name!r} is given twice. Ask of one sd at a time.")
        errors[name.strip()] = _value(sd)
    return errors


def _edits(_context: object, _option: object, given: tuple[str, ...]) -> dict[str, dict[str, Any]]:
    targets: dict[str, dict[str, Any]] = {}
    for text in given:
        dotted, _, value = text.rpartition("=")
        name, _, key = dotted.strip().rpartition(".")
        if not (name and key and value):
            raise click.BadParameter(f"{text!r} is not TARGET.KEY=VALUE, as in y.sd=0.5.")
        targets.setdefault(name, {})[key] = _value(value)
    return targets


@study_command
@_outputs_option(help="An output that the study does not list, whose importance is wanted too.")
@json_option
def explain(study: "hmwave.Study", outputs: tuple[str, ...], as_json: bool) -> None:
    """Say what the observations taught, and which did.

    It names the combinations of parameters that are known, the parameters that still matter to
    each output, and the targets that do the work.

    \b
    Example:
      hmwave explain my-study
    """
    from hmwave.cli.summary import explanation_text

    explanation = study.explain(outputs)
    say(study, json.dumps(explanation, indent=1) if as_json else explanation_text(explanation))
    suggest_next(study, "report", "draws this")


@study_command
@click.option("--scale", metavar="F", type=float, default=1.0, help="Multiply every spread by F.")
@click.option("--without", metavar="TARGET", multiple=True, help="Leave a target out.")
@click.option(
    "--set",
    "targets",
    metavar="TARGET.KEY=VALUE",
    multiple=True,
    callback=_edits,
    help="Change a target's key, as in y.sd=0.5.",
)
@click.option("--forecast", metavar="OUTPUT", multiple=True, help="Compare this forecast too.")
@out_option_for("Draw a sweep of the tolerance instead, as a .png, .pdf or .svg figure.")
@json_option
def what_if(study: "hmwave.Study", out: str | None, as_json: bool, **question: Any) -> None:
    """Give the answer under other tolerances, beside today's.

    It makes no run, and changes nothing in the study.

    \b
    Example:
      hmwave what-if my-study --scale 2 --forecast peak
      hmwave what-if my-study --without y --set z.sd=1
      hmwave what-if my-study --forecast peak --out sweep.png
    """
    from hmwave.cli.summary import what_if_text

    if out and not is_figure(out):
        raise click.UsageError("--out names a .png, .pdf or .svg figure. For numbers, give --json.")
    is_changed = question["scale"] != 1 or question["without"] or question["targets"]
    if out and (is_changed or as_json):
        raise click.UsageError("--out sweeps the tolerance itself, so it takes only --forecast.")
    if out:
        return deliver_figure(
            study, partial(hmwave.plots.tolerance, study, question["forecast"]), out
        )
    answer = study.what_if(**question)
    say(study, json.dumps(answer, indent=1) if as_json else what_if_text(answer))
    if not is_changed:
        study.progress.note("Nothing was changed. Give --scale, --without or --set.")
    return None


@study_command
@click.argument("output")
@click.option(
    "--measure",
    "measurements",
    metavar="NAME=SD",
    multiple=True,
    required=True,
    callback=_measurements,
    help="An output or a parameter that could be measured, and the sd of its error.",
)
@over_option
@out_option_for("A .csv file, or a .png, .pdf or .svg figure; by default, standard output.")
def worth(study: "hmwave.Study", out: str | None, **question: Any) -> None:
    """Rank measurements by how much each should narrow a forecast.

    A series gives a row for each of its points, and the figure shows when to measure it.

    \b
    Example:
      hmwave worth my-study peak --measure level=0.1 --measure flow=5%
      hmwave worth my-study peak --measure level=0.1 --out when.png
    """
    if out and is_figure(out):
        deliver_figure(study, partial(hmwave.plots.worth, study, **question), out)
    else:
        deliver(study, study.worth(**question), out, "row")


@study_command
@click.option(
    "--out",
    metavar="F",
    type=click.Path(dir_okay=False),
    help="The file to write; by default, DIR/explore.html.",
)
@_outputs_option(help="An output to show. By default, the first few of each kind are shown.")
def explore(study: "hmwave.Study", out: str | None, outputs: tuple[str, ...]) -> None:
    """Write an interactive page of the region, as one HTML file.

    The file works offline, and can be sent to a colleague. It needs the extra `explore`.

    \b
    Example:
      hmwave explore my-study
    """
    if out == "-":
        raise click.UsageError("the page is a file. Give it a name, such as explore.html.")
    say(study, f"Wrote {study.explore(out, outputs=outputs)}. Open it in a browser.")
