# The configuration as polkapix resolved it.
output: out
detectors:
- name: 217-1
  efficiency: 0.0
  sigma: 1.0e-06
  gain: null
  angle_deg: null
detector_table: null
timelines: null
simulation:
  seed: 1
  write_timelines: true
  scan:
    days: 380.0
    start_mjd: 55056.0
    ring_step: 600
    sample_rate_hz: 0.0203
    spin_period_s: 60.0
    opening_deg: 83.8
    cycloid_radius_deg: 7.5
    cycloid_period_days: 182.625
    nutation_arcsec: 2.0
    spin_jitter_arcsec_s: 2.16
  sky:
    nside: 2
    seed: 1
    cmb: true
    galaxy: true
    intensity: true
    polarization: true
    map: null
  dipole: total
  noise:
    alpha: 0.0
    f_knee: 0.1
    f_min: 1.0e-05
    sigma: null
  ring_offset_rms_k: 0.0
  flagged_fraction: 0.002
  gain_drift:
    amplitude: 0.0
    steps: null
  focal_plane:
    217-1:
      true_gain: 1.0
      frequency_ghz: 217.0
      fwhm_arcmin: 4.72
      horn_offset_deg: 0.0
      angle_deg: 45.0
solar_dipole: planck2018
rings:
  nside: 2
  frame: galactic
destriping:
  nside: 2
  polarization_nside: 2
  mask: null
  solver: cg
  tolerance: 1.0e-10
  max_steps: 2000
calibration:
  nside: 2
  polarization_nside: 2
  mask: null
  method: joint
  calibrator: total
  gain_steps: 1
  tolerance: 1.0e-07
  max_iterations: 20
maps:
  nside: 2
  solar_dipole: remove
  polarization: true
  convention: cosmo
  splits: []
  split_offsets: shared
monte_carlo:
  realizations: 0
  first_index: 0
  seed: 1
  noise:
  - alpha: 0.0
    f_knee: 0.1
    f_min: 1.0e-05
  noise_scale: 1.0
  stage: full
  batch_size: 50
  spectra: true
  keep_maps: false
  keep_offsets: false
covariance:
  offsets: false
  bin_rings: 1
  map_nside: null
  detectors: null
  polarization: true
studies:
  realizations: 10
  gain_realizations: 200
  covariance_realizations: 1000
  variations: 4
cluster:
  account: null
  partition: null
  max_threads: 16
  memory_gb: null
  disk_gb: null
