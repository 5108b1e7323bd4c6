"""How a model misses its observations, and what to put in the study file, in words."""

from collections.abc import Sequence

from hmwave.advice.wording import roughly
from hmwave.problem.arrays import ArrayTarget
from hmwave.problem.problem import Problem
from hmwave.schema import ByName, Estimate, Misfit, Residuals
from hmwave.tables import counted, listing

_NOTICEABLE = 1.5  # overdispersion, which widens each range by a fifth

IN_DOUBT = (
    "The closest fit may miss the observations by more than their errors allow, but the emulators "
    "are still too vague to tell."
)
TOO_SURE = "The model does not fit, so this {} is too narrow, and may be in the wrong place."
UNCHECKED = (
    "An earlier release scored this study, and did not check whether the stated errors explain the "
    "residuals. `hmwave fit` does."
)


def _chi_squared(value: float, freedom: int) -> str:
    return f"chi-squared is {value:,.0f} on {counted(freedom, 'degree')} of freedom"


def _stretches(ends: Sequence[Sequence[str]]) -> str:
    labels = [[name[name.rindex("[") + 1 : -1] for name in pair] for pair in ends]
    return " and ".join(f"at {a}" if a == b else f"from {a} to {b}" for a, b in labels)


def _where_it_misses(residuals: Residuals) -> list[str]:
    sides = [("low", residuals["too_low"]), ("high", residuals["too_high"])]
    parts = [f"too {side} {_stretches(ends)}" for side, ends in sides if ends]
    return [f"The fit is {', and '.join(parts)}."] * bool(parts)


def _size(learned: Estimate, value: float) -> str:
    return f"{roughly(100 * value)}%" if learned["relative"] else roughly(value)


def spelt_length(length: float | ByName) -> str:
    if not isinstance(length, dict):
        return f"a length of {roughly(length)}"
    each = ", ".join(f"{roughly(own)} along {name}" for name, own in length.items())
    return f"{'lengths' if len(length) > 1 else 'a length'} of {each}"


def series_misfit(
    array: ArrayTarget,
    entry: Misfit,
    residuals: Residuals,
    suggested: Estimate,
    is_too_large: bool,
    is_correlated: bool,
) -> list[str]:
    """What is wrong with a series' residuals, where, and the remedy."""
    faults = []
    if is_too_large:
        figures = _chi_squared(residuals["chi_squared"], residuals["freedom"])
        faults.append(f"are {roughly(entry['size'])} times as large as stated ({figures})")
    if is_correlated:
        faults.append(f"have a correlation of {entry['correlation']:.2f} between neighbours")
    stated = " in place of what it has" * bool(array.discrepancies.any())
    remedy = (
        f"Give '{array.name}' discrepancy = \"estimate\"{stated}; the residuals suggest about "
        f"{_size(suggested, suggested['discrepancy'])}, with "
        f"{spelt_length(suggested['length'])}."
    )
    return [
        f"At the closest fit, the residuals of '{array.name}' {' and '.join(faults)}.",
        *_where_it_misses(residuals),
        remedy,
    ]


def outliers(
    names: Sequence[str], sizes: Sequence[float], is_set_aside: bool, is_early: bool
) -> str:
    """`sizes` are the readings less the closest fit, in sd. It `is_early` while few runs match."""
    each = ", ".join(
        f"'{name}' is {roughly(abs(size))} sd {'above' if size > 0 else 'below'}"
        for name, size in zip(names, sizes, strict=True)
    )
    them = "it" if len(names) == 1 else "them"
    effect = (
        f"The region and the posterior leave {them} out."
        if is_set_aside
        else f"As you have set nth, the region still counts {them}, and may have lost the truth."
    )
    remedy = f"Check {them}, and correct {them} or leave {them} blank."
    if is_early:
        remedy = f"A closer fit may yet explain {them}."
    return f"The reading {each} the closest fit, which explains the others. {effect} {remedy}"


def trade_off(misses: ByName) -> list[str]:
    """What single values that conflict would each have to give."""
    if not misses:
        return []
    each = ", or ".join(f"'{name}' by {roughly(miss)}" for name, miss in misses.items())
    return [
        "A discrepancy cannot be learned from single numbers, so you must choose. A setting that "
        f"meets the other targets misses {each}. Give the target that you trust least a "
        "discrepancy of about its miss."
    ]


def values_misfit(names: list[str], chi_squared: float, freedom: int, misses: ByName) -> list[str]:
    remedy = ["Check their errors, or give them a discrepancy."]
    return [
        f"The targets {listing(names, 4)} pull against each other: at the closest fit, "
        f"{_chi_squared(chi_squared, freedom)}.",
        *(trade_off(misses) or remedy),
    ]


def _units(learned: Estimate, problem: Problem) -> tuple[str, str]:
    """Those of a series' discrepancy and of its length, each after a space, if they are known."""
    points = problem.points.get(learned["output"])
    target = problem.targets.get(points.names[0]) if points else None
    if not (points and target):
        return "", ""
    of_size = f" {target.units}" if target.units and not learned["relative"] else ""
    return of_size, "" if points.groups[0].axis.holds == "numbers" else " days"


def learned_sentence(learned: Estimate, problem: Problem) -> str:
    of_size, of_length = _units(learned, problem)
    low, high = (_size(learned, end) for end in learned["discrepancy_interval"])
    interval = " to ".join(map(roughly, learned["length_interval"]))
    sentence = (
        f"The discrepancy of '{learned['output']}' is estimated at "
        f"{_size(learned, learned['discrepancy'])}{of_size} (90% interval {low} to {high}), with "
        f"{spelt_length(learned['length'])}{of_length}{f' ({interval})' * bool(interval)}."
    )
    if learned["within_errors"]:
        sentence += " The stated errors could account for that, so there may be none."
    if learned["overdispersion"] < _NOTICEABLE:
        return sentence
    return (
        f"{sentence} The misses come in bursts, which leaves the parameters up to "
        f"{roughly(learned['overdispersion'] ** 0.5)} times less certain. The region and the "
        "posterior allow for that."
    )


def distribution_hint(series: str, distribution: str) -> str:
    """For sds that follow the readings, as this `distribution`'s follow the true value."""
    how = "a share" if distribution == "lognormal" else "the root"
    instead = " in place of its sd" * (distribution == "poisson")
    return (
        f"Each sd of '{series}' is {how} of its reading, so low readings count for too much and "
        f'pull the fit down. Give it distribution = "{distribution}"{instead}.'
    )
