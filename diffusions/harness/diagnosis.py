"""Why a check failed, and what to try."""

from collections.abc import Iterator, Mapping

import numpy as np

from diffusions.engine.planning.advice import BETTER_AT_FACES
from diffusions.harness.findings import STEP_ALLOWANCE, Outcome
from diffusions.harness.formulas.faces import reachable_face
from diffusions.harness.runs.evidence import Evidence
from diffusions.harness.runs.relaxation import longer
from diffusions.harness.settings import Settings
from diffusions.results.record import boundary_share
from diffusions.theory.rates import rounded

_PROOFS_OF_THE_FORMULAS = ("fokker-planck", "moment limit")


def wrong_formulas(failed: list[str]) -> Outcome:
    return Outcome(
        "fail",
        f"The formulas are wrong: see {', '.join(failed)}. No setting can mend that. Compare the "
        "hooks with their source, term by term.",
    )


def diagnose(evidence: Evidence, outcomes: Mapping[str, Outcome]) -> Outcome:
    """For a run that disagrees with formulas in which no fault was found."""
    causes = list(_causes(evidence))
    if causes:
        return Outcome("fail", " ".join(causes))
    if any(outcomes[name].verdict == "pass" for name in _PROOFS_OF_THE_FORMULAS):
        suspect = "The formulas are right and the settings look sound, so suspect the integrator."
    else:
        suspect = (
            "The settings look sound, so the formulas are probably wrong: compare the drift, the "
            "noise and the stated moments with their source."
        )
    return Outcome("fail", f"{suspect} If the error stays when the step is halved, that is it.")


def excuse(evidence: Evidence, given: Settings) -> Outcome | None:
    """A disagreement that a picked setting could explain is no fault of the caller's."""
    rates, dt = evidence.account.rates, evidence.biased_step
    if given.start is None and _remembers_its_start(evidence):
        return Outcome("inconclusive", f"The run has not yet relaxed. {longer(evidence)}")
    distorted = reachable_face(evidence.account) and boundary_share(evidence.run) > 1e-3
    if given.dt is not None or dt is None or distorted:
        return None
    if dt <= min(1.1 * rates.coarsest_step, 0.1 / rates.extreme):
        return None
    return Outcome(
        "inconclusive",
        "The process is too stiff for the default budget, so the step's bias may be all that is "
        f"seen. {_shorter(evidence)}",
    )


def _remembers_its_start(evidence: Evidence) -> bool:
    from_a_point = isinstance(evidence.plan.start.source, np.ndarray)
    relaxes = evidence.account.moments is not None
    return from_a_point and relaxes and evidence.memory > STEP_ALLOWANCE / 2


def _causes(evidence: Evidence) -> Iterator[str]:
    run, dt, rates = evidence.run, evidence.biased_step, evidence.account.rates
    if _remembers_its_start(evidence):
        yield f"The run has not yet relaxed: it still remembers its start. {longer(evidence)}"
    if run.boundary_events and (reach := reachable_face(evidence.account)):
        yield (
            f"The boundary distorts the law: {boundary_share(run):.2%} of the steps were put back "
            f"inside. {reach} {BETTER_AT_FACES}"
        )
    if dt is not None and min(dt, run.times[-1]) > 2 * rates.good_step:
        yield f"The step is too large: dt = {dt:g}. {_shorter(evidence)}"


def _shorter(evidence: Evidence) -> str:
    return f"Try dt = {rounded(evidence.account.rates.good_step):g}."
