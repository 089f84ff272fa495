"""Evidence for each edge, and the choice of edges, lags and noise."""
