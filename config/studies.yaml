# The paper's studies at an eighth of its resolution and its full depth:
#     snakemake studies --configfile config/studies.yaml
output: results/studies

simulation:
  seed: 1
  scan: {ring_step: 12, sample_rate_hz: 10.0103}
  # The paper's sky hardly varies within its solvers' pixels, so ours is constant in them. The
  # studies of pixel size use the rings' nside instead.
  sky: {nside: 64}
  noise: {alpha: 1, f_knee: 0.1}

solar_dipole: wmap5

rings: {nside: 256} # the paper has 2048
destriping:
  nside: 64 # 512
  mask: {masked_fraction: 0.05, rank_by: intensity}
calibration:
  method: per_detector
  nside: 64 # 512
  mask: {masked_fraction: 0.2, rank_by: intensity}
maps: {nside: 128} # 1024

monte_carlo: {method: linear}
studies:
  realizations: 20 # 100
  gain_realizations: 400 # 1,000
  covariance_realizations: 2000 # 10,000
  variations: 4 # how many masks and resolutions each study tries
