"""The method of Cen, Zhang and Zhang (arXiv:2510.10940), in the order of the paper.

1. ``mollifier``: from noisy samples to a profile g, by ``penalised_fit`` and ``cross_validation``.
2. ``derivatives``: g′ and g″.
3. ``operator``: K.
4. ``iteration``: qₙ₊₁ = K qₙ.

``reconstruction`` runs the four in turn.
"""
