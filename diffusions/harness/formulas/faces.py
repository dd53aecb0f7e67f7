"""Whether the exact process stays inside, and whether it touches the faces."""

import math

from diffusions.harness.findings import Outcome
from diffusions.theory.account import Account

_TOLERANCE = 1e-9


def check_faces(account: Account) -> Outcome:
    for face in account.faces:
        if not math.isfinite(face.noise_across + face.drift_inward):
            return Outcome("fail", f"The drift or the noise is not finite on the face {face.name}.")
        if face.noise_across > _TOLERANCE:
            return Outcome("fail", f"The noise across the face {face.name} does not vanish there.")
        if face.drift_inward < -_TOLERANCE:
            return Outcome("fail", f"On the face {face.name} the drift points out of the domain.")
    reach = reachable_face(account) or "Paths reach no face."
    return Outcome("pass", f"No noise crosses a face, and no drift points out. {reach}", _TOLERANCE)


def reachable_face(account: Account) -> str | None:
    face = min(account.faces, key=lambda face: face.shape)
    if not face.is_reachable:
        return None
    return (
        f"Paths can reach the face {face.name} (its shape is {face.shape + 0:.3g}, below 1), where "
        "the bias of a Gaussian step falls far more slowly than dt."
    )
