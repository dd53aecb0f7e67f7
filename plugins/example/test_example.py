import diffusions.testing
from diffusions_example import Correlation

test_correlation = diffusions.testing.checks(Correlation(rate=3))
