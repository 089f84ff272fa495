"""A paragraph for a paper: the model, what was done to the table, and how the edges were chosen."""

import numpy as np

from dglasso_jax._support.errors import listed
from dglasso_jax.analysis.preprocessing.quality import without_stuck_rows
from dglasso_jax.analysis.results import summary
from dglasso_jax.analysis.results.edges import edge_table
from dglasso_jax.analysis.results.fields import Fields, Origin
from dglasso_jax.analysis.results.summary import plural

# How the text cites each work, and its entry in the list.
REFERENCES = {
    "Box and Cox, 1964": "Box, G. E. P. and Cox, D. R. (1964). An analysis of transformations. "
    "Journal of the Royal Statistical Society B.",
    "Chouzenoux and Elvira, 2024": "Chouzenoux, É. and Elvira, V. (2024). Sparse graphical linear "
    "dynamical systems. Journal of Machine Learning Research.",
    "Granger, 1969": "Granger, C. W. J. (1969). Investigating causal relations by econometric "
    "models and cross-spectral methods. Econometrica.",
    "Lange et al., 1989": "Lange, K. L., Little, R. J. A. and Taylor, J. M. G. (1989). Robust "
    "statistical modeling using the t distribution. Journal of the American Statistical "
    "Association.",
    "Liang et al., 2008": "Liang, F., Paulo, R., Molina, G., Clyde, M. A. and Berger, J. O. "
    "(2008). Mixtures of g-priors for Bayesian variable selection. Journal of the American "
    "Statistical Association.",
    "Swamy, 1970": "Swamy, P. A. V. B. (1970). Efficient inference in a random coefficient "
    "regression model. Econometrica.",
    "Zou, 2006": "Zou, H. (2006). The adaptive lasso and its oracle properties. Journal of the "
    "American Statistical Association.",
}


def methods(graphs: Fields) -> str:
    parts = (_table, _adjustments, _model, _choice, _outcome)
    text = " ".join(sentence for part in parts for sentence in part(graphs))
    cited = [entry for key, entry in REFERENCES.items() if key in text]
    return "\n".join([text, "", "References", *cited]) + "\n"


def _in_words(parts: list[str]) -> str:
    return " and ".join([", ".join(parts[:-1]), parts[-1]] if len(parts) > 2 else parts)


def _table(graphs: Fields) -> list[str]:
    table, recordings = graphs.table, graphs._recordings
    size = f"{plural(table.shape[1], 'column')} over {plural(len(table), 'time step')}"
    if len(recordings.lengths) > 1:
        subjects = plural(int(recordings.subjects.max()) + 1, "subject")
        size += f", in {len(recordings.lengths)} recordings of {subjects}"
    said = [f"The table had {size}."]
    if step := table.attrs.get("step"):
        said.append(
            f"Each reading was put in the nearest row of {step}, and the "
            f"{table.attrs.get('averaged', 0)} readings that shared a row were averaged."
        )
    if missing := int(table.isna().sum().sum()):
        said.append(
            f"It had {plural(missing, 'missing value')} ({missing / table.size:.1%}), which the "
            "Kalman filter passed over."
        )
    if table[graphs.inputs].isna().any(axis=None):
        said.append("Gaps in the inputs were interpolated.")
    if idle := list(np.array(graphs.names, object)[~graphs._scaling.columns.fitted]):
        said.append(f"We left out {listed(idle)} as constant, empty or a duplicate.")
    return said


def _adjustments(graphs: Fields) -> list[str]:
    said = [f"We took {what} (Box and Cox, 1964)." for what in summary.transformed(graphs)]
    values = graphs._modelled[graphs.names].to_numpy()
    kept, _ = without_stuck_rows(values, graphs.names, graphs.table.index)
    if stuck := int((np.isnan(kept) != np.isnan(values)).any(1).sum()):
        said.append(f"We took {stuck} rows as missing, since each repeated the row before.")
    if count := len(graphs._outliers):
        said.append(
            f"We masked {plural(count, 'glitched cell')} as missing, for lying far outside the "
            "rest of the column."
        )
    if removed := summary.removed(graphs):
        said.append(
            f"Since shared changes of level make false edges, we removed {_in_words(removed)}."
        )
    if np.ptp(graphs._scales):
        said.append(
            "The shocks differed in size from row to row, so we rescaled the rows, and those with "
            "large shocks count for less (Lange et al., 1989)."
        )
    return [*said, "The variables were standardised for the fit."]


def _model(graphs: Fields) -> list[str]:
    origin, causes = graphs._origin, plural(graphs.factors, "hidden cause")
    noise = "observation noise" if graphs.R.any() else "no observation noise"
    noise += " of a given variance" * bool(origin and "R" in origin.given and graphs.R.any())
    said = [
        f"We fitted a Gaussian state-space model with {summary.lags_in_words(graphs)} and {noise}.",
        "In it, a directed edge means that the past of one variable helps to predict another, "
        "given the past of all the others (Granger, 1969), and an undirected edge means that two "
        "variables' shocks go together, given all the other shocks.",
    ]
    said += [
        f"The latent variable {name!r} was measured by {listed(latent.columns)}."
        for name, latent in graphs._measurement.latents.items()
    ]
    if graphs.inputs:
        said.append(f"The inputs, which drive the variables, were {listed(graphs.inputs)}.")
    if graphs.factors:
        kind = "a state with a memory" if len(graphs._causes.memory) else "a principal component"
        said.append(f"We estimated and took out {causes}, modelling a cause as {kind}.")
    if origin and origin.unlike_subjects:
        said.append(
            "Each subject's effects were drawn around the shared ones, with variances learnt from "
            "the data (Swamy, 1970)."
        )
    return said


def _choice(graphs: Fields) -> list[str]:
    fit = "fitted by DGLASSO (Chouzenoux and Elvira, 2024)"
    if (origin := graphs._origin) is None:
        return [
            f"The edges were {fit} in dglasso-jax 0.3 or earlier, which did not record how they "
            "were chosen."
        ]
    kinds = {"lambda_A": "directed", "lambda_P": "undirected"}
    held = [kind for name, kind in kinds.items() if name in origin.given]
    searched = [kind for kind in kinds.values() if kind not in held]
    said = [f"The penalty on the {_in_words(held)} edges was fixed by us."] if held else []
    said += _search(origin, searched) if searched else []
    said += [
        f"Some edges were {how} beforehand."
        for name, how in (("known", "taken as known"), ("forbidden", "ruled out"))
        if name in origin.given
    ]
    penalties = ", with adaptive penalties (Zou, 2006)" * bool(searched)
    said.append(f"The weights were {fit}{penalties}, in dglasso-jax {origin.version}.")
    if origin.bootstrap:
        said.append(
            f"Frequencies and {origin.level:.0%} intervals come from a parametric bootstrap of the "
            f"whole procedure, with {origin.bootstrap} series and the seed {origin.seed}."
        )
    return said


def _search(origin: Origin, kinds: list[str]) -> list[str]:
    terms = "linear and nonlinear terms" if origin.nonlinear else "linear terms"
    among = f", among {terms} up to lag {origin.lags_tried}" * ("directed" in kinds)
    said = [
        f"The {_in_words(kinds)} edges were chosen by a stepwise search for the most probable "
        f"model{among}, with a g-prior on each weight (Liang et al., 2008) and a chance of an edge "
        "that was learnt from the data."
    ]
    if origin.fdr is not None:
        said.append(f"We kept as many as hold the expected false discovery rate to {origin.fdr:g}.")
    if origin.part == "group":
        said.append("This group got every edge that was chosen in any group, or in all together.")
    return said


def _outcome(graphs: Fields) -> list[str]:
    edges = edge_table(graphs, False, False)
    part = graphs._origin and graphs._origin.part
    said = [f"The result has {summary.edge_counts(edges)}."]
    if curved := int((edges.form == "nonlinear").sum()):
        said.append(
            f"Among them {'is' if curved == 1 else 'are'} {plural(curved, 'nonlinear edge')}."
        )
    if part == "subject":
        said.append("It holds one subject's posterior means, from a fit to all the subjects.")
    return said + ["The fit did not converge."] * (not graphs.converged)
