"""Cloud and land-cover classifiers, and the masks that are built on them."""
