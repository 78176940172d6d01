"""Training the network of ``auto``: ``python -m cloudfree.models.auto.training DATA``.

``sites`` has the real scenes and their labels, ``ground`` and ``sky`` simulate more, ``examples``
turns either into the network's inputs, and ``fitting`` is the loop. docs/auto-mask.md has credits.
"""
