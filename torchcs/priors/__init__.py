"""Priors: potentials, norm balls, sparsity models, the nonlocal model and learned priors."""
