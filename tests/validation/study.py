"""The long study of the harness: `check` with its defaults, on wrong processes and right ones."""

import sys
import time
from collections import Counter

import numpy as np

import diffusions as df
from validation import gallery
from validation.mistakes import HARMLESS, MISTAKES
from validation.right_processes import random_process

RIGHT_PROCESSES = 300


def failed(report):
    return ", ".join(f.name for f in report.findings if f.verdict == "fail")


def main():
    wrong = 0
    for cases, expected in ((MISTAKES, "fail"), (HARMLESS, "pass")):
        for name, process in cases.items():
            report = df.check(process, rng=1)
            wrong += report.verdict != expected
            print(f"{report.verdict:5} {name}: {failed(report)}", flush=True)

    for name, model in gallery.MODELS.items():
        begun, verdict = time.perf_counter(), model.check().verdict
        took, is_stated = time.perf_counter() - begun, name not in gallery.UNSTATED
        planted = (
            [model.check(p).verdict for p in gallery.mistakes(name).values()] if is_stated else []
        )
        wrong += verdict != ("pass" if is_stated else "inconclusive")
        wrong += len(planted) - planted.count("fail")
        print(f"{verdict:12} {name}, {took:.1f} s; with a parameter 1% off: {planted}", flush=True)

    verdicts, seconds = Counter(), []
    for number in range(RIGHT_PROCESSES):
        process, begun = random_process(number), time.perf_counter()
        report = df.check(process, rng=number)
        verdicts[report.verdict] += 1
        if process.dim == 2:
            seconds.append(time.perf_counter() - begun)
        if report.verdict != "pass":
            print(
                report.verdict,
                number,
                report.kind,
                f"K = {process.dim}",
                failed(report),
                flush=True,
            )
    print(f"{len(MISTAKES)} mistakes, {len(HARMLESS)} harmless changes and the gallery:", end=" ")
    print(f"{wrong} misjudged.")
    print(f"{RIGHT_PROCESSES} right processes: {dict(verdicts)}")
    print(f"A check at K = 2: median {np.median(seconds):.1f} s, longest {max(seconds):.1f} s.")
    return bool(wrong or verdicts["fail"] > 2 or verdicts["pass"] < 0.9 * RIGHT_PROCESSES)


if __name__ == "__main__":
    sys.exit(main())
