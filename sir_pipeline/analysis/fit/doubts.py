"""Standard errors, and warnings that a fit may be unreliable."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy import stats

from sir_pipeline.analysis.factors import Factor
from sir_pipeline.analysis.fit.descent import Descent
from sir_pipeline.analysis.fit.diagnostics import R_HAT
from sir_pipeline.analysis.fit.likelihoods import Binomial, Normal, Poisson
from sir_pipeline.analysis.fit.mcmc import Draws
from sir_pipeline.analysis.fit.objective import Objective
from sir_pipeline.errors import shorten
from sir_pipeline.model.system import Floats
from sir_pipeline.words import listed, show

_MAX_CORRELATION = 0.999
_FAR_TOO_WIDE, _ON_THE_BOUND = 1e-3, 1e-9
_MIN_RESIDUALS = 20
_NEGLIGIBLE_ERROR = 0.1
"""The largest numerical error of a prediction that needs no warning, in standard deviations of its observation."""


def standard_errors(fitted: list[Factor], best: Floats, jacobian: Floats) -> tuple[Floats, list[str]]:
    """`jacobian` is (observation, factor), in standard deviations per unit."""
    norms = np.linalg.norm(jacobian, axis=0)
    scaled_norms = norms * [factor.reach(unit) for factor, unit in zip(fitted, best, strict=False)]
    has_effect = scaled_norms > 1e-6 * scaled_norms.max()
    doubts = [
        f"The data say nothing about {each.name}." for each, used in zip(fitted, has_effect, strict=True) if not used
    ]
    errors = np.full(len(fitted), np.inf)
    if not has_effect.any():
        return errors, doubts
    _, singular, directions = np.linalg.svd(jacobian[:, has_effect] / norms[has_effect], full_matrices=False)
    covariance = (directions.T / np.maximum(singular, 1e-12) ** 2) @ directions
    inflation = np.sqrt(covariance.diagonal())
    # Past this inflation the Jacobian is singular to within its own accuracy.
    errors[has_effect] = np.where(inflation < 1e5, inflation / norms[has_effect], np.inf)
    names = [factor.name for factor, used in zip(fitted, has_effect, strict=True) if used]
    for first, second in combinations(range(len(names)), 2):
        correlation = covariance[first, second] / (inflation[first] * inflation[second])
        # A high correlation does no harm if both values have small standard errors.
        if abs(correlation) > _MAX_CORRELATION and errors[has_effect][[first, second]].max() > 0.05:
            pair = f"{names[first]} and {names[second]}"
            doubts.append(
                f"The data cannot tell {pair} apart (correlation {correlation:.4f}). Fix one from other evidence."
            )
    return errors * [factor.slope(factor.value(unit)) for factor, unit in zip(fitted, best, strict=False)], doubts


def of_ranges(fitted: list[Factor], best: Floats, ends: Floats) -> Iterator[str]:
    for factor, unit, (low, high) in zip(fitted, best, ends.T, strict=False):
        name, bounds = factor.name, [f"lower bound, {show(factor.low)}", f"upper bound, {show(factor.high)}"]
        if min(unit, 1 - unit) < _ON_THE_BOUND:
            yield f"The best {name} is on its {bounds[int(unit > 0.5)]}. Widen its range; its errors do not hold there."
        elif high < _FAR_TOO_WIDE and not factor.logarithmic:
            yield (
                f"The range of {name} is far wider than the data allow, so a better fit may be missed. Narrow it, or "
                "give it `scale: log`."
            )
        elif reached := [text for text, room in zip(bounds, (low, 1 - high), strict=True) if room < _ON_THE_BOUND]:
            yield f"The interval of {name} is cut short by its {' and its '.join(reached)}."


def of_other_optima(objective: Objective, found: Descent, ends: Floats, threshold: float) -> Iterator[str]:
    size = len(objective.own)
    for units, loss, converged in zip(found.units[1:, :size], found.losses[1:], found.converged[1:], strict=True):
        is_outside = ((units < ends[0, :size] - 1e-6) | (units > ends[1, :size] + 1e-6)).any()
        if converged and is_outside and loss < found.losses[0] + threshold + 1:
            values = ", ".join(
                f"{each.name} = {show(each.value(unit), 4)}" for each, unit in zip(objective.own, units, strict=True)
            )
            yield f"Another optimum fits about as well: {values}. The intervals and draws are of the best alone."
            return


def of_the_search(found: Descent, losses: Floats) -> Iterator[str]:
    """`losses` are those of the global search."""
    if not found.converged[0]:
        yield (
            "The search reached its computing limit before it had converged, so this is not the best fit, and may be "
            "far from it. Narrow the ranges, or fix a value."
        )
    if (failed := np.isinf(losses).mean()) > 0.01:
        yield (
            f"Runs are flagged, undefined or far too stiff in {failed:.0%} of the ranges, which were not compared with "
            "the data."
        )


def of_accuracy(with_error_estimate: Objective, objective: Objective, best: Floats) -> Iterator[str]:
    """Warn if the best run, or the convolution with a reporting delay, is numerically inaccurate."""
    if np.isnan(with_error_estimate.means(best[None])).any():
        yield "The best fit's run is not ok at a tolerance of 1e-6, and may be inaccurate. Sweep it to see why."
    if any(each.delay for each in objective.predictor.columns.values()):
        means = objective.means(best[None])
        finer = replace(objective, predictor=replace(objective.predictor, refinement=4)).means(best[None])
        variance = objective.likelihood.variance(means, objective.dispersions(best[None]))
        error = np.max(abs(finer - means) / np.sqrt(np.maximum(variance, 1e-8 * np.nanmax(means) ** 2)))
        if error > _NEGLIGIBLE_ERROR:
            yield (
                f"The curve changes too abruptly for its reporting delay to be applied closely: a value is off by "
                f"{show(error, 2)} standard deviations. Write the delay as compartments, with `stages`."
            )


def of_intervals(fitted: list[Factor], is_approximate: np.ndarray) -> Iterator[str]:
    if names := [factor.name for factor, rough in zip(fitted, is_approximate, strict=True) if rough]:
        yield (
            f"The intervals of {shorten(listed(names), 200)} are approximate: their profiles were not followed to the "
            "end. Fit fewer values, or use `draws`."
        )


def of_draws(draws: Draws) -> Iterator[str]:
    if draws.r_hat > R_HAT:
        yield (
            f"R-hat is {draws.r_hat:.3f}, and {R_HAT} was not met: the MCMC chains have not converged, so do not "
            "rely on the draws. Fix a value, or give priors."
        )
    elif draws.effective < len(draws.units) / 2:
        yield f"The {len(draws.units):,} draws are worth only {draws.effective:,.0f} independent ones."


def of_residuals(objective: Objective, means: Floats, residuals: dict[str, Floats]) -> Iterator[str]:
    """`residuals` are in standard deviations, by column."""
    likelihood, everything = objective.likelihood, np.concatenate(list(residuals.values()))
    is_exact = np.linalg.norm(means - likelihood.seen) < 1e-3 * np.linalg.norm(likelihood.seen)
    for part in likelihood.parts:
        own, seen, names = everything[part.rows], part.noise.seen, listed(part.names)
        degrees_of_freedom, squares = max(len(own) - len(objective.own) * len(own) / len(everything), 1), own @ own
        if isinstance(part.noise, Poisson | Binomial) and squares > max(
            1.5 * degrees_of_freedom, stats.chi2.isf(1e-3, degrees_of_freedom)
        ):
            is_poisson = isinstance(part.noise, Poisson)
            fix = (
                "Use `likelihood: negative_binomial`." if is_poisson else "The model or the survey's design may be why."
            )
            yield (
                f"The data of {names} scatter {show(np.sqrt(squares / degrees_of_freedom), 2)} times as widely as "
                f"{'Poisson' if is_poisson else 'binomial'} counts, so the intervals are too narrow. {fix}"
            )
        if isinstance(part.noise, Normal) and len(seen) <= 2 * len(objective.own) and not likelihood.least_squares:
            yield f"{names} has too few values for a variance of its own, and may be fitted too closely."
        if isinstance(part.noise, Normal) and len(seen) >= _MIN_RESIDUALS and not is_exact:
            small, large = (np.sqrt(np.mean(each**2)) for each in np.array_split(own[np.argsort(means[part.rows])], 2))
            if large > 4 * small and (seen >= 0).all() and (seen % 1 == 0).all():
                yield (
                    f"Large values scatter {show(large / small, 2)} times as widely as small ones, and least squares "
                    "takes them to be alike. For counts, use `likelihood: negative_binomial`."
                )
    if is_exact:
        return
    for name, values in residuals.items():
        above = values > 0
        changes, expected = np.count_nonzero(np.diff(above)), 2 * above.sum() * (~above).sum() / len(values)
        correlation = values[1:] @ values[:-1] / (values @ values)
        if (
            len(values) >= _MIN_RESIDUALS
            and correlation > max(0.5, 3.5 / len(values) ** 0.5)
            and (changes < 0.75 * expected or correlation > 0.75)
        ):
            yield (
                f"{name} stays above or below the fit for long stretches. The model misses something, or these are "
                "running totals (`cumulative`), and the intervals are too narrow."
            )
