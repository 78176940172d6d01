"""The work of each step, on one chunk or tile at a time.

``EvidenceStore`` classifies, ``Masks`` decides from its evidence, ``Observations`` reads what the
masks keep, and ``Composites`` reduces that. Each is built on the one before. Each stores what it
makes, and makes whatever it needs and does not find, so a missing or damaged object costs only its
own work, whenever it goes missing.
"""
