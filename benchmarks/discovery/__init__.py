"""`select` and `discover` beside PCMCI, a VAR and the graphical lasso: accuracy and time."""
