# The libraries that jobs import, for those who manage environments with conda. Jobs always run in
# the Python that runs Snakemake, so install polkapix into this environment and run it from there.
channels: [conda-forge]
dependencies:
  - python>=3.11
  - fitsio>=1.2
  - h5py>=3.10
  - healpy>=1.18
  - jinja2>=3.1
  - matplotlib-base>=3.9
  - numba>=0.61
  - numpy>=2.0
  - pip
  - pydantic>=2.9
  - pyerfa>=2.0
  - scipy>=1.13
  - tqdm>=4.66
