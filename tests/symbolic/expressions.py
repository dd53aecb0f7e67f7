"""Random NumPy expressions, from all that the tracer accepts.

Inputs and constants are small multiples of 1/4, with ties, zeros of both signs, infinities and NaN.
So arithmetic on them is exact, and any difference is one of meaning. A function that rounds is not
exact, so its result is used in no comparison and no further arithmetic.
"""

import numpy as np
from scipy import special

STATES = np.array(
    [[a, b, c] for a in (-1, 0, 0.5, 1) for b in (-0.25, -0.0, 0.5) for c in (0, 0.25, 0.5, 1)]
)
CONSTANTS = [
    *("0", "1", "-1", "2", "3", "0.0", "-0.0", "1.0", "0.5", "-0.25", "True", "False"),
    *("np.inf", "-np.inf", "np.nan", "np.array([0.5, 0.0, -1.0])", "np.array([2, 0, -1])"),
    *("np.array([True, False, True])", "np.float32(0.5)", "np.int8(100)", "np.uint8(3)"),
]
LEAVES = [
    *["y"] * 3,
    "-y",
    "(y / 0.0)",
    "(y > 0)",
    "(y == 0.5)",
    "(y <= y[..., ::-1])",
    "(2 * (y < 0.5) - 1)",
]

UNARY = [
    *(f"np.{name}(A)" for name in ("negative", "positive", "conjugate", "absolute", "fabs")),
    *(f"np.{name}(A)" for name in ("sign", "square", "floor", "ceil", "isnan", "isfinite")),
    *(
        "np.isinf(A)",
        "np.interp(A, [-1, 0, 0.5], [1, -1, 2])",
        "np.interp(A, [0, 1], [0, 2], 3, 4)",
    ),
    *(f"np.{name}(A)" for name in ("logical_not", "invert", "copy", "real", "asarray")),
    *(f"np.{name}_like(A)" for name in ("zeros", "ones")),
    *(f"A.astype({name})" for name in ("float", "bool", "int")),
    *("A ** 0", "A ** 1", "A ** 2", "A ** 3", "np.full_like(A, 2)", "np.full_like(A, 0.5)"),
    *("np.zeros_like(A, dtype=float)", "A[..., ::-1]", "A[..., [0, 0, 2]]", "A.T.T"),
    *(
        "np.flip(A, -1)",
        "np.roll(A, 1, -1)",
        "np.tile(A, 2)[..., 1:4]",
        "np.take(A, [2, 2, 1], -1)",
    ),
    *(
        "np.cumsum(A, -1)",
        "np.cumprod(A, -1)",
        "np.add.accumulate(A, -1)",
        "np.nan_to_num(A, posinf=4, neginf=-2)",
    ),
    *(
        "np.diff(A, prepend=A[..., 2:])",
        "np.diff(A, append=0)",
        "np.sum(A, -1, float)[:, None] + y",
    ),
    *("np.pad(A, ((0, 0), (1, 0)))[..., :3]", "np.insert(A, 1, 0.5, -1)[..., :3]"),
    *("A @ np.eye(3)", "A @ np.tri(3, dtype=bool)", "np.dot(A, np.tri(3, dtype=int))"),
    *("np.polyval([1, 0, 0.5], A)", "np.tril(A[..., None] * A[:, None]).sum(-1)"),
    *(
        f"np.repeat(np.{name}(A[..., :{count}], axis=-1, keepdims=True), 3, -1)"
        for name in ("sum", "prod", "mean", "max", "min", "all", "any")
        for count in (1, 2)
    ),
]
BINARY = [
    *(f"(A {sign} B)" for sign in ("+", "-", "*") * 3),
    *(f"(A {sign} B)" for sign in ("<", "<=", ">", ">=", "==", "!=", "&", "|")),
    *(f"np.{name}(A, B)" for name in ("logical_and", "logical_or")),
    # Which of two zeros these give is up to the processor.
    *(f"unsigned(np.{name}(A, B))" for name in ("maximum", "minimum")),
    *("np.heaviside(A, B)", "into_zeros(A, B)"),
    *("np.add(A, B, dtype=float)", "assigned(A, B)", "added_in_place(A, B)"),
    *("np.stack(np.broadcast_arrays(A, B), -1).sum(-1)", "(1 / np.where(A, 0.5 * A, B) > 0)"),
    *(
        "np.einsum('ni,ni->ni', A + y * 0, B * (y < 9))",
        "((-1) ** (A > B))",
        "np.cross(A * y, B * y)",
    ),
]
TERNARY = [
    "np.select([A > 0, A < B], [B, C], -1)",
    "np.where(A, B, C)",
    "unsigned(np.clip(A, B, C))",
    "masked(A, B > C)",
]
ROUNDING = [
    *(f"np.{name}(A)" for name in ("sqrt", "reciprocal", "exp", "expm1", "log", "log1p", "log2")),
    *(f"np.{name}(A)" for name in ("log10", "sin", "cos", "tan", "arcsin", "arccos", "arctan")),
    *(f"np.{name}(A)" for name in ("sinh", "cosh", "tanh", "arcsinh", "arccosh", "arctanh")),
    *("np.cbrt(A)", "np.exp2(A)", "np.hypot(A, B)", "np.arctan2(A, B)", "np.logaddexp(A, B)"),
    *(f"special.{name}(A)" for name in ("erf", "erfc", "ndtr", "logit", "exprel", "log_expit")),
    *("special.xlogy(A, B)", "special.xlog1py(A, B)", "special.softmax(1.0 * A, axis=-1)"),
    "special.logsumexp(1.0 * A, axis=-1, keepdims=True) + 0 * y",
    *(f"A ** {power}" for power in (0.5, -0.5, 1.5, -1.0, -2.0, 0.3, 7, -5.0, 40.0)),
    *("special.expit(A)", "A / B", "A / B", "1 / A", "A ** B", "np.float_power(A, B)"),
    *("np.linalg.norm(A, axis=-1, keepdims=True) + 0 * y", "np.linalg.norm(A, 1, -1, True) + y"),
    "np.var(A[..., :2], -1, keepdims=True) + np.std(A[..., 1:], -1, keepdims=True) + 0 * y",
    "np.divide(A, B, out=np.zeros_like(y), where=B != 0)",
]
for i, template in enumerate(UNARY):
    if "np.max" in template or "np.min" in template:
        UNARY[i] = f"unsigned({template})"


def unsigned(a):
    return a + 0 if a.dtype.kind == "f" else a


def assigned(a, b):
    a = a.copy()
    a[..., 1:] = b if np.ndim(b) == 0 else b[..., :2]
    return a


def into_zeros(a, b):
    out = np.zeros(a.shape)
    out[..., 0] = a[..., 1]
    out += b
    return out


def added_in_place(a, b):
    a = a.copy()
    a += b
    return a


def masked(a, mask):
    a = a.copy()
    a[mask | (a != a)] = 2
    return a


def expression(rng, depth, templates=None):
    """Source text, in which y is (n, 3)."""
    if depth == 0:
        return rng.choice(LEAVES)
    text = rng.choice(templates or [UNARY, BINARY, BINARY, TERNARY][rng.integers(4)])
    # One argument depends on the state, and the others may be constants.
    parts = {name: expression(rng, rng.integers(depth)) for name in "ABC"}
    parts["A"] = expression(rng, depth - 1)
    for name in "BC":
        parts[name] = rng.choice(CONSTANTS) if rng.random() < 0.5 else parts[name]
    return "".join(f"({parts[c]})" if c in parts else c for c in text)


def as_function(text):
    return eval(f"lambda y: {text}", globals() | {"special": special})
