# Written by write_files.py with release 6001736. Do not edit.
library:
  threeml_ixpe:
    names: [AngleLike, Aperture, BinnedPolarization, DataLike, DetectorData, DiskBlackbody,
      Ephemeris, Events, FitCheck, IXPEError, IXPELike, IXPEWarning, Ladder, NewtonMinimization,
      Observation, PolarizationMap, PolarizationResult, PolarizationSummary, Ranges, RegionLike,
      TabulatedProfile, TrainingReport, best_fit, chandra_template, check_fit, event_probabilities,
      fetch_calibration, forecast, measured_profile, polarization_field, polarization_in_bins,
      polarization_ladder, polarization_map, polarization_summary, pollin, polpow, radial_stokes,
      read_observation, rotating_vector, sample_on_cluster, simulate_observation, split_template,
      steady_rotation, stokes, tabulated_polarization, tabulated_profile, tag_particles, train_particle_network,
      uniform_disc, write_event_probabilities, write_observation, xspec_model]
    calls:
      Aperture: (data, *, center=None, radius=None, region=None, background=None, off_pulse=None,
        polarized_background=True, energy_range=(2, 8), detectors=None, phase=None, time_ranges=None,
        phase_ranges=None, particle_cut=None, gray_filter=None, exposure=None, responses=None,
        psf='auto', position_angles=None, dither=96.0)
      DetectorData: (number, origin, events, good_times, live_time_s, frame, mjd_range=None,
        position_angle_rad=None, exposure_map=None, barycentred=False, from_xpobssim=False,
        response_name=None, header=..., path=None, rolls=())
      DiskBlackbody: (**kwargs)
      Ephemeris: (frequency, derivatives=(), *, epoch_mjd=None, epoch=None, phase=0.0, orbit=None)
      Events: (time, channel, east, north, q, u, row, w_mom=None, modulation=None, particle_character=None,
        particle_flag=None, phase=None, extra=...)
      IXPELike: (name, data, *, center=None, radius=None, region=None, energy_range=(2, 8),
        detectors=None, psf='auto', leakage=None, align=True, gray_filter=None, exposure=None,
        phase=None, time_ranges=None, phase_ranges=None, time_bins=None, phase_bins=None,
        responses=None, position_angles=None, dither=96.0, background=True, background_spectrum=None,
        particle_spectrum=None, background_per_detector=False, particle_weights=True, particle_cut=None,
        event_modulation=True, degree_unit='auto', rng=None)
      NewtonMinimization: ()
      Observation: (obs_id, plane, target_deg, pointing_deg, detectors)
      PolarizationResult: (name, q=nan, u=nan, covariance=..., degree=nan, degree_interval=(nan,
        nan), angle=nan, angle_interval=(nan, nan), significance=nan, mdp99=nan, upper_limit=nan,
        degree_unit=None, notes=(), samples=None, *, counts=None, background_counts=nan, leakage=(nan,
        nan), q_interval=(nan, nan), u_interval=(nan, nan), parameters=..., flux=nan, flux_error=nan)
      TabulatedProfile: (**kwargs)
      TrainingReport: (weights, validation_error, source_error, background_error, first_validation_error,
        background_removed, n_training, n_validation)
      best_fit: (jl)
      chandra_template: (events, arf, output, *, region=None, background_region=None, exclude=None,
        fill_excluded=True, exposure_map=None, energy_range=(2, 8), pixel=2.0, overwrite=False)
      check_fit: (plugin)
      event_probabilities: (plugin)
      fetch_calibration: (folder=None, *, url='https://raw.githubusercontent.com/jtdinsmore/leakagelib/97c16ecf6620646ec87a808c8b27cbd4bfe5824e/data/',
        progress=True)
      forecast: (model, exposure=None, *, mdp=None, energy=None, time=None, phase_bins=None,
        energy_range=(2, 8), radius=None, level=0.6826894921370859, **options)
      measured_profile: (data, *, phase=None, bins=50, off_pulse=None, steady_level=0.0, scale=1.0,
        center=None, radius=None, region=None, energy_range=(2, 8))
      polarization_field: (*, q=None, u=None, degree=None, angle=None, scale=1.0, offset=0.0,
        angle_unit=None)
      polarization_in_bins: (analysis, *, energy=None, time=None, phase=None, weight=None,
        components=None, free=(), level=0.6826894921370859)
      polarization_ladder: (data, model=None, *, source=None, center=None, radius=60.0, fit_radius=None,
        background=None, off_pulse=None, polarized_background=False, phase=None, phase_ranges=None,
        particle_cut=None, prepare=None, align=True, **options)
      polarization_map: (plugin, cell=30, *, regions=None, mdp=None, energy_range=None, smooth=None,
        template=None, point_sources=(), center=None, background_rate=None)
      polarization_summary: (analysis, *, level=0.6826894921370859, energy=None, degree_unit=None)
      pollin: (degree=0.05, degree_slope=0.0, angle=0.0, angle_slope=0.0)
      polpow: (degree=0.05, degree_index=0.0, angle=0.0, angle_index=None)
      radial_stokes: (center, q=0.0, u=0.0, *, free_center=False)
      read_observation: (data, *, detectors=None, exposure=None, columns=(), optional_columns=())
      rotating_vector: (degree=0.1, *, inclination=60.0, obliquity=30.0, spin_angle=0.0, phase0=0.0)
      sample_on_cluster: (bayes, n_iterations, *, n_burn_in=None, n_walkers=None, seed=None,
        profile=None)
      simulate_observation: (model, *, exposure=None, good_times=None, pointing=None, detectors=(1,
        2, 3), psf='auto', leakage=True, gray_filter=False, responses=None, position_angle=20.0,
        blur=0.0, offsets=None, area_factor=1.0, phase=None, background_rate=0.001, particle_rate=0.001,
        background_spectrum=None, particle_spectrum=None, background_stokes=(0.0, 0.0), misclassification=0.05,
        modulation_scatter=None, background_weight_factor=1.0, particle_weight_factor=1.0,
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
      xspec_model: (name, *, abundances='angr', **values)
  threeml_ixpe.results:
    names: [BinnedPolarization, FitCheck, PolarizationResult, PolarizationSummary, ResidualTest,
      check_fit, event_probabilities, plot_image, plot_light_curve, plot_modulation, plot_polar_contours,
      plot_polarization_bins, plot_polarization_map, plot_radial_profile, plot_spectrum, plot_stokes_contours,
      polarization_in_bins, polarization_summary, write_event_probabilities]
    calls:
      PolarizationResult: (name, q=nan, u=nan, covariance=..., degree=nan, degree_interval=(nan,
        nan), angle=nan, angle_interval=(nan, nan), significance=nan, mdp99=nan, upper_limit=nan,
        degree_unit=None, notes=(), samples=None, *, counts=None, background_counts=nan, leakage=(nan,
        nan), q_interval=(nan, nan), u_interval=(nan, nan), parameters=..., flux=nan, flux_error=nan)
      ResidualTest: (chi2, dof, p_value, worst_sigma, worst_bin)
      check_fit: (plugin)
      event_probabilities: (plugin)
      plot_image: (plugin, show=('data', 'model', 'residual'), *, pixel=8.0, ax=None)
      plot_light_curve: (plugin, variable='time', *, radius=None, center=None, bins=32, ax=None)
      plot_modulation: (plugin, *, radius=None, center=None, bins=12, ax=None)
      plot_polar_contours: (result, *, levels=(0.68, 0.95, 0.997), ax=None)
      plot_polarization_bins: (binned, *, model=True, ax=None)
      plot_polarization_map: (analysis, *, plugin=None, pixel=5.0, magnetic=False, ax=None)
      plot_radial_profile: (plugin, *, center=None, bins=25, ax=None)
      plot_spectrum: (plugin, stokes='I', *, radius=None, center=None, bins=None, ax=None)
      plot_stokes_contours: (result, *, levels=(0.68, 0.95, 0.997), ax=None)
      polarization_in_bins: (analysis, *, energy=None, time=None, phase=None, weight=None,
        components=None, free=(), level=0.6826894921370859)
      polarization_summary: (analysis, *, level=0.6826894921370859, energy=None, degree_unit=None)
      write_event_probabilities: (plugin, folder, *, overwrite=False)
  read_observation():
    is: [Observation]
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
    is: [DetectorData]
    attributes: [barycentred, events, exposure_map, frame, from_xpobssim, good_times, header,
      live_time_s, mjd_range, number, origin, path, position_angle_rad, response_name, rolls]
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
    is: [Events]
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
    is: [Ephemeris]
    attributes: [derivatives, epoch, epoch_mjd, frequency, orbit, phase]
    protocols: [__call__]
    calls:
      from_par: (path)
  IXPEError():
    is: [ValueError, IXPEError]
  IXPEWarning():
    is: [UserWarning, IXPEWarning]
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
    is: [Function1D, TabulatedProfile]
    attributes: [K, table, variable]
    protocols: [__call__, __getitem__, _repr_html_]
    calls:
      evaluate: (x, K)
    parameters: [K]
  measured_profile(): tabulated_profile()
  IXPELike():
    is: [PluginPrototype, IXPELike]
    attributes: [dataset, degree_unit, is_excluded, likelihood_model, nuisance_parameters]
    protocols: [_repr_html_]
    calls:
      display: ()
      estimate_pointing_offsets: (model=None)
      exclude_from_fit: (flag=False)
      expected_counts: ()
      fix_effective_area_correction: (value=1.0, *, detectors=None)
      fix_gain_correction: (slope=1.0, offset=0.0, *, detectors=None)
      fix_pointing_offsets: (offsets=None)
      fix_psf_blur: (sigma=0.0)
      free_background_polarization: (*, photons=True, particles=False)
      get_log_like: ()
      get_number_of_data_points: ()
      get_simulated_dataset: (new_name=None, *, rng=None)
      inner_fit: ()
      set_model: (likelihood_model_instance)
      subset: (name, *, energy_range=None, time_ranges=None, phase_ranges=None)
      update_nuisance_parameters: (new_nuisance_parameters)
      use_effective_area_correction: (min_value=0.8, max_value=1.2, use_gaussian_prior=False,
        mu=1.0, sigma=0.1, *, detectors=None)
      use_gain_correction: (*, detectors=None)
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
    attributes: [energy_range, exposure, is_bayesian, level, notes, rivals, totals]
    protocols: [__getitem__, __iter__, __len__, _repr_html_]
    calls:
      to_table: ()
    keys: [star.main]
  summary[source]:
    is: [PolarizationResult]
    attributes: [angle, angle_deg, angle_error_deg, angle_interval, background_counts, counts,
      covariance, degree, degree_error, degree_interval, degree_unit, detected, flux, flux_error,
      leakage, mdp99, name, notes, parameters, q, q_error, q_interval, samples, significance,
      u, u_error, u_interval, upper_limit]
    protocols: [_repr_html_]
  summary.to_table():
    is: [Table]
    columns: [component, q, q_error, u, u_error, qu_covariance, degree, degree_low, degree_high,
      angle in deg, angle_low in deg, angle_high in deg, significance, detected, mdp99, upper_limit,
      notes, flux in erg / (s cm2), flux_error in erg / (s cm2)]
    meta: [level]
  polarization_in_bins():
    is: [Mapping, BinnedPolarization]
    attributes: [bins, exposure, level, model_curves, variable]
    protocols: [__getitem__, __iter__, __len__, _repr_html_]
    calls:
      constancy: (name=None)
      to_table: ()
    keys: [star.main]
  binned[source]:
    is: [tuple]
  binned[source][0]: summary[source]
  binned.to_table():
    is: [Table]
    columns: [component, energy_low in keV, energy_high in keV, q, q_error, u, u_error, qu_covariance,
      degree, degree_low, degree_high, angle in deg, angle_low in deg, angle_high in deg,
      significance, detected, mdp99, upper_limit, notes, flux in erg / (s cm2), flux_error
        in erg / (s cm2)]
    meta: [level]
  check_fit():
    is: [Mapping, FitCheck]
    attributes: [p_value, passed]
    protocols: [__getitem__, __iter__, __len__, _repr_html_]
    calls:
      to_table: ()
    keys: [radius, sky, energy, psi, time, phase, polarization_time, polarization_phase, polarization_sky,
      weight, parameters]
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
    is: [Aperture]
    calls:
      mle: (*, event_modulation=True, spectral_weights=False, leakage=False, position=None)
      pcube: (*, weighted=False, acceptance_correction=False)
  aperture.pcube(): summary[source]
  aperture.mle(): summary[source]
  polarization_ladder():
    is: [Mapping, Ladder]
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
      weighted_fit, phase]
  ladder.to_table():
    is: [Table]
    columns: [rung, relative_area, q, q_error, u, u_error, qu_covariance, degree, degree_low,
      degree_high, angle in deg, angle_low in deg, angle_high in deg, significance, detected,
      mdp99, upper_limit, notes]
    meta: [level, left_out]
  ladder.plot():
    is: [Figure]
  train_particle_network():
    is: [TrainingReport]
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
  write_observation()'s files:
    is: [dict, Mapping]
    keys: [auxil/ixpesimulated_det1_expmap2_v01.fits, event_l2/ixpesimulated_det1_evt2_v01.fits,
      hk/ixpesimulated_det1_att_v01.fits]
  write_observation()'s events:
    is: [Table]
    columns: [TRG_ID, TIME, STATUS, STATUS2, PI, W_MOM, X, Y, Q, U, BG_CHAR]
  write_observation()'s header:
    keywords: [EXTNAME, OBJECT, CREATOR, SIMPSF, SIMLEAK, SIMGRAY, TELESCOP, INSTRUME, DETNAM,
      OBS_ID, TIXPEFMT, TSTART, TSTOP, TELAPSE, ONTIME, LIVETIME, DEADC, TIMEUNIT, TIMEZERO,
      DEADAPP, TIMESYS, TIMEREF, MJD-OBS, DATE-OBS, MJD-END, DATE-END, MJDREFI, MJDREFF, FILE_LVL,
      RA_OBJ, DEC_OBJ, RA_PNT, DEC_PNT, XPFLGBGD, XPOBSSIM, WMOMFILL, CHECKSUM, DATASUM]
  write_observation()'s attitude:
    keywords: [TELESCOP, INSTRUME, DETNAM, OBS_ID, CREATOR, TIXPEFMT, PADYN, CHECKSUM, DATASUM]
  write_observation()'s exposure map:
    keywords: [TELESCOP, INSTRUME, DETNAM, OBS_ID, CREATOR, TIXPEFMT, BUNIT, CTYPE1, CTYPE2,
      CUNIT1, CUNIT2, CRPIX1, CRPIX2, CRVAL1, CRVAL2, CDELT1, CDELT2, CHECKSUM, DATASUM]
  detector.rolls[0]:
    attributes: [position_angle_rad, start, stop]
  Ephemeris.from_par(): Ephemeris()
  ephemeris.orbit:
    attributes: [axis, axis_rate, eccentricity, eccentricity_rate, epoch, frequencies, gamma,
      is_from_node, periastron, periastron_rate]
    calls:
      delay: (arrival)
  DiskBlackbody():
    is: [Function1D, DiskBlackbody]
    attributes: [K, kT]
    protocols: [__call__, __getitem__, _repr_html_]
    calls:
      evaluate: (x, K, kT)
    parameters: [K, kT]
  xspec_model() that adds:
    is: [Function1D]
    attributes: [abundances, kT, norm]
    protocols: [__call__, __getitem__, _repr_html_]
    calls:
      evaluate: (x, kT, norm)
    parameters: [kT, norm]
  xspec_model() that multiplies:
    is: [Function1D]
    attributes: [abundances, nH]
    protocols: [__call__, __getitem__, _repr_html_]
    calls:
      evaluate: (x, nH)
    parameters: [nH]
  pollin():
    is: [LinearPolarization]
    parameters: [degree.LinearInEnergy.at_1kev, degree.LinearInEnergy.slope, angle.LinearInEnergy.at_1kev,
      angle.LinearInEnergy.slope]
  polpow():
    is: [LinearPolarization]
    parameters: [degree.PowerOfEnergy.at_1kev, degree.PowerOfEnergy.index, angle.PowerOfEnergy.at_1kev,
      angle.PowerOfEnergy.index]
  radial_stokes():
    is: [StokesPolarization]
    parameters: [Q.RadialQ.k, Q.RadialQ.ra, Q.RadialQ.dec, U.RadialU.k]
  polarization_field():
    is: [LinearPolarization]
    parameters: [degree.FieldDegree.scale, angle.FieldAngle.offset]
  NewtonMinimization():
    is: [LocalMinimization, NewtonMinimization]
    attributes: [name]
    calls:
      get_instance: (function, parameters, verbosity=0)
      setup: (**options)
  best_fit():
    is: [JointLikelihood]
  summary.rivals:
    is: [tuple]
  summary.rivals[0]:
    attributes: [delta_log_like, differing, values]
  summary.totals:
    is: [dict, Mapping]
  summary[source].parameters:
    is: [dict, Mapping]
    keys: [degree.at_1kev, degree.slope, angle.at_1kev]
  summary[source].parameters[name]:
    attributes: [error, interval, unit, value]
  binned.constancy():
    attributes: [chi2, dof, p_value]
  binned.to_table() by weight:
    is: [Table]
    columns: [component, weight_low, weight_high, q, q_error, u, u_error, qu_covariance, degree,
      degree_low, degree_high, angle in deg, angle_low in deg, angle_high in deg, significance,
      detected, mdp99, upper_limit, notes, flux in erg / (s cm2), flux_error in erg / (s cm2)]
    meta: [level]
  plugin.nuisance_parameters with all corrections:
    is: [dict, Mapping]
    keys: [ixpe_bkg_log_rate_du1, ixpe_bkg_log_rate_du2, ixpe_bkg_shape_1, ixpe_bkg_shape_2,
      ixpe_bkg_shape_3, ixpe_bkg_q, ixpe_bkg_u, ixpe_particle_log_rate_du1, ixpe_particle_log_rate_du2,
      ixpe_particle_shape_1, ixpe_particle_shape_2, ixpe_particle_shape_3, ixpe_particle_q,
      ixpe_particle_u, ixpe_blur, ixpe_gain_slope_du1, ixpe_gain_offset_du1, ixpe_offset_east_du1,
      ixpe_offset_north_du1, ixpe_cons_du2, ixpe_gain_slope_du2, ixpe_gain_offset_du2, ixpe_offset_east_du2,
      ixpe_offset_north_du2]
  forecast(): polarization_summary()
  polarization_map():
    is: [Mapping, PolarizationMap]
    attributes: [covariance, notes]
    protocols: [__getitem__, __iter__, __len__, _repr_html_]
    calls:
      plot: (*, magnetic=False, least_sigma=2.0, ax=None)
      to_table: ()
      write: (path, *, magnetic=False, overwrite=False)
    keys: [w2s2, w1s2, e0s2, e1s2, e2s2, w2s1, w1s1, e0s1, e1s1, e2s1, w2n0, w1n0, e0n0, e1n0,
      e2n0, w2n1, w1n1, e0n1, e1n1, e2n1, w2n2, w1n2, e0n2, e1n2, e2n2]
  sky_map[cell]: summary[source]
  sky_map.to_table():
    is: [Table]
    columns: [name, ra in deg, dec in deg, area in arcsec2, measured, counts, intensity in
        ph / (s cm2), intensity_error in ph / (s cm2), q, q_error, u, u_error, qu_covariance,
      degree, degree_low, degree_high, angle in deg, angle_low in deg, angle_high in deg,
      significance, local_significance, detected, mdp99, upper_limit]
    meta: [level, energy_range, smooth, comments]
  sky_map.plot():
    is: [Figure]
  sky_map.write():
    is: [Path]
  sky_map.write()'s extensions:
    is: [dict, Mapping]
    keys: [I, Q, U, Q_ERROR, U_ERROR, DEGREE, ANGLE, SIGNIFICANCE, LOCAL_SIGNIFICANCE, MDP99,
      ROW, COUNTS, CELLS, COVARIANCE]
  sky_map.write()'s header:
    keywords: [WCSAXES, CRPIX1, CRPIX2, CDELT1, CDELT2, CUNIT1, CUNIT2, CTYPE1, CTYPE2, CRVAL1,
      CRVAL2, LONPOLE, LATPOLE, MJDREF, RADESYS, EXTNAME, BUNIT, POLCCONV, E_MIN, E_MAX, SMOOTH,
      CHECKSUM, DATASUM]
  sky_map.write()'s cells:
    is: [Table]
    columns: [name, ra, dec, area, measured, counts, intensity, intensity_error, q, q_error,
      u, u_error, qu_covariance, degree, degree_low, degree_high, angle, angle_low, angle_high,
      significance, local_significance, detected, mdp99, upper_limit]
  'threeml-ixpe map: ixpe_map/':
    is: [dict, Mapping]
    keys: [map.csv, map.fits, map.png, map.reg, summary.txt]
  'threeml-ixpe map: map.csv':
    is: [Table]
    columns: [name, ra, dec, area, measured, counts, intensity, intensity_error, q, q_error,
      u, u_error, qu_covariance, degree, degree_low, degree_high, angle, angle_low, angle_high,
      significance, local_significance, detected, mdp99, upper_limit]
  'threeml-ixpe demo: ixpe_demo/':
    is: [dict, Mapping]
    keys: [.gitignore, demo.png, observation/auxil/ixpesimulated_det1_expmap2_v01.fits, observation/auxil/ixpesimulated_det2_expmap2_v01.fits,
      observation/auxil/ixpesimulated_det3_expmap2_v01.fits, observation/event_l2/ixpesimulated_det1_evt2_v01.fits,
      observation/event_l2/ixpesimulated_det2_evt2_v01.fits, observation/event_l2/ixpesimulated_det3_evt2_v01.fits,
      observation/hk/ixpesimulated_det1_att_v01.fits, observation/hk/ixpesimulated_det2_att_v01.fits,
      observation/hk/ixpesimulated_det3_att_v01.fits]
  'threeml-ixpe fit: ixpe_fit/':
    is: [dict, Mapping]
    keys: [energy_bins.csv, energy_bins.png, energy_bins.tex, image.png, light_curve.png,
      modulation.png, parameters.csv, phase_bins.csv, phase_bins.png, phase_bins.tex, polarization.csv,
      polarization.png, polarization.tex, radial_profile.png, results.fits, spectra.png, summary.txt,
      time_bins.csv, time_bins.png, time_bins.tex]
  'threeml-ixpe fit: energy_bins.csv':
    is: [Table]
    columns: [component, energy_low, energy_high, q, q_error, u, u_error, qu_covariance, degree,
      degree_low, degree_high, angle, angle_low, angle_high, significance, detected, mdp99,
      upper_limit, notes, flux, flux_error]
  'threeml-ixpe fit: parameters.csv':
    is: [Table]
    columns: [parameter, value, error_below, error_above, unit]
  'threeml-ixpe fit: phase_bins.csv':
    is: [Table]
    columns: [component, phase_low, phase_high, q, q_error, u, u_error, qu_covariance, degree,
      degree_low, degree_high, angle, angle_low, angle_high, significance, detected, mdp99,
      upper_limit, notes, flux, flux_error]
  'threeml-ixpe fit: polarization.csv':
    is: [Table]
    columns: [component, q, q_error, u, u_error, qu_covariance, degree, degree_low, degree_high,
      angle, angle_low, angle_high, significance, detected, mdp99, upper_limit, notes, flux,
      flux_error]
  'threeml-ixpe fit: time_bins.csv':
    is: [Table]
    columns: [component, time_low, time_high, q, q_error, u, u_error, qu_covariance, degree,
      degree_low, degree_high, angle, angle_low, angle_high, significance, detected, mdp99,
      upper_limit, notes, flux, flux_error]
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
      --spectrum: X
      --fix: X=X
      --start: X=X
      --energy-bins: X [X ...]
      --time-bins: X [X ...]
      --phase-bins: X [X ...]
      --as-point: ''
      --center: X X
      --radius: X
      --region: X
      --energy-range: X X
      --exposure: X
      --particle-cut: X
      --no-align: ''
      --time-range: X X
      --gti: X
      --position-angle: X X
      --responses: X [X ...]
      --no-event-modulation: ''
      --detectors: X [X ...]
      --psf: '{auto,sky,round,caldb}'
      --leakage: ''
      --no-leakage: ''
      --gray-filter: ''
      --no-gray-filter: ''
      --phase-column: X
      --degree-unit: '{auto,percent,fraction}'
      --par: X
      --frequency: X [X ...]
      --epoch-mjd: X
    required: X
  map:
    flags:
      -h: ''
      --help: ''
      -o: X
      --output: X
      --overwrite: ''
      --cell: X
      --cells: X
      --mdp: X
      --smooth: X
      --template: X
      --point-source: X X
      --background-rate: X
      --magnetic: ''
      --center: X X
      --radius: X
      --region: X
      --energy-range: X X
      --exposure: X
      --particle-cut: X
      --no-align: ''
      --time-range: X X
      --gti: X
      --position-angle: X X
      --responses: X [X ...]
      --no-event-modulation: ''
      --detectors: X [X ...]
      --psf: '{auto,sky,round,caldb}'
      --leakage: ''
      --no-leakage: ''
      --gray-filter: ''
      --no-gray-filter: ''
    required: X
  forecast:
    flags:
      -h: ''
      --help: ''
      --flux: X
      --degree: X
      --spectrum: X
      --fix: X=X
      --start: X=X
      --energy-bins: X [X ...]
      --time-bins: X [X ...]
      --phase-bins: X [X ...]
      --exposure: X
      --mdp: X
      --radius: X
      --energy-range: X X
      --background-rate: X
      --particle-rate: X
      --untagged: ''
      --detectors: X [X ...]
      --psf: '{auto,sky,round,caldb}'
      --leakage: ''
      --no-leakage: ''
      --gray-filter: ''
      --no-gray-filter: ''
      --degree-unit: '{auto,percent,fraction}'
      --par: X
      --frequency: X [X ...]
      --epoch-mjd: X
    required: ''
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
      --psf: '{auto,sky,round,caldb}'
      --leakage: ''
      --no-leakage: ''
      --gray-filter: ''
      --no-gray-filter: ''
      --degree-unit: '{auto,percent,fraction}'
      --par: X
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
