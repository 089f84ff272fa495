"""From the columns of a table to the variables of the model: transforms, and then indicators."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dglasso_jax.analysis.preprocessing.indicators import Latent, learn_latents, named_indicators
from dglasso_jax.analysis.preprocessing.recordings import Values
from dglasso_jax.analysis.preprocessing.transforms import Transform, choose_transforms


class Measurement(NamedTuple):
    transforms: dict[str, Transform]  # by column
    latents: dict[str, Latent]  # by variable

    @classmethod
    def learn(
        cls, table: pd.DataFrame, inputs: list[str], transform: Any, indicators: Any
    ) -> "Measurement":
        variables = [name for name in table if name not in inputs]
        found = cls(choose_transforms(transform, table, variables), {})
        named = named_indicators({} if indicators is None else indicators, variables, inputs)
        if not named:
            return found
        return found._replace(latents=learn_latents(found.transformed(table), named))

    def transformed(self, table: pd.DataFrame) -> pd.DataFrame:
        changed = {
            name: transform.forward(table[name].to_numpy(), name)
            for name, transform in self.transforms.items()
            if name in table
        }
        return table.assign(**changed) if changed else table

    def modelled(self, table: pd.DataFrame) -> pd.DataFrame:
        """`table` as the model sees it. A latent variable stands where its first indicator did."""
        table = self.transformed(table)
        for latent in self.latents.values():
            first, *others = latent.columns
            table = table.assign(**{first: latent.readings(table)}).drop(columns=others)
        names = {latent.columns[0]: name for name, latent in self.latents.items()}
        return table.rename(columns=names) if names else table

    def known_noise(self, table: pd.DataFrame) -> dict[str, float]:
        return {name: latent.noise(table) for name, latent in self.latents.items()}

    def _of_variables(self, names: list[str]) -> dict[int, Transform]:
        columns = [
            self.latents[name].columns[0] if name in self.latents else name for name in names
        ]
        return {
            at: self.transforms[name] for at, name in enumerate(columns) if name in self.transforms
        }

    def back(self, names: list[str], means: Values, variances: Any = 0.0) -> tuple[Values, Values]:
        """The means and the variances of these variables in the data's units."""
        means, variances = means.copy(), variances + np.zeros_like(means)
        for at, transform in self._of_variables(names).items():
            means[:, at], variances[:, at] = transform.back(means[:, at], variances[:, at])
        return means, variances

    def log_jacobian(self, names: list[str], values: Values) -> float:
        """What turns the log-density of these modelled `values` into that in the data's units."""
        each = self._of_variables(names).items()
        return sum(np.nansum(one.log_slope(one.back(values[:, at])[0])) for at, one in each)

    @classmethod
    def from_json(cls, saved: list[dict[str, list]]) -> "Measurement":
        transforms, latents = saved
        return cls(
            {name: Transform(*parts) for name, parts in transforms.items()},
            {name: Latent(*parts) for name, parts in latents.items()},
        )
