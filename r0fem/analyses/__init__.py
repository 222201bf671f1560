"""The questions that users ask of a model: R0, the disease-free state, growth, elasticities, sweeps, thresholds."""
