"""Speed beside peers, in one run, with compile time apart and the results checked equal."""
