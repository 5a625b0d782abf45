"""Priors: potentials, norm balls, sparsity models, nonlocal models and learned priors."""
