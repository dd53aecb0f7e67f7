"""From a log density, known up to a constant, to its total, its moments and draws."""
