"""Many people: their pooled graph, their connectomes, the linear model, its shuffles, and prediction."""
