"""General-purpose optimizers, applied to the sample quantile. They need the `bench` extra."""
