"""Covariate adjustment: from a sample to what is subtracted from its outcome."""
