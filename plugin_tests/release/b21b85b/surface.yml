# Written by write_files.py with release 0.1.0. Do not edit.
library:
  threeml_ixpe:
    names: [Aperture, Ephemeris, IXPEError, IXPELike, IXPEWarning, chandra_template, check_fit,
      event_probabilities, fetch_calibration, measured_profile, polarization_in_bins, polarization_ladder,
      polarization_summary, read_observation, rotating_vector, simulate_observation, split_template,
      steady_rotation, stokes, tabulated_polarization, tabulated_profile, tag_particles, train_particle_network,
      uniform_disc, write_event_probabilities, write_observation]
    calls:
      Aperture: (data, *, center=None, radius=None, region=None, background=None, off_pulse=None,
        polarized_background=True, energy_range=(2, 8), detectors=None, phase=None, time_ranges=None,
        phase_ranges=None, particle_cut=None, gray_filter=False, exposure=None, responses=None,
        psf='caldb', position_angles=None, dither=96.0)
      Ephemeris: (frequency, derivatives=(), *, epoch_mjd=None, epoch=None, phase=0.0)
      IXPELike: (name, data, *, center=None, radius=None, region=None, energy_range=(2, 8),
        detectors=None, psf='caldb', leakage=None, gray_filter=False, exposure=None, phase=None,
        time_ranges=None, phase_ranges=None, time_bins=None, phase_bins=None, responses=None,
        position_angles=None, dither=96.0, background=True, background_spectrum=None, particle_spectrum=None,
        background_per_detector=False, particle_weights=True, particle_cut=None, event_modulation=True,
        degree_unit='auto', rng=None)
      chandra_template: (events, arf, output, *, region=None, background_region=None, exclude=None,
        fill_excluded=True, exposure_map=None, energy_range=(2, 8), pixel=2.0, overwrite=False)
      check_fit: (plugin)
      event_probabilities: (plugin)
      fetch_calibration: (folder=None, *, url='https://raw.githubusercontent.com/jtdinsmore/leakagelib/97c16ecf6620646ec87a808c8b27cbd4bfe5824e/data/',
        progress=True)
      measured_profile: (data, *, phase=None, bins=50, off_pulse=None, steady_level=0.0, scale=1.0,
        center=None, radius=None, region=None, energy_range=(2, 8))
      polarization_in_bins: (analysis, *, energy=None, time=None, phase=None, components=None,
        free=(), level=0.6826894921370859)
      polarization_ladder: (data, model=None, *, source=None, center=None, radius=60.0, fit_radius=None,
        background=None, off_pulse=None, polarized_background=False, phase=None, phase_ranges=None,
        particle_cut=None, prepare=None, **options)
      polarization_summary: (analysis, *, level=0.6826894921370859, energy=None, degree_unit=None)
      read_observation: (data, *, detectors=None, exposure=None, columns=(), optional_columns=())
      rotating_vector: (degree=0.1, *, inclination=60.0, obliquity=30.0, spin_angle=0.0, phase0=0.0)
      simulate_observation: (model, *, exposure=None, good_times=None, pointing=None, detectors=(1,
        2, 3), psf='caldb', leakage=True, gray_filter=False, responses=None, position_angle=20.0,
        blur=0.0, offsets=None, phase=None, background_rate=0.001, particle_rate=0.001, background_spectrum=None,
        particle_spectrum=None, background_stokes=(0.0, 0.0), misclassification=0.05, modulation_scatter=None,
        degree_unit='auto', rng=None)
      split_template: (template, folder, *, regions=None, grid=None, center=None, spectrum=None,
        fluxes='free', spectral_parameters='linked', min_share=0.005, name='nebula', overwrite=False)
      steady_rotation: (degree=0.1, angle=0.0, rate=0.0, *, variable='phase', reference=None)
      stokes: (q=0.0, u=0.0)
      tabulated_polarization: (moments, q, u, *, degree=1.0, offset=0.0, variable='phase')
      tabulated_profile: (moments, values, *, scale=1.0, variable='phase')
      tag_particles: (level2, level1=None, *, output, allow_missing=False, weights=None, overwrite=False,
        progress=True)
      train_particle_network: (data, *, output, source_radius=26.0, background_radius=117.0,
        max_tracks=50000, epochs=10, rng=None, overwrite=False, progress=True)
      uniform_disc: (degree=0.1, angle=45.0)
      write_event_probabilities: (plugin, folder, *, overwrite=False)
      write_observation: (observation, folder, *, overwrite=False)
  threeml_ixpe.results:
    names: [BinnedPolarization, FitCheck, PolarizationResult, PolarizationSummary, ResidualTest,
      check_fit, event_probabilities, plot_image, plot_light_curve, plot_modulation, plot_polar_contours,
      plot_polarization_bins, plot_polarization_map, plot_radial_profile, plot_spectrum, plot_stokes_contours,
      polarization_in_bins, polarization_summary, write_event_probabilities]
    calls:
      PolarizationResult: (name, q=nan, u=nan, covariance=..., degree=nan, degree_interval=(nan,
        nan), angle=nan, angle_interval=(nan, nan), significance=nan, mdp99=nan, upper_limit=nan,
        degree_unit=None, notes=(), samples=None)
      ResidualTest: (chi2, dof, p_value, worst_sigma, worst_bin)
      check_fit: (plugin)
      event_probabilities: (plugin)
      plot_image: (plugin, show=('data', 'model', 'residual'), *, pixel=8.0, ax=None)
      plot_light_curve: (plugin, variable='time', *, radius=None, center=None, bins=32, ax=None)
      plot_modulation: (plugin, *, radius=None, center=None, bins=12, ax=None)
      plot_polar_contours: (result, *, levels=(0.68, 0.95, 0.997), ax=None)
      plot_polarization_bins: (binned, *, ax=None)
      plot_polarization_map: (analysis, *, plugin=None, pixel=5.0, ax=None)
      plot_radial_profile: (plugin, *, center=None, bins=25, ax=None)
      plot_spectrum: (plugin, stokes='I', *, radius=None, center=None, bins=None, ax=None)
      plot_stokes_contours: (result, *, levels=(0.68, 0.95, 0.997), ax=None)
      polarization_in_bins: (analysis, *, energy=None, time=None, phase=None, components=None,
        free=(), level=0.6826894921370859)
      polarization_summary: (analysis, *, level=0.6826894921370859, energy=None, degree_unit=None)
      write_event_probabilities: (plugin, folder, *, overwrite=False)
  read_observation():
    attributes: [detectors, obs_id, plane, pointing_deg, target_deg]
    protocols: [__len__]
  observation.plane:
    attributes: [dec_deg, ra_deg]
    calls:
      to_plane: (ra_deg, dec_deg)
      to_sky: (east_arcsec, north_arcsec)
      wcs: (pixel_arcsec=1.0, crpix=(1.0, 1.0))
  observation.plane.wcs():
    is: [WCS]
  observation.detectors:
    is: [tuple]
  detector:
    attributes: [barycentred, events, exposure_map, frame, from_xpobssim, good_times, header,
      live_time_s, mjd_range, number, origin, position_angle_rad, response_name]
  detector.frame:
    attributes: [pixel_deg, plane, reference_pixel]
    calls:
      to_pixel: (east_arcsec, north_arcsec)
      to_plane: (x, y)
  detector.exposure_map:
    attributes: [frame, relative]
    calls:
      at: (plane, east_arcsec, north_arcsec)
  detector.events:
    attributes: [channel, east, energy_kev, extra, modulation, north, particle_character,
      particle_flag, phase, q, row, time, u, w_mom]
    protocols: [__len__]
    calls:
      columns: ()
      take: (index)
  events.extra:
    is: [dict, Mapping]
    keys: [PHASE]
  events.columns():
    is: [dict, Mapping]
    keys: [time, channel, east, north, q, u, row, particle_character]
  events.take(): detector.events
  simulate_observation(): read_observation()
  write_observation():
    is: [Path]
  Ephemeris():
    attributes: [derivatives, epoch, epoch_mjd, frequency, phase]
    protocols: [__call__]
  IXPEError():
    is: [ValueError]
  IXPEWarning():
    is: [UserWarning]
  stokes():
    is: [StokesPolarization]
    parameters: [Q.Constant.k, U.Constant.k]
  uniform_disc():
    is: [LinearPolarization]
    parameters: [degree.Constant.k, angle.Constant.k]
  rotating_vector():
    is: [LinearPolarization]
    parameters: [degree.Constant.k, angle.RotatingVectorAngle.inclination, angle.RotatingVectorAngle.obliquity,
      angle.RotatingVectorAngle.spin_angle, angle.RotatingVectorAngle.phase0]
  steady_rotation():
    is: [LinearPolarization]
    parameters: [degree.Constant.k, angle.SteadyRotationAngle.angle0, angle.SteadyRotationAngle.rate,
      angle.SteadyRotationAngle.reference]
  tabulated_polarization():
    is: [LinearPolarization]
    parameters: [degree.TabulatedDegree.scale, angle.TabulatedAngle.offset]
  tabulated_profile():
    is: [Function1D]
    attributes: [K, table, variable]
    protocols: [__call__, __getitem__, _repr_html_]
    calls:
      evaluate: (x, K)
    parameters: [K]
  measured_profile(): tabulated_profile()
  IXPELike():
    is: [PluginPrototype, IXPELike]
    attributes: [nuisance_parameters]
    protocols: [_repr_html_]
    calls:
      display: ()
      estimate_pointing_offsets: (model=None)
      expected_counts: ()
      fix_effective_area_correction: (value=1.0, *, detectors=None)
      fix_pointing_offsets: (offsets=None)
      fix_psf_blur: (sigma=0.0)
      free_background_polarization: (*, photons=True, particles=False)
      get_log_like: ()
      get_number_of_data_points: ()
      get_simulated_dataset: (new_name=None, *, rng=None)
      inner_fit: ()
      set_model: (likelihood_model_instance)
      subset: (name, *, energy_range=None, time_ranges=None, phase_ranges=None)
      use_effective_area_correction: (min_value=0.8, max_value=1.2, use_gaussian_prior=False,
        mu=1.0, sigma=0.1, *, detectors=None)
      use_pointing_offsets: (*, detectors=None)
      use_psf_blur: (start=5.0)
  plugin.nuisance_parameters:
    is: [dict, Mapping]
    keys: [ixpe_bkg_log_rate_du3, ixpe_bkg_shape_1, ixpe_bkg_shape_2, ixpe_bkg_shape_3, ixpe_particle_log_rate_du3,
      ixpe_particle_shape_1, ixpe_particle_shape_2, ixpe_particle_shape_3]
  plugin.expected_counts():
    is: [dict, Mapping]
    keys: [star.main, background, particles]
  plugin.subset(): IXPELike()
  plugin.get_simulated_dataset(): IXPELike()
  polarization_summary():
    is: [Mapping, PolarizationSummary]
    attributes: [is_bayesian, level]
    protocols: [__getitem__, __iter__, __len__, _repr_html_]
    calls:
      to_table: ()
    keys: [star.main]
  summary[source]:
    is: [PolarizationResult]
    attributes: [angle, angle_interval, covariance, degree, degree_interval, degree_unit,
      detected, mdp99, name, notes, q, q_error, samples, significance, u, u_error, upper_limit]
  summary.to_table():
    is: [Table]
    columns: [component, q, q_error, u, u_error, qu_covariance, degree, degree_low, degree_high,
      angle in deg, angle_low in deg, angle_high in deg, significance, detected, mdp99, upper_limit,
      notes]
    meta: [level]
  polarization_in_bins():
    is: [Mapping, BinnedPolarization]
    attributes: [bins, level, variable]
    protocols: [__getitem__, __iter__, __len__, _repr_html_]
    calls:
      to_table: ()
    keys: [star.main]
  binned[source]:
    is: [tuple]
  binned[source][0]: summary[source]
  binned.to_table():
    is: [Table]
    columns: [component, energy_low in keV, energy_high in keV, q, q_error, u, u_error, qu_covariance,
      degree, degree_low, degree_high, angle in deg, angle_low in deg, angle_high in deg,
      significance, detected, mdp99, upper_limit, notes]
    meta: [level]
  check_fit():
    is: [Mapping, FitCheck]
    attributes: [p_value, passed]
    protocols: [__getitem__, __iter__, __len__, _repr_html_]
    calls:
      to_table: ()
    keys: [radius, sky, energy, psi, time, phase, parameters]
  check[test]:
    is: [ResidualTest]
    attributes: [chi2, dof, p_value, worst_bin, worst_sigma]
  check.to_table():
    is: [Table]
    columns: [test, chi2, dof, p_value, worst_sigma, worst_bin]
    meta: [p_value]
  event_probabilities():
    is: [Table]
    columns: [detector, row, time in s, energy in keV, star.main, background, particles]
  write_event_probabilities():
    is: [list]
  write_event_probabilities()'s file:
    is: [Table]
    columns: [TRG_ID, TIME, STATUS, STATUS2, PI, W_MOM, W_NN, X, Y, Q, U, BG_CHAR, PHASE,
      P_STAR_MAIN, P_BACKGROUND, P_PARTICLES]
  plot_image():
    is: [Figure]
  plot_light_curve():
    is: [Figure]
  plot_modulation():
    is: [Figure]
  plot_radial_profile():
    is: [Figure]
  plot_spectrum():
    is: [Figure]
  plot_polar_contours():
    is: [Figure]
  plot_stokes_contours():
    is: [Figure]
  plot_polarization_bins():
    is: [Figure]
  plot_polarization_map():
    is: [Figure]
  plugin.estimate_pointing_offsets():
    is: [dict, Mapping]
    keys: [3]
  Aperture():
    calls:
      mle: (*, event_modulation=True, spectral_weights=False, leakage=False, position=None)
      pcube: (*, weighted=False, acceptance_correction=False)
  aperture.pcube():
    attributes: [angle_deg, angle_error_deg, background_counts, counts, covariance, degree,
      degree_error, leakage, q, q_error, u, u_error]
  aperture.mle(): aperture.pcube()
  polarization_ladder():
    is: [Mapping]
    attributes: [left_out, relative_areas]
    protocols: [__getitem__, __iter__, __len__, _repr_html_]
    calls:
      plot: ()
      to_table: ()
    keys: [pcube, particle_cut, mle, event_modulation, spectral, spatial, particle]
  ladder[rung]: summary[source]
  ladder.relative_areas:
    is: [dict, Mapping]
    keys: [pcube, particle_cut, mle, event_modulation, spectral, spatial, particle]
  ladder | ladder.left_out:
    is: [dict, Mapping]
    keys: [pcube, particle_cut, mle, event_modulation, spectral, spatial, particle, weights,
      phase]
  ladder.to_table():
    is: [Table]
    columns: [rung, relative_area, q, q_error, u, u_error, qu_covariance, degree, degree_low,
      degree_high, angle in deg, angle_low in deg, angle_high in deg, significance, detected,
      mdp99, upper_limit, notes]
    meta: [level, left_out]
  ladder.plot():
    is: [Figure]
  train_particle_network():
    attributes: [background_error, background_removed, first_validation_error, n_training,
      n_validation, source_error, validation_error, weights]
  tag_particles():
    is: [Path]
  tag_particles()'s file:
    is: [Table]
    columns: [TRG_ID, TIME, STATUS, STATUS2, PI, W_MOM, X, Y, Q, U, BG_CHAR, NUM_PIX, EVT_FRA,
      TRK_BORD]
  chandra_template():
    is: [Path]
  split_template():
    is: [list]
  split_template()[0]:
    is: [ExtendedSource]
    parameters: [SpatialTemplate_2D.K, SpatialTemplate_2D.hash, SpatialTemplate_2D.ihdu, spectrum.main.Powerlaw.K,
      spectrum.main.Powerlaw.piv, spectrum.main.Powerlaw.index, spectrum.main.polarization.Q.Constant.k,
      spectrum.main.polarization.U.Constant.k]
  split_template() by name:
    is: [dict, Mapping]
    keys: [nebula_w1n0, nebula_e0s1, nebula_e0n0, nebula_e0n1, nebula_e1n0]
  'threeml-ixpe fit: ixpe_fit/':
    is: [dict, Mapping]
    keys: [image.png, light_curve.png, modulation.png, parameters.csv, polarization.csv, polarization.png,
      radial_profile.png, results.fits, spectra.png, summary.txt]
  'threeml-ixpe fit: polarization.csv':
    is: [Table]
    columns: [component, q, q_error, u, u_error, qu_covariance, degree, degree_low, degree_high,
      angle, angle_low, angle_high, significance, detected, mdp99, upper_limit, notes]
  'threeml-ixpe fit: parameters.csv':
    is: [Table]
    columns: [parameter, value, error_below, error_above, unit]
commands:
  demo:
    flags:
      -h: ''
      --help: ''
      -o: X
      --output: X
    required: ''
  fit:
    flags:
      -h: ''
      --help: ''
      -o: X
      --output: X
      --overwrite: ''
      --model: X
      --center: X X
      --radius: X
      --region: X
      --energy-range: X X
      --exposure: X
      --phase-column: X
      --particle-cut: X
      --detectors: X [X ...]
      --psf: '{caldb,sky}'
      --leakage: ''
      --no-leakage: ''
      --gray-filter: ''
      --degree-unit: '{auto,percent,fraction}'
      --frequency: X [X ...]
      --epoch-mjd: X
    required: X
  simulate:
    flags:
      -h: ''
      --help: ''
      -o: X
      --output: X
      --overwrite: ''
      --exposure: X
      --good-times: X X
      --pointing: X X
      --background-rate: X
      --particle-rate: X
      --seed: X
      --detectors: X [X ...]
      --psf: '{caldb,sky}'
      --leakage: ''
      --no-leakage: ''
      --gray-filter: ''
      --degree-unit: '{auto,percent,fraction}'
      --frequency: X [X ...]
      --epoch-mjd: X
    required: -o X X
  fetch-calibration:
    flags:
      -h: ''
      --help: ''
      --folder: X
      --url: X
    required: ''
  chandra-template:
    flags:
      -h: ''
      --help: ''
      -o: X
      --output: X
      --overwrite: ''
      --exposure-map: X
      --region: X
      --background-region: X
      --exclude: X
      --pixel: X
      --energy-range: X X
    required: -o X X X
  tag-particles:
    flags:
      -h: ''
      --help: ''
      -o: X
      --output: X
      --overwrite: ''
      --allow-missing: ''
      --weights: X
    required: -o X X
