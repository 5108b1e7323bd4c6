"""The likelihood of targets of which some are arrays with error models of their own."""

from collections.abc import Mapping

import numpy as np

from hmwave.calibrate.likelihood import Derivatives, Observations, TargetLikelihood
from hmwave.emulate.outputs import OutputModel
from hmwave.match.array_level import ArrayLevel
from hmwave.scale import Scales


class Likelihood:
    """The product of the `arrays`' likelihoods and that of the `plain` targets, at one level.

    The `model`, on its `scales`, is of them all. An array shares no latent output with the rest.
    Each array has the power to which its likelihood is raised.

    Attributes
    ----------
    blocks : the latent outputs that act together, in sets
    """

    def __init__(
        self,
        model: OutputModel,
        scales: Scales,
        seen: Observations,
        plain: np.ndarray,
        arrays: Mapping[ArrayLevel, float],
    ) -> None:
        place_of = {emulator: place for place, emulator in enumerate(model.emulators)}

        def latents(part: OutputModel) -> np.ndarray:
            return np.array([place_of[emulator] for emulator in part.emulators], dtype=int)

        self._arrays = [(latents(own.model), own) for own in arrays if own.model.emulators]
        self._powers = arrays
        self.blocks = [own for own, _ in self._arrays]
        self._plain = None
        places = np.flatnonzero(np.isin(model.columns, plain))
        if len(places):
            rest = OutputModel.join([model], model.columns[places])
            own_scales = Scales(scales[place] for place in places.tolist())
            self._plain = TargetLikelihood(rest, seen.on(rest.columns, own_scales))
            self._latents = latents(rest)
            self.blocks += [self._latents[own] for own, _ in self._plain.blocks]

    def __call__(
        self, mean: np.ndarray, variance: np.ndarray, with_derivatives: bool = True
    ) -> tuple[np.ndarray, list[Derivatives]]:
        """As `TargetLikelihood`. An array's derivatives cost as much again, so are optional."""
        total = np.zeros(mean.shape[1])
        blocks = []
        if self._plain:
            total, plain = self._plain(mean[self._latents], variance[self._latents])
            blocks = [block._replace(latents=self._latents[block.latents]) for block in plain]
        for latents, level in self._arrays:
            power = self._powers[level]
            derivatives = []
            for rows in np.array_split(np.arange(len(total)), 1 + len(total) // level.chunk):
                latent = mean[latents][:, rows], variance[latents][:, rows]
                own_mean, sd = level.moments(*latent)
                found = level.reconcile(own_mean, sd)
                total[rows] += power * level.log_likelihood(found, sd)
                if with_derivatives:
                    derivatives.append(level.derivatives(found, sd, *latent))
            if derivatives:
                joined = (
                    power * np.concatenate(own, axis=-1) for own in zip(*derivatives, strict=True)
                )
                blocks.append(Derivatives(latents, *joined))
        return total, blocks
