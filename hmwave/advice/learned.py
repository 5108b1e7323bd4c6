"""What was learned, in words."""

import math
from collections.abc import Mapping, Sequence

from hmwave.advice.wording import about, extent, roughly, span
from hmwave.problem.problem import Problem
from hmwave.problem.settings import MANY_TARGETS
from hmwave.schema import ByName, Explanation, KnownCombination, Scores
from hmwave.tables import listing

_LISTED = 6  # names or combinations in a sentence
_NARROWED = 0.5  # of its range, below which a parameter is said to be known alone
_UNTOUCHED = 0.9  # of its range, above which it is said to keep it
_MATTERS = 0.05  # of an output's variance, which is about twice the error in a share
ADDS_LITTLE = 1.1  # a factor on the volume that is within the sampling error of the wave's own
RELIABLE = 0.8  # of a region should pass, or else it is over a quarter larger than the true one
IMPORTANCE = (
    "The shares are Shapley effects. Parameters that move together over the region share the "
    "credit, even where only one of them acts on the output."
)


def percent(share: float) -> str:
    return f"{roughly(100 * share)}%"


def _product(powers: Mapping[str, float]) -> str:
    return " * ".join(name + f"^{power:g}" * (power != 1) for name, power in powers.items())


def formula(weights: Mapping[str, float], is_log: bool) -> str:
    """As in "a * b^2 / c", or "a + 2 b - c". Some weight is above zero."""
    plain = {name if name.isidentifier() else f"'{name}'": own for name, own in weights.items()}
    above = {name: own for name, own in plain.items() if own > 0}
    below = {name: -own for name, own in plain.items() if own < 0}
    if is_log:
        divisor = f"({_product(below)})" if len(below) > 1 else _product(below)
        return f"{_product(above)} / {divisor}" if below else _product(above)
    added, taken = (
        [f"{own:g} " * (own != 1) + name for name, own in side.items()] for side in (above, below)
    )
    return " - ".join([" + ".join(added), *taken])


def brief_span(low: float, high: float) -> str:
    """An interval, rounded outwards to two digits of its width."""
    if low == high:
        return f"{low:.12g}"
    if not high - low < math.inf or 0 < 20 * low < high:
        return span(low, high)
    step = 10.0 ** (math.floor(math.log10(high - low)) - 1)
    return f"{math.floor(low / step) * step:.12g} to {math.ceil(high / step) * step:.12g}"


def _combination(entry: KnownCombination) -> str:
    name = entry["name"]
    if len(entry["weights"]) > 2 * _LISTED:
        name = f"A {'product' if entry['log'] else 'sum'} of {len(entry['weights'])} parameters"
    scale = ", on a log scale" * entry["log"]
    left = f"{percent(entry['left'])} of its prior range{scale}"
    return f"{name} is {brief_span(*entry['range'])}, which is {left}."


def known(explanation: Explanation, scores: Scores) -> list[str]:
    """The combinations, and then the parameters that are known alone, and those that are not."""
    entries = explanation["combinations"]
    left = explanation["left"]
    sentences = [_combination(entry) for entry in entries[:_LISTED]]
    if not entries and len(left) > 1:
        sentences.append("No sum, product or ratio was found that is known better than its parts.")
    narrowed = [
        f"'{name}' is {extent(scores['ranges'][name])} ({percent(share)} of its range)"
        for name, share in sorted(left.items(), key=lambda pair: pair[1])
        if share <= _NARROWED
    ]
    if narrowed:
        more = f", and {len(narrowed) - _LISTED} more are narrowed" * (len(narrowed) > _LISTED)
        sentences.append(f"Alone, {', '.join(narrowed[:_LISTED])}{more}.")
    combined = {name for entry in entries for name in entry["weights"]}
    whole = [name for name, share in left.items() if share > _UNTOUCHED]
    if together := [name for name in whole if name in combined]:
        sentences.append(f"Known only in combination: {listing(together)}.")
    if apart := [name for name in whole if name not in combined]:
        sentences.append(f"Hardly narrowed, and in no such combination: {listing(apart)}.")
    return sentences


def causes(shares: ByName) -> str:
    """The parameters that matter to an output, as in "a 60%, b 35%"."""
    ranked = sorted(shares.items(), key=lambda pair: -pair[1])
    if not ranked[0][1]:
        return "nothing: it does not vary"
    shown = [pair for pair in ranked[:_LISTED] if pair[1] >= _MATTERS] or ranked[:1]
    return ", ".join(f"{name} {share:.0%}" for name, share in shown)


def times(factor: float) -> str:
    return f"{float(f'{factor:.2g}'):,.12g} times" if factor < 1e9 else f"{factor:.0e} times"


def work(explanation: Explanation) -> list[str]:
    """Which targets the region rests on, and which pull against each other."""
    factors = {name: own for name, own in explanation["targets"].items() if own is not None}
    working = [(name, own) for name, own in factors.items() if own >= ADDS_LITTLE]
    sentences = []
    if working:
        (first, factor), *others = working[:_LISTED]
        rest = "".join(f"; without '{name}', {times(own)}" for name, own in others)
        sentences.append(f"Without '{first}' the region would be {times(factor)} as large{rest}.")
    if idle := [name for name, own in factors.items() if own < ADDS_LITTLE]:
        which = listing(idle, _LISTED)
        subject = f"any one of {which}" if len(idle) > 1 else which
        sentences.append(f"Without {subject} it would grow by under a tenth.")
        if not working:
            sentences[-1] = f"Without {subject}, the region would grow by under a tenth."
    for pull in explanation["pulls"]:
        first, second = pull["targets"]
        sentences.append(
            f"'{first}' and '{second}' pull against each other: over the region, the better one is "
            f"met, the worse the other is (correlation {pull['correlation']:.2f})."
        )
    return sentences


def overstated(target: str, passing: float, today: float) -> str:
    return (
        f"The factor for '{target}' is probably too large, as the emulators are poor in the region "
        f"without it: {about(passing)} of that should really match, against {about(today)} of "
        "today's."
    )


def summary(explanation: Explanation, scores: Scores) -> list[str]:
    return [*known(explanation, scores), *work(explanation)]


def limits(
    problem: Problem, growth: Mapping[str, float | None], untrusted: Sequence[str]
) -> list[str]:
    """What an explanation leaves out, by name, and why."""
    space = problem.inputs
    notes = []
    if choices := [name for name, words in space.words.items() if words]:
        notes.append(f"Choices have no order, so no combination has {listing(choices)}.")
    if not space.has_uniform_priors:
        notes.append("Importance weighs the region by the priors. Ranges and volumes do not.")
    if problem.emulator.noisy:
        notes.append("Importance is of each output's mean, and leaves out the simulator's noise.")
    if untrusted:
        notes.append(
            f"There is no importance for {listing(untrusted)}, whose emulator is missing or failed "
            "its check. `hmwave diagnose` gives the remedy."
        )
    if problem.grids:
        notes.append(
            "A grid's importance weighs its cells by their errors. `hmwave explain --output` "
            "weighs one grid's cells alike."
        )
    if len(problem.grids) > 1:
        notes.append(f"The grids {listing(list(problem.grids))} share one test, and count as one.")
    if unmeasured := [name for name, factor in growth.items() if factor is None]:
        is_correlated = problem.errors.covariance and len(growth) > MANY_TARGETS
        cause = (
            f"over {MANY_TARGETS} targets share a covariance"
            if is_correlated
            else "a short search could not span the region without it"
        )
        notes.append(
            f"How far {listing(unmeasured, _LISTED)} narrowed the region is not measured, as "
            f"{cause}. `hmwave what-if --without` measures one."
        )
    return notes


def passing_share(scores: Scores) -> float | None:
    """Of a region, the share that should pass the `nth` rule if it were run."""
    return scores.get("expected_within_nth", scores.get("expected_matches"))


def doubts(scores: Scores, answer: str) -> list[str]:
    """Why an `answer` that rests on the region may mislead."""
    warnings = []
    if "does_not_fit" in scores:
        warnings.append(
            f"The model does not fit, so the region is too narrow, and {answer} may be wrong. "
            f"{scores['closest_fit']['message']}"
        )
    passing = passing_share(scores)
    if passing is not None and passing < 0.5:
        warnings.append(
            f"The emulators are still vague: {about(passing)} of the region should really match. "
            f"So {answer} may change with more waves."
        )
    return warnings
