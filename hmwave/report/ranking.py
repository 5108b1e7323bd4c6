"""Which parameters and outputs matter most, for plots that cannot show them all."""

from collections.abc import Sequence

import numpy as np
from scipy.special import entr

from hmwave.errors import InputError
from hmwave.report.view import View, places

Names = str | Sequence[str] | None
_BINS = 8


def constraint(points: np.ndarray) -> np.ndarray:
    """About how many nats a uniform sample of a region says of each axis of the unit cube.

    An axis counts if the sample is narrow or uneven along it, or if the other axes predict it.
    """
    spread = points.std(axis=0) + 1e-15
    shares = np.array([np.histogram(x, _BINS, (0, 1))[0] for x in points.T]) / len(points)
    alone = np.maximum(np.log(_BINS) - entr(shares).sum(axis=1), -np.log(spread * 12**0.5))
    scaled = (points - points.mean(axis=0)) / spread
    correlation = scaled.T @ scaled / len(points) + 1e-9 * np.eye(len(spread))
    return alone + np.log(np.linalg.inv(correlation).diagonal()) / 2


def parameters_by_rank(view: View) -> list[int]:
    """The most constrained first; without targets, those that move the outputs most."""
    names = view.space.names
    varied = view.space.varied
    if not view.emulated:
        return list(varied)
    if view.goal.has_region:
        scores = constraint(view.fit.sample.points)
    else:
        indices = [
            entry["sobol"] for entry in view.diagnosis["outputs"].values() if "sobol" in entry
        ]
        scores = np.array(
            [sum(entry[name]["total"] for entry in indices if name in entry) for name in names]
        )
    return sorted(varied, key=lambda place: -scores[place])


def shown_parameters(view: View, chosen: Names, most: int) -> list[int]:
    """The user's choice, or the `most` that matter most, in the study file's order."""
    space = view.space
    if chosen is not None:
        return [space.varied[i] for i in places(chosen, list(space.words), "parameter")]
    if len(space.varied) <= most:
        return list(space.varied)
    return sorted(parameters_by_rank(view)[:most])


def shown_plane(view: View, chosen: Names) -> list[int]:
    """The one or two parameters of a plot with a single panel."""
    if len(shown := shown_parameters(view, chosen, 2)) > 2:
        raise InputError(f"This plot takes one or two parameters, not {len(shown)}.")
    return shown


def shown_outputs(view: View, chosen: Names, most: int) -> list[int]:
    """The user's choice, or the `most` targets that the runs miss furthest.

    Neighbours in a series tell the same story, so a target that is like one already taken
    gives way to others. Outputs without a target fill any room that is left.
    """
    names = view.problem.output_names
    data = view.training
    if chosen is not None:
        return places(chosen, names, "output")
    if len(data.bands) <= most:
        return list(range(min(most, len(names))))
    y = np.ma.masked_invalid(data.y[:, : len(data.bands)])
    scores = np.log1p(np.ma.masked_invalid(data.bands.misfit(y.data))).mean(axis=0).filled(0)
    scaled = ((y - y.mean(axis=0)) / y.std(axis=0)).filled(0) / max(len(y), 1) ** 0.5
    taken: list[int] = []
    for _ in range(most):
        taken.append(int(scores.argmax()))
        scores *= np.clip(1 - (scaled[:, taken[-1]] @ scaled) ** 2, 0.02, 1)
        scores[taken] = -1
    return sorted(taken)
