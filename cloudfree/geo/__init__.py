"""Where things are: CRSs, grids, windows and regions."""
