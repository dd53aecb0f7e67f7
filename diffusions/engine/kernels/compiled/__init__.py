"""The compiled back end: one fused kernel for a whole run."""
