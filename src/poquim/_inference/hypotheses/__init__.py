"""Tests of hypotheses: by the region, the likelihood ratio or Wald's statistic."""
