"""Every kind of job, job files, recipes and the Prefect form.

They load without NumPy or Prefect, so that `cloudfree --help` is quick.
"""
