# Four of Planck-HFI's 143 GHz bolometers, with the faults of flight data, thinned to one ring in 15.
# Noise, angles, efficiencies and time constants are the Planck Collaboration's figures, from the
# instrument model of SRoll. The errors are made up, at the sizes that HFI found.
# The beams are 16 times wider than HFI's, as the pixels are, and their errors are scaled alike.
output: results/flight

# sigma keeps each bolometer's depth: at 180 Hz it is 756, 1156, 827 and 785 µK.
detectors:
  - {name: 143-1a, efficiency: 0.832, frequency_ghz: 143, fwhm_arcmin: 115, sigma: 97.7e-6, gain: 1.05}
  - {name: 143-1b, efficiency: 0.846, frequency_ghz: 143, fwhm_arcmin: 115, sigma: 149.3e-6, gain: 0.95}
  - {name: 143-3a, efficiency: 0.839, frequency_ghz: 143, fwhm_arcmin: 115, sigma: 106.7e-6, gain: 0.96}
  - {name: 143-3b, efficiency: 0.899, frequency_ghz: 143, fwhm_arcmin: 115, sigma: 101.3e-6, gain: 1.04}

simulation:
  seed: 1
  # At the demo's 5 Hz, a pixel gets so few samples of a turn that slow drifts pass the prior.
  scan: {ring_step: 15, sample_rate_hz: 45.0103}
  noise: {alpha: 1.5, f_knee: 0.22} # The bolometers' mean, which Monte Carlo campaigns take.
  sky: {continuous: true}
  ring_offset_rms_k: 5.0e-3 # The levels, which a response that bends turns into gains.
  # lag is each bolometer's slowest time constant, as if the faster ones had been deconvolved.
  focal_plane:
    143-1a:
      angle_deg: 45.50
      noise: {alpha: 1.333, f_knee: 0.184}
      lag: [{fraction: 1.034e-3, time_constant_s: 1.250}]
      angle_error_deg: 0.6
      efficiency_error: -0.012
      bandpass: {dust: 0.012}
      fwhm_arcmin: 115
      pointing_error_arcsec: [60, -40]
      width_error: 0.004
      ellipticity: [0.03, 0.01]
      nonlinearity_per_k: 0.03
    143-1b:
      angle_deg: -42.30
      noise: {alpha: 1.502, f_knee: 0.234}
      lag: [{fraction: 3.383e-3, time_constant_s: 1.656}]
      angle_error_deg: -0.3
      efficiency_error: 0.008
      bandpass: {dust: -0.015}
      fwhm_arcmin: 115
      pointing_error_arcsec: [-50, 30]
      width_error: -0.006
      ellipticity: [0.02, -0.02]
      nonlinearity_per_k: 0.05
    143-3a:
      angle_deg: -0.30
      noise: {alpha: 1.463, f_knee: 0.247}
      lag: [{fraction: 1.388e-3, time_constant_s: 1.499}]
      angle_error_deg: -0.7
      efficiency_error: 0.011
      bandpass: {dust: -0.004}
      fwhm_arcmin: 115
      pointing_error_arcsec: [-40, -50]
      width_error: 0.005
      ellipticity: [-0.01, 0.02]
      nonlinearity_per_k: 0.04
    143-3b:
      angle_deg: -86.90
      noise: {alpha: 1.702, f_knee: 0.235}
      lag: [{fraction: 1.647e-3, time_constant_s: 1.735}]
      angle_error_deg: 0.4
      efficiency_error: -0.007
      bandpass: {dust: 0.007}
      fwhm_arcmin: 115
      pointing_error_arcsec: [30, 60]
      width_error: -0.003
      ellipticity: [0.04, 0]
      nonlinearity_per_k: 0.02

solar_dipole: planck2018

rings: {nside: 64, frame: galactic, subpixel: true}

destriping:
  noise: measured # or a spectrum, such as {alpha: 1.5, f_knee: 0.22}

# No mask: the bandpass and the angles are measured on the bright sky.
calibration: {method: joint}

templates:
  - {kind: sky, name: dust} # In a simulation, its own dust. For your data, add map: FILE.
  - {kind: angle}
  - {kind: efficiency}
  - {kind: lag, time_constants_s: [0.5, 1.5, 4.5]}
  - {kind: pointing}
  - {kind: beam_width}
  - {kind: ellipticity}
  - {kind: nonlinearity}
  # With the package zodipy, add zodiacal_k: {cloud: 0.36e-6} to each bolometer, and:
  # - {kind: zodiacal, components: [cloud]}

maps:
  splits: [odd_even]
  split_offsets: own # Shared harmonics would take the large scales' noise out of the null map.

monte_carlo: {method: linear}
