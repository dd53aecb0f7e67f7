"""Where a pack of particles gets the increments of a step."""

from diffusions.codegen.builder import F64, I64, Value
from diffusions.codegen.program import Rows
from diffusions.engine.compiled.normals import normal_pair
from diffusions.engine.streams import sfc64, words_before

# Up to this many normals are made amid the step, where they overlap its roots and divisions.
_MOST_IN_LINE = 4


def generator_rows(noise_dim: int) -> int:
    """Three words, and with an odd number of noises the pair that two steps share."""
    return 3 + 2 * (noise_dim % 2)


def drawn_increments(
    generators: Rows, buffer: Rows, step: Value, scale: Value, in_line: bool
) -> Rows:
    """The twin of `streams.Normals`, times `scale`."""
    code, M = step.code, buffer.count
    first_word = words_before(step, M) + 1

    def pair(number: Value | int) -> tuple[Value, Value]:
        a, b, c = (generators.load(row) for row in range(3))
        word, *advanced = sfc64(a, b, c, (first_word + number).spread(generators.lanes))
        for row, value in enumerate(advanced):
            generators.at(row).store(value)
        return normal_pair(word)

    if M % 2:
        parity = step & 1
        with code.when(parity.compare("==", 0)):
            for row, normal in enumerate(pair(0), start=3):
                generators.at(row).store(normal.to(I64, "bitcast"))
        buffer.at(M - 1).store(generators.load(parity + 3).to(F64, "bitcast") * scale)
        first_word = first_word + (parity ^ 1)
    if M > _MOST_IN_LINE or not in_line:
        for number in code.each(M // 2):
            for row, normal in enumerate(pair(number)):
                buffer.at(number * 2 + row).store(normal * scale)
        return buffer

    made: list[Value] = []

    class OnDemand(Rows):
        def load(self, row: Value | int) -> Value:
            # All are drawn at the first call, in order, whichever of them the step uses.
            if not made:
                made.extend(normal * scale for n in range(M // 2) for normal in pair(n))
            return made[row] if isinstance(row, int) and row < len(made) else buffer.load(row)

    return OnDemand(buffer.first, M, buffer.lanes, buffer.stride)
