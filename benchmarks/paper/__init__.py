"""The experiments of Chouzenoux and Elvira, each a jitted and vmapped function."""
