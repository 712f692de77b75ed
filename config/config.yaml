# The demo: the paper's four detectors and 380 days, thinned to run in a minute at the same depth.
# docs/configuration.md describes every key. Any that you leave out takes its default.
output: results/demo

detectors:
  # efficiency: of polarization; 0 is a total-power detector.
  # gain: a first guess, in signal units per K_CMB. These are about 5% off.
  # sigma: white noise per sample. Like gain, it is estimated from the data when left out.
  - {name: 143-1a, efficiency: 0.83, gain: 1.05}
  - {name: 143-1b, efficiency: 0.85, gain: 0.95}
  - {name: 143-3a, efficiency: 0.84, gain: 0.96}
  - {name: 143-3b, efficiency: 0.90, gain: 1.04}

# For your own data, replace this section with: timelines: {files: "data/tod_*.fits"}
simulation:
  seed: 1
  scan:
    ring_step: 15 # one in 15 of the mission's 11,400 rings
    sample_rate_hz: 5.0103 # the paper's is 180
  noise: {alpha: 1, f_knee: 0.1} # alpha: 0 is white
  write_timelines: false # true keeps 1.6 GB of them, and makes the rings from those files

solar_dipole: planck2018

rings: {nside: 64, frame: galactic}

# An nside that is left out follows the rings'.
destriping:
  mask: {masked_fraction: 0.05, rank_by: intensity} # or a FITS file, or null
  solver: cg

calibration:
  method: joint # per_detector is the paper's; none keeps the first gains
  mask: {masked_fraction: 0.2, rank_by: intensity}
  gain_steps: 1
  tolerance: 1.0e-7

maps:
  solar_dipole: remove
  splits: [odd_even] # also half_ring, half_mission, survey and detector sets

monte_carlo: {realizations: 0, method: linear} # full repeats the whole iteration for each

# For `--profile slurm`:
# cluster: {account: my-project, partition: compute}
