"""A simulator's noise and modes, in words."""

from hmwave.schema import ModeSummary, NoiseCheck

_UNEVEN = 1.5  # the ratio of the largest sd to the least, from which the range is worth telling
_WRONG = (
    1.35  # the factor on the sd that left-out runs may call for; a third of 100 runs err by 1.3
)


def modes_sentence(modes: ModeSummary, where: str = "here") -> str:
    name = f"'{modes['output']}'"
    share = modes["lower_share"]
    some = "under 1%" if share < 0.01 else "over 99%" if share > 0.99 else f"about {share:.0%}"
    what = "die out" if modes["dies_out"] else "take the lower mode"
    return (
        f"Runs split in two: {some} of runs {what} {where}, with {name} near {modes['lower']:.3g} "
        f"against {modes['upper']:.3g}."
    )


def noise_sentence(check: NoiseCheck) -> str:
    least = check["least_sd"]
    largest = check["largest_sd"]
    if largest > _UNEVEN * least:
        return f"Its noise has an sd from {least:.2g} to {largest:.2g} across the runs."
    return f"Its noise has an sd of about {(least * largest) ** 0.5:.2g}."


def noise_fault(check: NoiseCheck, runs: int) -> str | None:
    """What is wrong with the learned noise, if anything is, and the remedy."""
    if check["identical"]:
        return (
            "Every replicate gave the same result. If the simulator is stochastic, have it use "
            "each run's seed; if not, remove noisy and replicates."
        )
    for place, error in (("least", check["quiet_rms_error"]), ("largest", check["loud_rms_error"])):
        if error > max(_WRONG, 1 + 3.5 / runs**0.5):
            return (
                f"Where the noise is {place}, runs scatter {error:.1f} times as widely as it says, "
                'so matches may be lost there. Run another wave with replicates = "auto".'
            )
    return None
