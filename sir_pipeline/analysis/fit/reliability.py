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
from sir_pipeline.study.study import Study
from sir_pipeline.words import listed, show

# A warning that is often false gets ignored, so each threshold is set where the fault is plain.
_MAX_CORRELATION, _LARGE_STANDARD_ERROR = 0.999, 0.05
"""Epidemic fits often have correlations of 0.99. A higher one matters if an error is this share of its range too."""
_NO_EFFECT, _MOST_INFLATION = 1e-6, 1e5
"""Finite differences cannot resolve a smaller share of the largest effect, nor a more nearly singular Jacobian."""
_FAR_TOO_WIDE, _ON_THE_BOUND, _SAME_POINT = 1e-3, 1e-9, 1e-6
"""Shares of a range. The global search can step over an optimum whose whole interval is within the first."""
_BESIDE = 1e-4
"""Relative to `Factor.reach`: ten times the step of a central difference."""
_MOST_FAILED = 0.01
"""The share of the global search's runs that may fail without a word, as those on a bound do."""
_NOISELESS = 1e-3
"""Data that are fitted this closely came from a model, and their residuals are rounding."""
_OVERDISPERSION, _BY_CHANCE = 1.5, 1e-3
"""The Pearson statistic must be so many times its mean, which makes intervals a fifth too narrow, and this unlikely."""
_MIN_RESIDUALS, _UNEQUAL_SCATTER = 20, 4
"""Fewer residuals show no pattern. Two halves of so many all but never differ fourfold in scatter by chance."""
_AUTOCORRELATION, _STRONG_AUTOCORRELATION, _STANDARD_ERRORS = 0.5, 0.75, 3.5
"""At a lag of 1, 0.5 triples the variance of a mean. It must also be so many standard errors from 0."""
_FEW_SIGN_CHANGES = 0.75
"""Unless the autocorrelation is strong, a runs test must agree, since two outliers in a row can cause it."""
_NEGLIGIBLE_ERROR = 0.1
"""The largest numerical error of a prediction that needs no warning, in standard deviations of its observation."""


def _borders_on_flagged_runs(objective: Objective, best: Floats) -> np.ndarray:
    """For each of the study's factors. Such a one has no derivative, and the optimiser may have been stopped."""
    offsets = np.eye(len(objective.study_factors), len(best)) * _BESIDE * objective.reach(best[None])
    means = objective.means(np.concatenate([best - offsets, best + offsets]).clip(0, 1))
    return np.asarray(np.isnan(means).reshape(2, len(offsets), -1).any(axis=(0, 2)))


def standard_errors(objective: Objective, best: Floats, jacobian: Floats) -> tuple[Floats, list[str]]:
    """`jacobian` is (observation, factor), in standard deviations per unit."""
    fitted, is_blocked = objective.study_factors, _borders_on_flagged_runs(objective, best)
    norms = np.linalg.norm(jacobian, axis=0)
    scaled_norms = norms * [factor.reach(unit) for factor, unit in zip(fitted, best, strict=False)]
    has_effect = scaled_norms > _NO_EFFECT * scaled_norms.max()
    warnings = [
        f"The best {each.name} borders on values whose runs are flagged, so the estimate may be wrong and its interval "
        "cut short. Fix what flags them."
        if blocked
        else f"The data say nothing about {each.name}, so any forecast that depends on it rests on an assumed value."
        for each, used, blocked in zip(fitted, has_effect, is_blocked, strict=True)
        if blocked or not used
    ]
    errors = np.full(len(fitted), np.inf)
    if not has_effect.any():
        return errors, warnings
    _, singular, directions = np.linalg.svd(jacobian[:, has_effect] / norms[has_effect], full_matrices=False)
    covariance = (directions.T / np.maximum(singular, 1e-12) ** 2) @ directions
    inflation = np.sqrt(covariance.diagonal())
    errors[has_effect] = np.where(inflation < _MOST_INFLATION, inflation / norms[has_effect], np.inf)
    names = [factor.name for factor, used in zip(fitted, has_effect, strict=True) if used]
    for first, second in combinations(range(len(names)), 2):
        correlation = covariance[first, second] / (inflation[first] * inflation[second])
        if abs(correlation) > _MAX_CORRELATION and errors[has_effect][[first, second]].max() > _LARGE_STANDARD_ERROR:
            pair = f"{names[first]} and {names[second]}"
            warnings.append(
                f"The data cannot tell {pair} apart (correlation {correlation:.4f}). Fix one from other evidence."
            )
    return errors * [factor.slope(factor.value(unit)) for factor, unit in zip(fitted, best, strict=False)], warnings


def of_ranges(study: Study, fitted: list[Factor], best: Floats, ends: Floats) -> Iterator[str]:
    for factor, unit, (low, high) in zip(fitted, best, ends.T, strict=False):
        name, bounds = factor.name, [f"lower bound, {show(factor.low)}", f"upper bound, {show(factor.high)}"]
        if min(unit, 1 - unit) < _ON_THE_BOUND:
            limits = study.bounds(name)
            can_widen = factor.high < limits.high if unit > 0.5 else factor.low > limits.low
            advice = "Widen its range, or check" if can_widen else "It can go no further, so check"
            yield (
                f"The best {name} is on its {bounds[int(unit > 0.5)]}, where its standard error and interval are "
                f"unreliable. {advice} the model and the data's units."
            )
        elif high < _FAR_TOO_WIDE and not factor.logarithmic:
            yield (
                f"The range of {name} is far wider than the data allow, so a better fit may be missed. Narrow it, or "
                "give it `scale: log`."
            )
        elif reached := [text for text, room in zip(bounds, (low, 1 - high), strict=True) if room < _ON_THE_BOUND]:
            yield f"The interval of {name} is cut short by its {' and its '.join(reached)}."


def of_other_optima(objective: Objective, found: Descent, ends: Floats, threshold: float) -> Iterator[str]:
    size = len(objective.study_factors)
    for unit_points, loss, converged in zip(
        found.unit_points[1:, :size], found.losses[1:], found.converged[1:], strict=True
    ):
        is_outside = ((unit_points < ends[0, :size] - _SAME_POINT) | (unit_points > ends[1, :size] + _SAME_POINT)).any()
        if converged and is_outside and loss < found.losses[0] + threshold + 1:
            values = ", ".join(
                f"{each.name} = {show(each.value(unit), 4)}"
                for each, unit in zip(objective.study_factors, unit_points, strict=True)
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
    if (failed := np.isinf(losses).mean()) > _MOST_FAILED:
        yield (
            f"Runs are flagged, undefined or far too stiff in {failed:.0%} of the ranges, which were not compared with "
            "the data."
        )


def _largest_difference(objective: Objective, other: Objective, best: Floats) -> float:
    """Between their predictions, in standard deviations of the observations. NaN if a run is flagged."""
    means = objective.means(best[None])
    variance = objective.likelihood.variance(means, objective.dispersions(best[None]))
    deviations = np.sqrt(np.maximum(variance, 1e-8 * np.nanmax(means) ** 2))
    return float(np.max(abs(other.means(best[None]) - means) / deviations))


def of_fixed_steps(stated: Objective, objective: Objective, best: Floats) -> Iterator[str]:
    """Warn if the study's own method would not reproduce the fit. One with a tolerance would."""
    study = stated.predictor.study
    if stated.has_fixed_steps and not study.settings.tolerance:
        unchecked = stated.using(replace(study.settings, estimate_error=False))
        if not _largest_difference(objective, unchecked, best) <= _NEGLIGIBLE_ERROR:
            yield (
                "The fit is of the differential equations, solved with adaptive steps. The study's own method "
                f"({study.kind.describe(study.settings)}) gives another curve at these values. For a sweep that "
                "matches the fit, shorten time.step, or remove it and `method`."
            )


def of_accuracy(with_error_estimate: Objective, objective: Objective, best: Floats) -> Iterator[str]:
    """Warn if the best run, or the convolution with a reporting delay, is numerically inaccurate."""
    whole = replace(with_error_estimate, predictor=replace(with_error_estimate.predictor, to_the_end=True))
    if np.isnan(whole.means(best[None])).any():
        yield "The best fit's run is not ok at a tolerance of 1e-6, and may be inaccurate. Sweep it to see why."
    if any(each.delay for each in objective.predictor.columns.values()):
        finer = replace(objective, predictor=replace(objective.predictor, refinement=4))
        if (error := _largest_difference(objective, finer, best)) > _NEGLIGIBLE_ERROR:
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
    elif draws.effective < len(draws.unit_points) / 2:
        yield f"The {len(draws.unit_points):,} draws have an effective sample size of only {draws.effective:,.0f}."


def of_residuals(objective: Objective, means: Floats, residuals: dict[str, Floats]) -> Iterator[str]:
    """`residuals` are in standard deviations, by column."""
    likelihood, everything = objective.likelihood, np.concatenate(list(residuals.values()))
    is_exact = np.linalg.norm(means - likelihood.seen) < _NOISELESS * np.linalg.norm(likelihood.seen)
    for part in likelihood.parts:
        own, seen, names = everything[part.rows], part.noise.seen, listed(part.names)
        degrees_of_freedom, squares = (
            max(len(own) - len(objective.study_factors) * len(own) / len(everything), 1),
            own @ own,
        )
        if isinstance(part.noise, Poisson | Binomial) and squares > max(
            _OVERDISPERSION * degrees_of_freedom, stats.chi2.isf(_BY_CHANCE, degrees_of_freedom)
        ):
            is_poisson = isinstance(part.noise, Poisson)
            fix = (
                "Use `likelihood: negative_binomial`." if is_poisson else "The model or the survey's design may be why."
            )
            yield (
                f"The data of {names} scatter {show(np.sqrt(squares / degrees_of_freedom), 2)} times as widely as "
                f"{'Poisson' if is_poisson else 'binomial'} counts, so the intervals are too narrow. {fix}"
            )
        if (
            isinstance(part.noise, Normal)
            and len(seen) <= 2 * len(objective.study_factors)
            and not likelihood.least_squares
        ):
            yield f"{names} has too few values for a variance of its own, and may be fitted too closely."
        if isinstance(part.noise, Normal) and len(seen) >= _MIN_RESIDUALS and not is_exact:
            small, large = (np.sqrt(np.mean(each**2)) for each in np.array_split(own[np.argsort(means[part.rows])], 2))
            if large > _UNEQUAL_SCATTER * small and (seen >= 0).all() and (seen % 1 == 0).all():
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
            and correlation > max(_AUTOCORRELATION, _STANDARD_ERRORS / len(values) ** 0.5)
            and (changes < _FEW_SIGN_CHANGES * expected or correlation > _STRONG_AUTOCORRELATION)
        ):
            yield (
                f"{name} stays above or below the fit for long stretches. The model misses something, or these are "
                "running totals (`cumulative`), and the intervals are too narrow."
            )
