"""The `hmwave` command, and what becomes of errors."""

import warnings
from typing import Any

import click

from hmwave.cli import (
    calibrate,
    curate,
    density,
    forecast,
    inspect,
    learn,
    plan,
    points,
    report,
    start,
    waves,
)
from hmwave.errors import HmwaveError, HmwaveWarning

_COMMANDS = [
    start.demo,
    start.init,
    waves.run,
    waves.propose,
    waves.ingest,
    waves.fit,
    curate.retry,
    curate.drop,
    curate.restore,
    inspect.status,
    inspect.diagnose,
    report.report,
    learn.explain,
    learn.what_if,
    learn.worth,
    learn.explore,
    points.check,
    points.predict,
    points.sample,
    points.export,
    calibrate.calibrate,
    forecast.forecast,
    density.density,
    plan.plan,
]


def _remember_debug(context: click.Context, _option: object, on: bool) -> None:
    context.meta["debug"] = on or context.meta.get("debug", False)


_DEBUG = click.Option(
    ["--debug"],
    is_flag=True,
    expose_value=False,
    callback=_remember_debug,
    help="Show the traceback of an error.",
)


class _Group(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)  # in the order of use

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with warnings.catch_warnings():
                if not ctx.meta["debug"]:
                    warnings.showwarning = _show_warning
                return super().invoke(ctx)
        except (click.ClickException, click.exceptions.Exit, click.Abort, BrokenPipeError):
            raise
        except (Exception, KeyboardInterrupt) as error:
            if ctx.meta["debug"]:
                raise
            _say(_described(error))
            ctx.exit(error.exit_status if isinstance(error, HmwaveError) else 1)


def _say(text: str) -> None:
    from hmwave.tables import inert

    click.echo(inert(text), err=True)


def _show_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    _say(f"{'Warning' if issubclass(category, HmwaveWarning) else category.__name__}: {message}")


def _described(error: BaseException) -> str:
    if isinstance(error, HmwaveError):
        return f"Error: {error}"
    if isinstance(error, KeyboardInterrupt):
        return "Stopped. Every finished run is kept: give the command again to resume."
    if isinstance(error, OSError):
        return f"Error: {error}. Check the path, its permissions and the free space."
    return (
        f"Error: unexpected {type(error).__name__}: {error}\n"
        "Every stored run is safe. Give the command again with --debug to see where it arose."
    )


@click.group(cls=_Group, params=[_DEBUG], context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="hmwave")
def main() -> None:
    """Find every parameter setting that could match your observations, from few runs.

    \b
    Example:
      hmwave init my-study
      hmwave run my-study
    """


for _command in _COMMANDS:
    _command.params.append(_DEBUG)
    main.add_command(_command)
