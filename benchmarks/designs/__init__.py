"""The data of the benchmarks, simulated and real, each with the model that is fitted to it."""
