"""The public `Study`: the wave manager, with the questions that its emulators answer.

Methods import the statistics on use, so that `status` starts quickly.
"""

import os
from collections.abc import Iterable, Mapping
from functools import partial
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hmwave.errors import HmwaveError
from hmwave.progress import Progress
from hmwave.report import card, notebook
from hmwave.schema import Diagnosis, Explanation, Status, WhatIf
from hmwave.study import study
from hmwave.study.study import check_count, current_fit, reading_options
from hmwave.tables import Source

if TYPE_CHECKING:
    import pandas as pd


class Study(study.Study):
    __doc__ = study.Study.__doc__

    def _default_progress(self) -> Progress:
        return notebook.progress()

    def _presented(self, status: Status) -> Status:
        return notebook.shown(status, partial(card.card, str(self.folder)))

    def check(self, points: Source, **reading: Any) -> "pd.DataFrame":
        """Say of each point whether it is ruled out, and if so why.

        Parameters
        ----------
        points : DataFrame, dict of columns, list of records, or path
            One point a row, with a column for each parameter.
        **reading
            How to read a file: `transpose`, `decimal`, `encoding`, `sheet` and `names`.

        Returns
        -------
        DataFrame
            The parameters, `implausibility`, `second_implausibility`, `probability`, `nroy` and
            `ruled_out_by`, with the index of `points`.
        """
        from hmwave.analyse.points import Points, check

        workspace = self._workspace()
        workspace.definition.need_targets("check")
        given = Points(workspace.problem.inputs, points, reading_options(reading)[0])
        return check(current_fit(workspace), given, self.progress)

    def predict(
        self,
        points: Source,
        *,
        quantiles: float | Iterable[float] = (),
        output: str | None = None,
        **reading: Any,
    ) -> "pd.DataFrame":
        """Predict every output at each point.

        Parameters
        ----------
        points : DataFrame, dict of columns, list of records, or path
            One point a row, with a column for each parameter.
        quantiles : float or iterable of float
            Levels between 0 and 1, for the emulator's uncertainty about each output.
        output : str, optional
            A grid to predict, in place of the outputs that are numbers.
        **reading
            How to read a file: `transpose`, `decimal`, `encoding`, `sheet` and `names`.

        Returns
        -------
        DataFrame
            The parameters, and `<output>_mean` and `<output>_sd`, with the index of `points`.
            `quantiles` adds `<output>_q0.025` and so on, and `<output>_noise_sd` if it is noisy.
            A grid has a row for each `point`, counted from 0, and each cell.
        """
        from hmwave.analyse.gridded import as_table
        from hmwave.analyse.points import Points, predict, predict_grids, quantile_levels

        workspace = self._workspace()
        levels = quantile_levels(quantiles)
        given = Points(workspace.problem.inputs, points, reading_options(reading)[0])
        fit = current_fit(workspace)
        if output is not None:
            grids = predict_grids(fit, given, levels, [output], workspace.grids, self.progress)
            return as_table(grids)
        for name in list(workspace.problem.grids)[:1]:
            self.progress.note(f"The table leaves out grids. Ask for one, as with --output {name}.")
        return predict(fit, given, levels, self.progress)

    def sample(self, n: int = 1000, *, likely: bool = False) -> "pd.DataFrame":
        """Draw points uniformly from the NROY region, on the parameters' own scales.

        Parameters
        ----------
        n : int
            How many.
        likely : bool
            Draw instead the points that are likeliest to match, from all parts of the region. They
            are distinct, so a region of few settings gives fewer than `n`.

        Returns
        -------
        DataFrame
            A column for each parameter. With `likely` there is also each point's `chance` of
            meeting every target, and the likeliest come first.

        Raises
        ------
        EmptyRegionError
            If every setting is ruled out.
        """
        from hmwave.analyse.frames import points_frame
        from hmwave.analyse.likely import likely_frame
        from hmwave.analyse.points import nroy_points

        check_count("n", n)
        workspace = self._workspace()
        workspace.definition.need_targets("sample")
        if likely:
            return likely_frame(current_fit(workspace), n, self.progress)
        points = nroy_points(current_fit(workspace), n, self.progress)
        return points_frame(workspace.problem.inputs, points)

    def diagnose(self) -> Diagnosis:
        """Check each output's emulators on left-out runs.

        Returns
        -------
        dict
            What `hmwave diagnose --json` prints: a verdict and a remedy for each of `outputs`.
        """
        from hmwave.analyse.diagnosis import diagnose

        fit = current_fit(self._workspace())
        self.progress.step("Checking the emulators")
        return notebook.shown(diagnose(fit), card.diagnosis_card)

    def calibrate(self, n: int = 1000) -> "pd.DataFrame":
        """Draw the parameters from their posterior.

        Parameters
        ----------
        n : int
            How many samples.

        Returns
        -------
        DataFrame
            A column for each parameter. Its `attrs` hold a `summary`, the shares of `choices`,
            the `convergence`, any estimated `errors`, the `runs_inside` it, and `warnings`.
        """
        from hmwave.analyse.calibration import calibrate, posterior_frame

        check_count("n", n)
        workspace = self._workspace()
        workspace.definition.need_targets("calibrate", field_will_do=True)
        return posterior_frame(calibrate(current_fit(workspace), n, self.progress))

    def density(
        self, output: str, over: str = "prior", above: float | Iterable[float] = ()
    ) -> "pd.DataFrame":
        """Give an output's density, with a band for the emulator's uncertainty.

        Parameters
        ----------
        output : str
            The output's name.
        over : {"prior", "nroy", "posterior"}
            Where the parameters come from. The last two need observations.
        above : float or iterable of float
            Values for which to give the chance that the output exceeds them.

        Returns
        -------
        DataFrame
            `value`, `density`, `lower` and `upper`. Its `attrs` hold `quantiles` and `exceedances`.
        """
        from hmwave.analyse.density import DensityRequest, density

        workspace = self._workspace()
        request = DensityRequest(workspace.definition, output, over, above)
        return density(current_fit(workspace), request, self.progress)

    def forecast(
        self,
        output: str,
        over: str | None = None,
        level: float = 0.95,
        *,
        observations: bool = False,
    ) -> "pd.DataFrame":
        """Give a median and band for a number, a series or a grid, with the emulator's uncertainty.

        Parameters
        ----------
        output : str
            Any output that the runs gave, or a point of a series, such as "level[3]".
        over : {"nroy", "posterior", "prior"}, optional
            Where the parameters come from. By default it is the region, if the study has one.
        level : float
            The chance that the band holds.
        observations : bool
            Whether the band is for future readings. The observation error and the discrepancy of
            the output's target are then added.

        Returns
        -------
        DataFrame
            `at`, which is blank for a number, `lower`, `median` and `upper`. A grid has a column
            for each dimension in place of `at`, and any `units` in its `attrs`.
        """
        from hmwave.analyse.forecasting import ForecastRequest, forecast

        workspace = self._workspace()
        request = ForecastRequest(
            workspace.definition, workspace.having("done"), output, over, level, observations
        )
        return forecast(current_fit(workspace), request, workspace.grids, self.progress)

    def explain(self, outputs: str | Iterable[str] = ()) -> Explanation:
        """Say which combinations of parameters are known, what still matters, and which targets do.

        Parameters
        ----------
        outputs : str or iterable of str
            Outputs whose importance is wanted too, although the study file does not list them.

        Returns
        -------
        dict
            What `hmwave explain --json` prints: `combinations`, `importance`, `targets` and
            `pulls`, with a `summary` in words.

        Raises
        ------
        EmptyRegionError
            If every setting is ruled out.
        """
        from hmwave.analyse.explaining import explain
        from hmwave.analyse.values import checked_outputs

        workspace = self._workspace()
        workspace.definition.need_targets("explain")
        names = checked_outputs(workspace.definition, workspace.having("done"), outputs)
        explanation = explain(current_fit(workspace), names, workspace.grids, self.progress)
        return notebook.shown(explanation, card.explanation_card)

    def what_if(
        self,
        *,
        scale: float = 1.0,
        without: str | Iterable[str] = (),
        targets: Mapping[str, Mapping[str, Any]] | None = None,
        forecast: str | Iterable[str] = (),
    ) -> WhatIf:
        """Give the volume, ranges and forecasts under other tolerances. The study is not changed.

        Parameters
        ----------
        scale : float
            A factor on every spread, after any change by `targets`.
        without : str or iterable of str
            Targets to leave out: numbers, series, points of series, or grids.
        targets : mapping, optional
            By target, new values for some of its keys, as in ``{"z": {"sd": 1}}``.
        forecast : str or iterable of str
            Outputs whose 95% bands are compared.

        Returns
        -------
        dict
            What `hmwave what-if --json` prints: `nroy_fraction`, `ranges` and `forecasts`, the
            same for `today`, and `warnings` if the emulators are poor there.
        """
        from hmwave.analyse.forecasting import ForecastRequest
        from hmwave.analyse.values import names_in
        from hmwave.analyse.what_if import what_if
        from hmwave.study.supposing import Supposition

        workspace = self._workspace()
        workspace.definition.need_targets("what-if")
        supposed = Supposition(workspace, scale, without, targets)
        requests = [
            ForecastRequest(workspace.definition, workspace.having("done"), name, "nroy", 0.95)
            for name in names_in(forecast, "forecast")
        ]
        today = current_fit(workspace)
        edited = supposed.fit(today)
        change = supposed.scale, supposed.columns_left_out(edited.problem)
        answer = what_if(today, edited, *change, requests, workspace.grids, self.progress)
        return notebook.shown(answer, card.what_if_card)

    def worth(
        self, output: str, measurements: Mapping[str, float | str], over: str | None = None
    ) -> "pd.DataFrame":
        """Rank candidate measurements by how much each should narrow a forecast.

        Parameters
        ----------
        output : str
            What is forecast: an output or a parameter. A series or a grid counts as a whole.
        measurements : mapping
            By output or parameter, the sd of a measurement's error, or a share such as "5%".
        over : {"nroy", "posterior", "prior"}, optional
            Where the parameters come from. By default it is the region, if the study has one.

        Returns
        -------
        DataFrame
            A row for each `measurement`, the best first, with the `output` that it is of and the
            share of the forecast's `variance_removed`. A series or a grid has a row a point.
        """
        from hmwave.analyse.worth import WorthRequest, worth

        workspace = self._workspace()
        given = workspace.definition, workspace.having("done"), output, measurements, over
        request = WorthRequest(*given)
        return worth(current_fit(workspace), request, workspace.grids, self.progress)

    def explore(
        self, out: str | os.PathLike[str] | None = None, *, outputs: str | Iterable[str] = ()
    ) -> Path:
        """Write an interactive page of the region: one HTML file that works offline.

        It needs the extra `explore`. A notebook shows the page in place of the path.

        Parameters
        ----------
        out : path, optional
            Where to write it; by default, explore.html in the study's folder.
        outputs : str or iterable of str
            The numbers and series to show. By default, the first few of each kind are.

        Returns
        -------
        Path
            The file.
        """
        from hmwave.report.explorer.page import write_page

        return notebook.framed(write_page(self, out, outputs))

    def report(
        self,
        out: str | os.PathLike[str] | None = None,
        *,
        figures: str | os.PathLike[str] | None = None,
        format: str = "pdf",
    ) -> Path:
        """Write one HTML file that works offline. None of the study's own code is run.

        Parameters
        ----------
        out : path, optional
            Where to write it; by default, report.html in the study's folder.
        figures : path, optional
            A folder in which to save each of its figures too, with their captions.
        format : {"pdf", "svg", "png"}
            Of those figures.

        Returns
        -------
        Path
            The file.
        """
        from hmwave.report.page import write_report

        return write_report(self, out, figures, format)

    def _repr_html_(self) -> str:
        try:
            return card.card(str(self.folder), self.status())
        except HmwaveError as error:
            return f"<pre>{escape(f'{self!r}: {error}')}</pre>"
