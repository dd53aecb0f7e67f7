"""`fit`: the process of a kind that makes the data most likely."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from diffusions import registry
from diffusions.arguments import Array, as_floats
from diffusions.errors import InputError
from diffusions.fitting.likelihood import best_order, estimate
from diffusions.fitting.sample import Choices, Sample
from diffusions.fitting.speeds import TooSparse, fit_speeds
from diffusions.fitting.table import Table
from diffusions.model.diffusion import Diffusion
from diffusions.model.inheritance import why_untrue
from diffusions.model.laws import BetaLaw, DirichletLaw, GeneralizedDirichletLaw, Law

FAMILIES = (BetaLaw, DirichletLaw, GeneralizedDirichletLaw)


@attrs.frozen
class LikelihoodRatio:
    """The test of gamma = 0, that is, of the Dirichlet law within the generalized one."""

    statistic: float
    degrees_of_freedom: int
    p_value: float


@attrs.frozen(eq=False, kw_only=True)
class Fit:
    kind: str
    process: Diffusion
    parameters: Mapping[str, Any]
    """They suit `create`. Speeds are among them only if times determined them."""
    standard_errors: Mapping[str, Any]
    log_likelihood: float
    aic: float
    rows: int
    names: tuple[str, ...]
    """The parts, in the order in which the process has them."""
    gamma_test: LikelihoodRatio | None
    notes: tuple[str, ...]
    """All that was chosen, changed or left open on the way."""
    data: Array = attrs.field(repr=False)
    """The rows as they were fitted, in the order of `names`."""


def fit(
    kind: str,
    rows: Any,
    *,
    columns: Sequence[str] | None = None,
    names: Sequence[str] | None = None,
    times: ArrayLike | str | None = None,
    counts: bool = False,
    zeros: str = "refuse",
    drop_bad_rows: bool = False,
    search_orders: bool = False,
) -> Fit:
    """Fit a kind's invariant law by maximum likelihood and, given times, its speeds.

    Args:
        rows: An array or a data frame of all the parts, (n, K + 1), as fractions or percentages.
            For a beta law, (n,) or (n, K) in [0, 1].
        columns: A data frame's parts. By default, the columns that sum to a whole.
        names: What to call the columns of an array.
        times: The time of each row of one series, or the name of the column that has it.
        counts: Scale each row by its sum, whatever that is.
        zeros: "refuse" rows with a part that is 0, "drop" them, or "replace" the zeros.
        drop_bad_rows: Drop rows with a missing cell or a sum that is far off, and not refuse them.
        search_orders: For a generalized Dirichlet law, put the parts in the order that fits best.
    """
    table = Table.of(rows, names)
    clock = None if times is None or isinstance(times, str) else as_floats("times", times)
    if clock is not None and clock.shape != (len(table.values),):
        raise InputError(
            f"times has shape {clock.shape}: it needs one for each of the {len(table.values)} rows."
        )
    choices = Choices(
        columns=columns,
        time=times if isinstance(times, str) else None,
        counts=counts,
        zeros=zeros,
        drop_bad_rows=drop_bad_rows,
    )
    separate = family_of(kind) is BetaLaw and not counts
    search = hasattr(rows, "columns") and not separate
    sample = Sample.of(table, choices, clock, separate=separate, search=search)
    fitted = fit_sample(kind, sample, search_orders)
    return attrs.evolve(fitted, notes=sample.notes + fitted.notes)


def family_of(kind: str) -> type[Law]:
    family = registry.process_class(kind).law_family
    if family is None or family not in FAMILIES:
        raise InputError(f"{kind} has no law_family whose parameters could be found.")
    return family


def process_with_law(kind: str, parameters: Mapping[str, Any]) -> Diffusion:
    """From the parameters of a law in the kind's family, if that is truly its invariant."""
    process = registry.create(kind, **parameters)
    if reason := why_untrue(process, "law_family"):
        raise InputError(f"{kind} has no known law whose parameters could be found. {reason}")
    return process


def fit_sample(kind: str, sample: Sample, search_orders: bool) -> Fit:
    family, names, data, notes = family_of(kind), sample.names, sample.values, []
    if family is BetaLaw and sample.is_composition and len(names) == 2:
        names, data = names[:1], data[:, :1]
    elif family is not BetaLaw and not sample.is_composition:
        raise InputError(f"{kind} needs all the parts, so at least two columns.")
    has_order = family is GeneralizedDirichletLaw and len(names) > 2
    if has_order and search_orders:
        order = best_order(data)
        names, data = tuple(names[i] for i in order), data[:, order]
        notes.append(
            f"The order that fits best is {', '.join(names)}. "
            "Having searched, take the p-value as too small."
        )
    elif has_order:
        notes.append(
            "The generalized law depends on the order of the parts: "
            "the option search_orders tries them all."
        )

    found, dependence = estimate(family, data), _dependence(data, sample.times)
    parameters = dict(found.parameters)
    errors = {name: error * dependence**0.5 for name, error in found.standard_errors.items()}
    if dependence > 1:
        notes.append(
            f"Rows near in time are alike, so errors, AIC and the test "
            f"count {dependence:.3g} of them as one."
        )
    process, speed = (
        process_with_law(kind, parameters),
        registry.process_class(kind).speed_parameter,
    )
    if speed is None:
        notes.append(f"{kind} has no speed of its own to fit: its time has a fixed unit.")
    elif sample.times is None:
        notes.append("Without times the data leave the speeds free, and they are set to 1.")
    else:
        initial = np.asarray(getattr(process, speed))

        def build(speeds: Array) -> Diffusion:
            return process_with_law(
                kind, {**found.parameters, speed: speeds.reshape(initial.shape)}
            )

        try:
            speeds, error = fit_speeds(build, initial.ravel(), data[:, : process.dim], sample.times)
        except TooSparse as reason:
            notes.append(f"{reason} They are left free, and set to 1.")
        else:
            process = build(speeds)
            parameters[speed], errors[speed] = (a.reshape(initial.shape) for a in (speeds, error))
    test = _gamma_test(found.log_likelihood, data, dependence) if has_order else None
    return Fit(
        kind=registry.name_of(process),
        process=process,
        parameters={name: value.tolist() for name, value in parameters.items()},
        standard_errors={name: value.tolist() for name, value in errors.items()},
        log_likelihood=found.log_likelihood,
        aic=2 * sum(map(np.size, found.parameters.values()))
        - 2 * found.log_likelihood / dependence,
        rows=len(data),
        names=names,
        gamma_test=test,
        notes=tuple(notes),
        data=data,
    )


def usual_kinds(sample: Sample) -> list[str]:
    """For each family that suits the sample, the first kind that has it."""
    families = FAMILIES if len(sample.names) == 2 else FAMILIES[1:]
    installed = registry.registry().processes.items()
    return [
        next(name for name, entry in installed if entry.value.law_family is family)
        for family in (families if sample.is_composition else FAMILIES[:1])
    ]


def conclusion(fits: Sequence[Fit]) -> str | None:
    """Which law the data support, where there is a choice."""
    for test in filter(None, (one.gamma_test for one in fits)):
        evidence = f"(likelihood ratio {test.statistic:.3g}, p = {test.p_value:.2g})"
        if test.p_value < 0.05:
            return f"The data support the generalized Dirichlet law over the Dirichlet {evidence}."
        return f"The data support the Dirichlet law: the generalized one is no better {evidence}."
    return "With two parts, these are all the same beta law." if len(fits) > 1 else None


def _gamma_test(log_likelihood: float, parts: Array, dependence: float) -> LikelihoodRatio:
    from scipy.special import chdtrc

    gain = log_likelihood - estimate(DirichletLaw, parts).log_likelihood
    statistic, freedom = max(2 * gain / dependence, 0), parts.shape[1] - 2
    return LikelihoodRatio(statistic, freedom, float(chdtrc(freedom, statistic)))


def _dependence(data: Array, times: Array | None) -> float:
    """How many rows of a series are worth one independent row, by the lag-one correlation."""
    if times is None:
        return 1.0
    d = data - data.mean(axis=0)
    correlation = float(
        np.clip(np.max(np.sum(d[1:] * d[:-1], axis=0) / np.sum(d * d, axis=0)), 0, 0.9999)
    )
    return min((1 + correlation) / (1 - correlation), len(data))
