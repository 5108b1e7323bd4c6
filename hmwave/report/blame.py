"""Which target rules out how much."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hmwave.cores import one_blas_thread
from hmwave.match.implausibility import by_test, nth_largest
from hmwave.match.region import Region
from hmwave.report import style
from hmwave.report.projection import DRAWS, affordable
from hmwave.report.style import BLUE, INK, ORANGE, SMALL, WIDTH
from hmwave.report.view import View
from hmwave.study.study import Study

MOST_TARGETS = 15
_HALVINGS = 6


def ruled_out(study: Study | View, *, figure: Figure | None = None) -> Figure:
    """The share of the box that each target rules out alone, and of the region's edge that it sets.

    If nothing is left, the second panel has the implausibilities at the closest point. Of many
    targets it shows the fifteen that count most.

    Parameters
    ----------
    study : Study
        The study to draw.
    figure : matplotlib.figure.Figure, optional
        The figure to draw on; by default, a new one.

    Returns
    -------
    matplotlib.figure.Figure
    """
    view = View.of(study)
    view.definition.need_targets("plots.ruled_out")
    tested_as = view.problem.tested_as
    names = list(dict.fromkeys(tested_as))
    region = view.fit.region()
    sample = view.fit.sample
    rng = view.rng()
    cutoff = region.bands.cutoff
    with one_blas_thread():
        box = region.space.draw(affordable(region, 1000, 4000), rng)
        out = region.energy(box, 0.0, DRAWS) > 0
        alone = (_by_target(region, tested_as, box[out]) > cutoff).sum(axis=0) / len(box)
        close = (
            edge_shares(region, sample.points, rng, tested_as)
            if sample.found
            else _by_target(region, tested_as, sample.points[:1], None)[0]
        )
    if region.covariance is not None:
        names.append("all, by their covariance")
    order = np.argsort(-(alone + 3 * close / (close.max() or 1)), kind="stable")[:MOST_TARGETS]
    order = order[np.argsort(-alone[order], kind="stable")]
    labels = [style.label(names[j], width=32) for j in order]
    lines = max(text.count("\n") for text in labels)
    figure = style.canvas(figure, WIDTH, 0.75 + (0.27 + 0.1 * lines) * len(order))
    left, right = map(style.tidy, figure.subplots(1, 2, sharey=True))
    verb = "rules out alone" if region.nth == 1 else "helps to rule out"
    _bars(left, alone[order], [_percent(v) for v in alone[order]], BLUE, 1)
    style.title(left, f"Share of the {'allowed ' * bool(region.space.allowed)}box that it {verb}")
    if sample.found:
        _bars(right, close[order], [f"{v:.0%}" for v in close[order]], ORANGE, close.max() or 1)
        style.title(right, "Share of the region's edge that it sets")
    else:
        texts = [style.number(v, 3) for v in close[order]]
        _bars(right, close[order], texts, ORANGE, max(close.max(), cutoff))
        right.axvline(cutoff, color=INK, lw=0.9, ls="--")
        right.set_xticks([cutoff], ["cutoff"])
        style.title(right, "Implausibility at the closest point")
    left.set_yticks(range(len(order)), labels)
    left.set_ylim(len(order) - 0.4, -0.6)
    return figure


def _by_target(
    region: Region, tested_as: Sequence[str], points: np.ndarray, draws: int | None = DRAWS
) -> np.ndarray:
    """Implausibilities, with the multivariate one as a last column if the study has it."""
    assessed = region.assess(points, draws)
    return np.column_stack(
        [by_test(tested_as, assessed.by_target)]
        + [assessed.joint] * (region.covariance is not None)
    )


def edge_shares(
    region: Region, points: np.ndarray, rng: np.random.Generator, tested_as: Sequence[str] = ()
) -> np.ndarray:
    """How often each target is the one that stops a walk out of the region.

    Walks start at NROY `points`, in directions shaped like the region, and are bisected. Those
    that end at a wall of the box, or at a constraint, do not count. A walk is stopped by `nth`
    targets together if so many are past the cutoff, and otherwise by the worst one alone.
    """
    inside = points[rng.integers(len(points), size=affordable(region, 2000, 6000) // _HALVINGS)]
    steps = np.subtract(*points[rng.integers(len(points), size=(2, len(inside)))])
    outside = np.clip(inside + 3 * steps, 0, 1)
    left = region.energy(outside, 0.0, DRAWS) > 0
    inside = inside[left]
    outside = outside[left]
    for _ in range(_HALVINGS):
        middle = (inside + outside) / 2
        out = region.energy(middle, 0.0, DRAWS) > 0
        outside[out] = middle[out]
        inside[~out] = middle[~out]
    by_target = _by_target(region, tested_as, outside[region.space.admits(outside)])
    worst = np.argsort(-by_target, axis=1)[:, : region.nth]
    together = nth_largest(by_target, region.nth) > region.bands.cutoff
    culprits = np.append(worst[:, 0], worst[together, 1:])
    return np.bincount(culprits, minlength=by_target.shape[1]) / max(len(culprits), 1)


def _percent(share: float) -> str:
    return "over 99.9%" if share > 0.999 else f"{share:.1%}" if share > 0.98 else f"{share:.0%}"


def _bars(ax: Axes, values: np.ndarray, texts: list[str], colour: str, longest: float) -> None:
    bars = ax.barh(range(len(values)), values, 0.68, color=colour)
    ax.bar_label(bars, texts, padding=3, size=SMALL, color=INK)
    ax.set(xticks=[], xlim=(0, 1.22 * longest))
    ax.spines["bottom"].set_visible(False)
    ax.tick_params(left=False)
