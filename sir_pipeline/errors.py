"""The one error that users are meant to see."""

import difflib
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass


@dataclass(frozen=True)
class Place:
    """Where in the user's input something stands."""

    file: str
    line: int | None = None
    key: str = ""
    text: str = ""

    def __str__(self) -> str:
        return ", ".join(filter(None, [self.file, f"line {self.line}" if self.line else "", shorten(self.key)]))


class StudyError(ValueError):
    """Input that cannot be used. The message says where, what is wrong and what to do."""

    def __init__(self, problem: str, fix: str = "", place: Place | None = None) -> None:
        super().__init__(problem, fix, place)
        self.problem, self.fix, self.place = problem, fix, place

    def __str__(self) -> str:
        lines = [f"{self.place}: {self.problem}" if self.place else self.problem]
        if self.place and self.place.text:
            lines.append(f"  {self.place.line} | {shorten(self.place.text.strip(), 160)}")
        return "\n".join([*lines, self.fix] if self.fix else lines)


@contextmanager
def located(place: Place) -> Iterator[None]:
    """Give `place` to any StudyError raised inside that has none yet."""
    try:
        yield
    except StudyError as error:
        raise StudyError(error.problem, error.fix, error.place or place) from None


def shorten(text: str, width: int = 80) -> str:
    """Truncate a user's text and blank its control characters, so that it fits on one line of a terminal."""
    short = text if len(text) <= width else text[: width - 3] + "..."
    return "".join(character if character.isprintable() else " " for character in short)


def quoted(value: object) -> str:
    return f'"{shorten(str(value))}"'


_OTHER_NAMES = {
    "changes": "interventions intervention events npis npi policies policy triggers campaigns",
    "cases": "scenarios scenario parameter_sets",
    "groups": "stratification stratify age_groups ages patches metapopulation populations contact_matrix",
    "measures": "observables outcomes metrics summaries incidence",
    "new": "incidence",
    "new_infections": "incidence",
    "infections": "incidence new_infections",
    "total": "cumulative cumulative_incidence integral sum",
    "curve": "prevalence",
    "total_infected": "final_size attack_rate cumulative_incidence",
    "reproduction_number": "rt r_t re reff r_eff",
    "binomial": "tau_leap tau_leaping tauleap tau chain_binomial euler_multinomial",
    "gillespie": "ssa direct exact stochastic ctmc",
    "adaptive": "ode deterministic rk45 dopri5 dop853 ode45 lsoda odeint",
    "stiff": "radau rosenbrock bdf implicit",
    "method": "solver integrator algorithm",
    "tolerance": "rtol atol tol",
    "initial": "initial_conditions initial_state init y0",
    "parameters": "params pars",
    "replicates": "simulations realisations realizations n_sims nsim runs n_simulations num_simulations n_runs",
    "flows": "transitions equations reactions",
    "compartments": "states",
    "infected": "infectious",
    "stages": "erlang substages",
    "contacts": "contact_matrix mixing mixing_matrix",
    "moves": "migration mobility travel ageing aging",
    "step": "dt",
    "end": "duration days t_end tmax",
    "when": "trigger condition threshold",
    "fit": "calibration calibrate inference estimation mcmc",
    "draws": "mcmc samples posterior",
    "negative_binomial": "nb negbin nbinom",
    "equilibrium": "r0 steady_state endemic",
    "sensitivity": "sobol prcc",
    "compare": "counterfactual averted",
}
"""For each of our words, what the field and other tools call it."""
_HOW_TO_SAY = {
    "binomial": "It is the tau-leaping (chain binomial) method, and takes a time.step.",
    "measures": "Incidence is written as `measures: {cases: {new: infections}}`.",
    "cases": "Each can have a name, and a fit's draws can go beside them under `sample`.",
}
"""For the words of ours whose synonyms do not explain them."""


def synonym_of(word: str, choices: Iterable[str]) -> str | None:
    """The choice of which `word` is a known synonym."""
    plain = re.sub(r"[- ]", "_", word.casefold())
    return next((choice for choice in choices if plain in _OTHER_NAMES.get(choice, "").split()), None)


def near_match(word: str, choices: Iterable[str]) -> str | None:
    folded = {choice.casefold(): choice for choice in choices}
    close = difflib.get_close_matches(word.casefold()[:100], folded, n=1, cutoff=0.7)
    return folded[close[0]] if close else None


def suggest(word: str, choices: Iterable[str]) -> str:
    """The fix for a word that is not among `choices`."""
    choices = list(choices)
    if (match := synonym_of(word, choices)) in _HOW_TO_SAY:
        return f'Did you mean "{match}"? {_HOW_TO_SAY[match]}'
    if match := match or near_match(word, choices):
        return f'Did you mean "{match}"?'
    return f"Choose from: {shorten(', '.join(choices), 400)}." if choices else "Remove it."
