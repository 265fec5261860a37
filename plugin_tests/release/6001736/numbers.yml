# Written by write_files.py with release 6001736. Do not edit.
events of observation:
  id: simulated
  target 0: 186.657
  target 1: -62.77
  DU1 count: 3743
  DU1 live time: 1200.0
  DU1 good times 0 0: 0.0
  DU1 good times 0 1: 1500.0
  DU1 good times 1 0: 1700.0
  DU1 good times 1 1: 4000.0
  DU1 barycentred: true
  DU1 position angle: 0.3490658503988659
  DU1 exposure map: null
  DU1 time: 2707.881935511597
  DU1 channel: 57.67620555521304
  DU1 east: 8.30289482961823
  DU1 north: -9.593081875090439
  DU1 q: 0.01273692267002447
  DU1 u: 0.015927438804861537
  DU1 row: 2494.6666666666665
  DU1 particle_character: 0.09483399938022403
  DU1 PHASE: 0.5023843456928428
  DU2 count: 3535
  DU2 live time: 1200.0
  DU2 good times 0 0: 0.0
  DU2 good times 0 1: 1500.0
  DU2 good times 1 0: 1700.0
  DU2 good times 1 1: 4000.0
  DU2 barycentred: true
  DU2 position angle: 2.443460952792061
  DU2 exposure map: null
  DU2 time: 2686.225091138911
  DU2 channel: 58.717418734439704
  DU2 east: 8.287193383725606
  DU2 north: -15.55251069914467
  DU2 q: 0.02571192851495138
  DU2 u: 0.02094858007148631
  DU2 row: 2356.0
  DU2 particle_character: 0.09607668949094018
  DU2 PHASE: 0.49191528096203624
  DU3 count: 3497
  DU3 live time: 1200.0
  DU3 good times 0 0: 0.0
  DU3 good times 0 1: 1500.0
  DU3 good times 1 0: 1700.0
  DU3 good times 1 1: 4000.0
  DU3 barycentred: true
  DU3 position angle: 4.537856055185257
  DU3 exposure map: null
  DU3 time: 2677.8827344931133
  DU3 channel: 57.804477022124495
  DU3 east: 7.41721904023422
  DU3 north: -12.646225969926252
  DU3 q: -0.0020568858706611183
  DU3 u: -0.005878706255417108
  DU3 row: 2330.6666666666665
  DU3 particle_character: 0.0877041224451095
  DU3 PHASE: 0.4882143542585353
events of neural_net:
  id: simulated
  target 0: 186.657
  target 1: -62.77
  DU3 count: 1828
  DU3 live time: 1500.0
  DU3 good times 0 0: 0.0
  DU3 good times 0 1: 1500.0
  DU3 barycentred: true
  DU3 position angle: null
  DU3 exposure map: null
  DU3 time: 1015.5686379119818
  DU3 channel: 61.11675497964355
  DU3 east: 5.353776126848599
  DU3 north: -3.998641111461863
  DU3 q: 0.021003063357634185
  DU3 u: 0.007576911907072243
  DU3 row: 1218.0
  DU3 modulation: 0.1699873408251189
  DU3 particle_character: 0.2771564810426289
  DU3 PHASE: 0.5084527635658357
events of tagged:
  id: simulated
  target 0: 186.657
  target 1: -62.77
  DU1 count: 2461
  DU1 live time: 2000.0
  DU1 good times 0 0: 0.0
  DU1 good times 0 1: 2000.0
  DU1 barycentred: false
  DU1 position angle: null
  DU1 exposure map: null
  DU1 time: 1321.0810301517884
  DU1 channel: 60.19989001452719
  DU1 east: 3.3453531580007687
  DU1 north: -2.0016123631118576
  DU1 q: -0.018632423396122262
  DU1 u: -0.0002209356350536066
  DU1 row: 1640.0
  DU1 particle_character: 0.5579636880621989
  DU1 NUM_PIX: 93.85092776311268
  DU1 EVT_FRA: 0.8470726525390385
  DU1 TRK_BORD: 0.00660275934142072
parameters:
  free star.spectrum.main.Powerlaw.K: 0.05375147513321243
  free star.spectrum.main.Powerlaw.index: -2.09378435646344
  free star.spectrum.main.polarization.Q.Constant.k: 0.37601518369781023
  free star.spectrum.main.polarization.U.Constant.k: -0.12085126846399757
  free disc.spectrum.main.Powerlaw.K: 0.020168509591103993
  free disc.spectrum.main.polarization.degree.Constant.k: 0.555821226402423
  free pulsar.spectrum.main.Powerlaw.K.TabulatedProfile.K: 0.02079545733604394
  free pulsar.spectrum.main.polarization.degree.Constant.k: 0.6403752237181686
  free rotator.spectrum.main.Powerlaw.K: 0.019143896499725387
  free rotator.spectrum.main.polarization.degree.Constant.k: 0.7356181278329577
  free table.spectrum.main.Powerlaw.K: 0.018890416124282244
  free table.spectrum.main.polarization.degree.TabulatedDegree.scale: 0.7633465137367033
  free linear.spectrum.main.DiskBlackbody.K: 4.85616595235374
  free linear.spectrum.main.polarization.degree.LinearInEnergy.at_1kev: 0.6527684049539348
  free power.spectrum.main.Powerlaw.K: 0.02099494348070083
  free power.spectrum.main.polarization.degree.PowerOfEnergy.at_1kev: 0.28924269633429206
  free shell.spectrum.main.Powerlaw.K: 0.0489927876929015
  free shell.spectrum.main.polarization.Q.RadialQ.k: -0.3131601239217579
  free shell.spectrum.main.polarization.U.RadialU.k: 0.43637039918313236
  free nebula.spectrum.main.Powerlaw.K: 0.046256137026212216
  free nebula.spectrum.main.polarization.degree.FieldDegree.scale: 1.0852767556087946
  free ixpe_bkg_log_rate_du1: -3.748487242841068
  free ixpe_bkg_log_rate_du2: -3.3765763716551374
  free ixpe_bkg_log_rate_du3: -4.345190818580128
  free ixpe_bkg_shape_1: -0.7422137949055931
  free ixpe_bkg_shape_2: -0.6817685442458001
  free ixpe_bkg_shape_3: 0.17350998126211753
  free ixpe_particle_log_rate_du1: -3.600608905671065
  free ixpe_particle_log_rate_du2: -4.092201666012149
  free ixpe_particle_log_rate_du3: -3.881626987865861
  free ixpe_particle_shape_1: 0.5012125903231179
  free ixpe_particle_shape_2: -0.20214810263581992
  free ixpe_particle_shape_3: -0.24332321241567292
  free ixpe_cons_du2: 1.0674280704159078
  free ixpe_cons_du3: 0.9729342879242769
  free ixpe_gain_slope_du3: 0.9893893034876798
  free ixpe_gain_offset_du3: 0.07410730968088107
  fixed star.position.ra: 186.657
  fixed star.position.dec: -62.77
  fixed star.spectrum.main.Powerlaw.piv: 1.0
  fixed disc.position.ra: 186.7116372178478
  fixed disc.position.dec: -62.77
  fixed disc.spectrum.main.Powerlaw.piv: 1.0
  fixed disc.spectrum.main.Powerlaw.index: -2.0
  fixed disc.spectrum.main.polarization.angle.Constant.k: 30.0
  fixed pulsar.position.ra: 186.657
  fixed pulsar.position.dec: -62.795
  fixed pulsar.spectrum.main.Powerlaw.K: 0.008318182934417577
  fixed pulsar.spectrum.main.Powerlaw.piv: 1.0
  fixed pulsar.spectrum.main.Powerlaw.index: -2.0
  fixed pulsar.spectrum.main.polarization.angle.RotatingVectorAngle.inclination: 70.0
  fixed pulsar.spectrum.main.polarization.angle.RotatingVectorAngle.obliquity: 30.0
  fixed pulsar.spectrum.main.polarization.angle.RotatingVectorAngle.spin_angle: 15.0
  fixed pulsar.spectrum.main.polarization.angle.RotatingVectorAngle.phase0: 0.2
  fixed rotator.position.ra: 186.60236278215223
  fixed rotator.position.dec: -62.77
  fixed rotator.spectrum.main.Powerlaw.piv: 1.0
  fixed rotator.spectrum.main.Powerlaw.index: -2.0
  fixed rotator.spectrum.main.polarization.angle.SteadyRotationAngle.angle0: 20.0
  fixed rotator.spectrum.main.polarization.angle.SteadyRotationAngle.rate: 900.0
  fixed rotator.spectrum.main.polarization.angle.SteadyRotationAngle.reference: 226002000.0
  fixed table.position.ra: 186.657
  fixed table.position.dec: -62.745000000000005
  fixed table.spectrum.main.Powerlaw.piv: 1.0
  fixed table.spectrum.main.Powerlaw.index: -2.0
  fixed table.spectrum.main.polarization.angle.TabulatedAngle.offset: 10.0
  fixed linear.position.ra: 186.7116372178478
  fixed linear.position.dec: -62.745000000000005
  fixed linear.spectrum.main.DiskBlackbody.kT: 1.1
  fixed linear.spectrum.main.polarization.degree.LinearInEnergy.slope: 0.01
  fixed linear.spectrum.main.polarization.angle.LinearInEnergy.at_1kev: 25.0
  fixed linear.spectrum.main.polarization.angle.LinearInEnergy.slope: -4.0
  fixed power.position.ra: 186.60236278215223
  fixed power.position.dec: -62.745000000000005
  fixed power.spectrum.main.Powerlaw.piv: 1.0
  fixed power.spectrum.main.Powerlaw.index: -2.0
  fixed power.spectrum.main.polarization.degree.PowerOfEnergy.index: 0.15
  fixed power.spectrum.main.polarization.angle.PowerOfEnergy.at_1kev: 40.0
  fixed power.spectrum.main.polarization.angle.PowerOfEnergy.index: 0.2
  fixed shell.Disk_on_sphere.lon0: 186.7177080198309
  fixed shell.Disk_on_sphere.lat0: -62.79777777777778
  fixed shell.Disk_on_sphere.radius: 0.018055555555555554
  fixed shell.spectrum.main.Powerlaw.piv: 1.0
  fixed shell.spectrum.main.Powerlaw.index: -2.0
  fixed shell.spectrum.main.polarization.Q.RadialQ.ra: 186.71467261883933
  fixed shell.spectrum.main.polarization.Q.RadialQ.dec: -62.79916666666667
  fixed nebula.Disk_on_sphere.lon0: 186.59629198016913
  fixed nebula.Disk_on_sphere.lat0: -62.79777777777778
  fixed nebula.Disk_on_sphere.radius: 0.018055555555555554
  fixed nebula.spectrum.main.Powerlaw.piv: 1.0
  fixed nebula.spectrum.main.Powerlaw.index: -2.0
  fixed nebula.spectrum.main.polarization.angle.FieldAngle.offset: 20.0
  fixed ixpe_blur: 4.0
  fixed ixpe_gain_slope_du2: 0.98
  fixed ixpe_gain_offset_du2: 0.03
  fixed ixpe_offset_east_du2: 2.0
  fixed ixpe_offset_north_du2: -1.5
curves:
  star Q name: Constant
  star Q value 0: 0.37601518369781023
  star Q value 1: 0.37601518369781023
  star U name: Constant
  star U value 0: -0.12085126846399757
  star U value 1: -0.12085126846399757
  disc degree name: Constant
  disc degree value 0: 0.555821226402423
  disc degree value 1: 0.555821226402423
  disc angle name: Constant
  disc angle value 0: 30.0
  disc angle value 1: 30.0
  pulsar degree name: Constant
  pulsar degree value 0: 0.6403752237181686
  pulsar degree value 1: 0.6403752237181686
  pulsar angle name: RotatingVectorAngle
  pulsar angle value 0: 47.0017469185126
  pulsar angle value 1: 47.0017469185126
  pulsar angle at 0: 38.514240506505914
  pulsar angle at 1: -16.56670396614097
  pulsar angle at 2: 32.153513327620445
  rotator degree name: Constant
  rotator degree value 0: 0.7356181278329577
  rotator degree value 1: 0.7356181278329577
  rotator angle name: SteadyRotationAngle
  rotator angle value 0: 20.0
  rotator angle value 1: 20.0
  rotator angle at 0: 3.333333333333332
  rotator angle at 1: 17.916666666666668
  rotator angle at 2: 32.5
  table degree name: TabulatedDegree
  table degree value 0: 0.4580079082420219
  table degree value 1: 0.4580079082420219
  table degree at 0: 0.37271326696013996
  table degree at 1: 0.36957325088264253
  table degree at 2: 0.37768299661001153
  table angle name: TabulatedAngle
  table angle value 0: 10.0
  table angle value 1: 10.0
  table angle at 0: 27.496010099279335
  table angle at 1: 80.85491840387846
  table angle at 2: -27.98187826603675
  linear degree name: LinearInEnergy
  linear degree value 0: 0.6457684049539348
  linear degree value 1: 0.6787684049539349
  linear angle name: LinearInEnergy
  linear angle value 0: 27.8
  linear angle value 1: 14.6
  linear spectrum name: DiskBlackbody
  linear spectrum value 0: 0.07228396145644204
  linear spectrum value 1: 0.0032885263365307667
  power degree name: PowerOfEnergy
  power degree value 0: 0.34649279890985774
  power degree value 1: 0.23868054799200503
  power angle name: PowerOfEnergy
  power angle value 0: 50.89038546157568
  power angle value 1: 30.959895860023057
  shell Q name: RadialQ
  shell Q value 0: 0.0
  shell Q value 1: 0.0
  shell U name: RadialU
  shell U value 0: 0.0
  shell U value 1: 0.0
  nebula degree name: FieldDegree
  nebula degree value 0: 0.0
  nebula degree value 1: 0.0
  nebula angle name: FieldAngle
  nebula angle value 0: 0.0
  nebula angle value 1: 0.0
  profile name: TabulatedProfile
  profile value 0: 0.03784773235159997
  profile value 1: 0.017884093308997786
nuisance:
  ixpe_bkg_log_rate_du1 value: -3.748487242841068
  ixpe_bkg_log_rate_du1 free: true
  ixpe_bkg_log_rate_du1 bounds 0: -10.757239794783368
  ixpe_bkg_log_rate_du1 bounds 1: 1.242760205216632
  ixpe_bkg_log_rate_du1 prior: Uniform_prior
  ixpe_bkg_log_rate_du2 value: -3.3765763716551374
  ixpe_bkg_log_rate_du2 free: true
  ixpe_bkg_log_rate_du2 bounds 0: -10.733357452157133
  ixpe_bkg_log_rate_du2 bounds 1: 1.2666425478428667
  ixpe_bkg_log_rate_du2 prior: Uniform_prior
  ixpe_bkg_log_rate_du3 value: -4.345190818580128
  ixpe_bkg_log_rate_du3 free: true
  ixpe_bkg_log_rate_du3 bounds 0: -10.758961981871785
  ixpe_bkg_log_rate_du3 bounds 1: 1.2410380181282152
  ixpe_bkg_log_rate_du3 prior: Uniform_prior
  ixpe_bkg_shape_1 value: -0.7422137949055931
  ixpe_bkg_shape_1 free: true
  ixpe_bkg_shape_1 bounds 0: -19.616782960370042
  ixpe_bkg_shape_1 bounds 1: 16.383217039629958
  ixpe_bkg_shape_1 prior: Uniform_prior
  ixpe_bkg_shape_2 value: -0.6817685442458001
  ixpe_bkg_shape_2 free: true
  ixpe_bkg_shape_2 bounds 0: -9.4518967704818
  ixpe_bkg_shape_2 bounds 1: 8.5481032295182
  ixpe_bkg_shape_2 prior: Uniform_prior
  ixpe_bkg_shape_3 value: 0.17350998126211753
  ixpe_bkg_shape_3 free: true
  ixpe_bkg_shape_3 bounds 0: -5.856426588640945
  ixpe_bkg_shape_3 bounds 1: 6.143573411359055
  ixpe_bkg_shape_3 prior: Uniform_prior
  ixpe_particle_log_rate_du1 value: -3.600608905671065
  ixpe_particle_log_rate_du1 free: true
  ixpe_particle_log_rate_du1 bounds 0: -12.649300997382758
  ixpe_particle_log_rate_du1 bounds 1: -0.6493009973827584
  ixpe_particle_log_rate_du1 prior: Uniform_prior
  ixpe_particle_log_rate_du2 value: -4.092201666012149
  ixpe_particle_log_rate_du2 free: true
  ixpe_particle_log_rate_du2 bounds 0: -12.845558894743132
  ixpe_particle_log_rate_du2 bounds 1: -0.8455588947431307
  ixpe_particle_log_rate_du2 prior: Uniform_prior
  ixpe_particle_log_rate_du3 value: -3.881626987865861
  ixpe_particle_log_rate_du3 free: true
  ixpe_particle_log_rate_du3 bounds 0: -12.703424971800672
  ixpe_particle_log_rate_du3 bounds 1: -0.7034249718006711
  ixpe_particle_log_rate_du3 prior: Uniform_prior
  ixpe_particle_shape_1 value: 0.5012125903231179
  ixpe_particle_shape_1 free: true
  ixpe_particle_shape_1 bounds 0: -18.44263752805969
  ixpe_particle_shape_1 bounds 1: 17.55736247194031
  ixpe_particle_shape_1 prior: Uniform_prior
  ixpe_particle_shape_2 value: -0.20214810263581992
  ixpe_particle_shape_2 free: true
  ixpe_particle_shape_2 bounds 0: -9.194515807882162
  ixpe_particle_shape_2 bounds 1: 8.805484192117838
  ixpe_particle_shape_2 prior: Uniform_prior
  ixpe_particle_shape_3 value: -0.24332321241567292
  ixpe_particle_shape_3 free: true
  ixpe_particle_shape_3 bounds 0: -5.689784093731772
  ixpe_particle_shape_3 bounds 1: 6.310215906268228
  ixpe_particle_shape_3 prior: Uniform_prior
  ixpe_blur value: 4.0
  ixpe_blur free: false
  ixpe_blur bounds 0: 0.0
  ixpe_blur bounds 1: 30.0
  ixpe_blur prior: Uniform_prior
  ixpe_cons_du2 value: 1.0674280704159078
  ixpe_cons_du2 free: true
  ixpe_cons_du2 bounds 0: 0.7
  ixpe_cons_du2 bounds 1: 1.3
  ixpe_cons_du2 prior: Uniform_prior
  ixpe_gain_slope_du2 value: 0.98
  ixpe_gain_slope_du2 free: false
  ixpe_gain_slope_du2 bounds 0: 0.8
  ixpe_gain_slope_du2 bounds 1: 1.2
  ixpe_gain_slope_du2 prior: Uniform_prior
  ixpe_gain_offset_du2 value: 0.03
  ixpe_gain_offset_du2 free: false
  ixpe_gain_offset_du2 bounds 0: -0.5
  ixpe_gain_offset_du2 bounds 1: 0.5
  ixpe_gain_offset_du2 prior: Uniform_prior
  ixpe_offset_east_du2 value: 2.0
  ixpe_offset_east_du2 free: false
  ixpe_offset_east_du2 bounds 0: -120.0
  ixpe_offset_east_du2 bounds 1: 120.0
  ixpe_offset_east_du2 prior: Uniform_prior
  ixpe_offset_north_du2 value: -1.5
  ixpe_offset_north_du2 free: false
  ixpe_offset_north_du2 bounds 0: -120.0
  ixpe_offset_north_du2 bounds 1: 120.0
  ixpe_offset_north_du2 prior: Uniform_prior
  ixpe_cons_du3 value: 0.9729342879242769
  ixpe_cons_du3 free: true
  ixpe_cons_du3 bounds 0: 0.7
  ixpe_cons_du3 bounds 1: 1.3
  ixpe_cons_du3 prior: Uniform_prior
  ixpe_gain_slope_du3 value: 0.9893893034876798
  ixpe_gain_slope_du3 free: true
  ixpe_gain_slope_du3 bounds 0: 0.8
  ixpe_gain_slope_du3 bounds 1: 1.2
  ixpe_gain_slope_du3 prior: Uniform_prior
  ixpe_gain_offset_du3 value: 0.07410730968088107
  ixpe_gain_offset_du3 free: true
  ixpe_gain_offset_du3 bounds 0: -0.5
  ixpe_gain_offset_du3 bounds 1: 0.5
  ixpe_gain_offset_du3 prior: Uniform_prior
ln L:
  saved model: 488.72634650249705
  neural net: 215.91467747584267
  tagged: 482.0373971380204
  tagged and cut: 358.11668315706487
counts:
  saved model selected: 5489
  saved model star.main: 984.4692498650692
  saved model disc.main: 394.2814173030877
  saved model pulsar.main: 406.548307626289
  saved model rotator.main: 374.3279803061247
  saved model table.main: 369.36210130324724
  saved model linear.main: 836.2386664962397
  saved model power.main: 398.4062317095663
  saved model shell.main: 862.061244292833
  saved model nebula.main: 817.5405213850343
  saved model background: 26.96772849636956
  saved model particles: 19.396567470366136
  neural net selected: 539
  neural net star.main: 399.3150524054198
  neural net background: 52.36185185185184
  neural net particles: 52.36185185185184
  tagged selected: 726
  tagged star.main: 605.1873841259555
  tagged background: 69.81580246913579
  tagged particles: 69.81580246913579
  tagged and cut selected: 565
  tagged and cut star.main: 605.1873841259555
  tagged and cut background: 69.81580246913579
refit of neural_net:
  q: 0.3288512815474786
  u: -0.12660147908752914
  q_error: 0.22603474362969941
  u_error: 0.2232548459331907
summary of results:
  star.main q: 0.37601518369781023
  star.main u: -0.12085126846399757
  star.main covariance 0 0: 0.024104374209668194
  star.main covariance 0 1: -1.3112020932731916e-05
  star.main covariance 1 0: -1.3112020932731916e-05
  star.main covariance 1 1: 0.022598993970201632
  star.main degree: 0.39495879210451207
  star.main degree_interval 0: 0.25104443721926756
  star.main degree_interval 1: 0.5481838927993491
  star.main angle: -8.908701787245603
  star.main angle_interval 0: -20.256218160063014
  star.main angle_interval 1: 2.280401050024837
  star.main significance: 2.068571797055331
  star.main mdp99: 0.46392082124230843
  star.main upper_limit: 0.7917256661177755
  star.main detected: false
  star.main degree_unit: null
  disc.main q: 0.2779106132012116
  disc.main u: 0.4813553020271203
  disc.main covariance 0 0: 0.015934165358601874
  disc.main covariance 0 1: 0.02759878397730194
  disc.main covariance 1 0: 0.02759878397730194
  disc.main covariance 1 1: 0.047802496075804
  disc.main degree: 0.555821226402423
  disc.main degree_interval 0: 0.3265273432935849
  disc.main degree_interval 1: 0.8082824170420573
  disc.main angle: 29.999999999999996
  disc.main angle_interval 0: .nan
  disc.main angle_interval 1: .nan
  disc.main significance: 2.2016104227935815
  disc.main mdp99: 0.6502969770124873
  disc.main upper_limit: 1.2061182034011135
  disc.main detected: false
  disc.main degree_unit: fraction
  pulsar.main q: .nan
  pulsar.main u: .nan
  pulsar.main covariance 0 0: .nan
  pulsar.main covariance 0 1: .nan
  pulsar.main covariance 1 0: .nan
  pulsar.main covariance 1 1: .nan
  pulsar.main degree: 0.6403752237181686
  pulsar.main degree_interval 0: 0.40082737328554335
  pulsar.main degree_interval 1: 0.8854017930184009
  pulsar.main angle: .nan
  pulsar.main angle_interval 0: .nan
  pulsar.main angle_interval 1: .nan
  pulsar.main significance: 2.6134929988249924
  pulsar.main mdp99: 0.631146617672802
  pulsar.main upper_limit: .nan
  pulsar.main detected: true
  pulsar.main degree_unit: fraction
  rotator.main q: .nan
  rotator.main u: .nan
  rotator.main covariance 0 0: .nan
  rotator.main covariance 0 1: .nan
  rotator.main covariance 1 0: .nan
  rotator.main covariance 1 1: .nan
  rotator.main degree: 0.7356181278329577
  rotator.main degree_interval 0: 0.4784502296703574
  rotator.main degree_interval 1: 0.9946296497775969
  rotator.main angle: .nan
  rotator.main angle_interval 0: .nan
  rotator.main angle_interval 1: .nan
  rotator.main significance: 2.840098086336466
  rotator.main mdp99: 0.6671694681989351
  rotator.main upper_limit: .nan
  rotator.main detected: true
  rotator.main degree_unit: fraction
  table.main q: .nan
  table.main u: .nan
  table.main covariance 0 0: .nan
  table.main covariance 0 1: .nan
  table.main covariance 1 0: .nan
  table.main covariance 1 1: .nan
  table.main degree: 0.5397674962583329
  table.main degree_interval 0: 0.29346083787105176
  table.main degree_interval 1: 0.8792600016885005
  table.main angle: .nan
  table.main angle_interval 0: .nan
  table.main angle_interval 1: .nan
  table.main significance: 1.5898759148180106
  table.main mdp99: 0.8745015387723419
  table.main upper_limit: 1.4142689826012063
  table.main detected: false
  table.main degree_unit: fraction
  linear.main q: 0.5649867387525124
  linear.main u: 0.3533743779700544
  linear.main covariance 0 0: 0.02047414598417996
  linear.main covariance 0 1: 0.012882256450532842
  linear.main covariance 1 0: 0.01288225645053284
  linear.main covariance 1 1: 0.008105467812211744
  linear.main degree: 0.6663958778173246
  linear.main degree_interval 0: 0.49734163227548983
  linear.main degree_interval 1: 0.8354504535531595
  linear.main angle: 16.012084788756205
  linear.main angle_interval 0: 15.98594849584591
  linear.main angle_interval 1: 16.027643659253137
  linear.main significance: .nan
  linear.main mdp99: .nan
  linear.main upper_limit: .nan
  linear.main detected: false
  linear.main degree_unit: fraction
  power.main q: 0.10903278292887592
  power.main u: 0.21388612312262076
  power.main covariance 0 0: 0.013471579248243512
  power.main covariance 0 1: 0.026426766155508687
  power.main covariance 1 0: 0.02642676615550869
  power.main covariance 1 1: 0.05184054197127607
  power.main degree: 0.24007378327847517
  power.main degree_interval 0: 0.0
  power.main degree_interval 1: 0.494560330765499
  power.main angle: 31.494432917845124
  power.main angle_interval 0: .nan
  power.main angle_interval 1: .nan
  power.main significance: 0.9393941297113517
  power.main mdp99: 0.6582850226800517
  power.main upper_limit: 0.8983208833804318
  power.main detected: false
  power.main degree_unit: fraction
  shell.main q: -0.3131601239217579
  shell.main u: 0.43637039918313236
  shell.main covariance 0 0: 0.05308703447901154
  shell.main covariance 0 1: -0.0027943006484513638
  shell.main covariance 1 0: -0.0027943006484513638
  shell.main covariance 1 1: 0.054709643995349846
  shell.main degree: 0.5371111509715071
  shell.main degree_interval 0: 0.3223368911248157
  shell.main degree_interval 1: 0.7725361565632026
  shell.main angle: 62.832509018632585
  shell.main angle_interval 0: 50.253202633573956
  shell.main angle_interval 1: 75.38629875160353
  shell.main significance: 1.7569715609675574
  shell.main mdp99: 0.7052404832970581
  shell.main upper_limit: 1.147436401106471
  shell.main detected: false
  shell.main degree_unit: null
  nebula.main q: 0.44893992305536756
  nebula.main u: 0.3767053238565154
  nebula.main covariance 0 0: 0.030007618903939014
  nebula.main covariance 0 1: 0.025179381954803376
  nebula.main covariance 1 0: 0.025179381954803376
  nebula.main covariance 1 1: 0.021128010111547184
  nebula.main degree: 0.5860494480287491
  nebula.main degree_interval 0: 0.3654817280465379
  nebula.main degree_interval 1: 0.8121813319970362
  nebula.main angle: 20.0
  nebula.main angle_interval 0: .nan
  nebula.main angle_interval 1: .nan
  nebula.main significance: 2.591626785892591
  nebula.main mdp99: 0.5824771335820242
  nebula.main upper_limit: .nan
  nebula.main detected: true
  nebula.main degree_unit: null
summary of posterior:
  star.main q: 0.37138265348301985
  star.main u: -0.1783795859586752
  star.main covariance 0 0: 0.03907648859875187
  star.main covariance 0 1: 0.004959008665888283
  star.main covariance 1 0: 0.004959008665888283
  star.main covariance 1 1: 0.033004383965274164
  star.main degree: 0.41200042717802754
  star.main degree_interval 0: 0.22222077159502385
  star.main degree_interval 1: 0.6017800827610312
  star.main angle: -12.827769010770062
  star.main angle_interval 0: -25.352881627349184
  star.main angle_interval 1: -0.30265639419094015
  star.main significance: 1.7620233650337245
  star.main mdp99: 0.5809967374233644
  star.main upper_limit: 0.7670183832369795
  star.main detected: false
  star.main degree_unit: fraction
estimates of observation:
  pcube q: 0.5520464541233341
  pcube u: -0.1702899023266321
  pcube q_error: 0.2643017991827505
  pcube u_error: 0.2652355046147696
  pcube counts: 570
  pcube background_counts: 18.464371684197523
  pcube leakage 0: 0.0
  pcube leakage 1: 0.0
  mle q: 0.3543444603834778
  mle u: -0.1190824797118358
  mle q_error: 0.1944024333616661
  mle u_error: 0.19464877346374368
  mle counts: 570
  mle background_counts: 18.464371684197523
  mle leakage 0: 0.0
  mle leakage 1: 0.0
  mle with leakage q: 0.3561829511976481
  mle with leakage u: -0.11435978617835756
  mle with leakage q_error: 0.194403910929376
  mle with leakage u_error: 0.19465437203779534
  mle with leakage counts: 570
  mle with leakage background_counts: 18.464371684197523
  mle with leakage leakage 0: -0.0018384908141703034
  mle with leakage leakage 1: -0.00472269353347826
estimates of neural_net:
  pcube q: -0.07852492076866502
  pcube u: 0.2253226131221213
  pcube q_error: 0.3775468596903916
  pcube u_error: 0.37730360269254704
  pcube counts: 249
  pcube background_counts: 1.7667011010282134
  pcube leakage 0: 0.0
  pcube leakage 1: 0.0
  mle q: 0.21428331155399444
  mle u: -0.010175137956764037
  mle q_error: 0.2822435967664567
  mle u_error: 0.28272796936255506
  mle counts: 249
  mle background_counts: 1.7667011010282134
  mle leakage 0: 0.0
  mle leakage 1: 0.0
  mle with leakage q: 0.21429279689574707
  mle with leakage u: -0.009833322633093665
  mle with leakage q_error: 0.2822438690840189
  mle with leakage u_error: 0.2827299350015795
  mle with leakage counts: 249
  mle with leakage background_counts: 1.7667011010282134
  mle with leakage leakage 0: -9.485341752561686e-06
  mle with leakage leakage 1: -0.0003418153236704487
events of sky:
  id: simulated
  target 0: 186.657
  target 1: -62.77
  DU1 count: 754
  DU1 live time: 1000.0
  DU1 good times 0 0: 0.0
  DU1 good times 0 1: 1000.0
  DU1 barycentred: false
  DU1 position angle: 0.3490658503988659
  DU1 exposure map: null
  DU1 time: 677.0482449442529
  DU1 channel: 61.60549475644246
  DU1 east: 2.1857659735747
  DU1 north: -2.7718089660165663
  DU1 q: 0.009250430903522212
  DU1 u: -0.008900218964679277
  DU1 row: 502.0
  DU1 particle_character: 0.1995558210080855
  DU2 count: 702
  DU2 live time: 1000.0
  DU2 good times 0 0: 0.0
  DU2 good times 0 1: 1000.0
  DU2 barycentred: false
  DU2 position angle: 2.443460952792061
  DU2 exposure map: null
  DU2 time: 662.529512109914
  DU2 channel: 61.94102199365357
  DU2 east: 2.9634606103124645
  DU2 north: -6.207528841396258
  DU2 q: -0.019951040371431777
  DU2 u: -0.03835269887617886
  DU2 row: 467.3333333333333
  DU2 particle_character: 0.21724436219895676
  DU3 count: 687
  DU3 live time: 1000.0
  DU3 good times 0 0: 0.0
  DU3 good times 0 1: 1000.0
  DU3 barycentred: false
  DU3 position angle: 4.537856055185257
  DU3 exposure map: null
  DU3 time: 657.8704667204909
  DU3 channel: 63.421947462848244
  DU3 east: 7.199658464861222
  DU3 north: -3.7467953199923696
  DU3 q: 0.02170442483334734
  DU3 u: -0.026731262056141885
  DU3 row: 457.3333333333333
  DU3 particle_character: 0.16637515057839414
events of gray:
  id: simulated
  target 0: 186.657
  target 1: -62.77
  DU1 count: 901
  DU1 live time: 3000.0
  DU1 good times 0 0: 0.0
  DU1 good times 0 1: 3000.0
  DU1 barycentred: false
  DU1 position angle: 0.0
  DU1 exposure map: 0.19529294885153176
  DU1 time: 2001.2252222044078
  DU1 channel: 67.79741898014278
  DU1 east: -8.084087184878465
  DU1 north: 8.612662841917691
  DU1 q: 0.032466984804906174
  DU1 u: 0.05493646642802353
  DU1 row: 600.0
  DU1 particle_character: 0.35861240940872496
events of offset:
  id: simulated
  target 0: 186.657
  target 1: -62.77
  DU1 count: 1528
  DU1 live time: 1200.0
  DU1 good times 0 0: 0.0
  DU1 good times 0 1: 1200.0
  DU1 barycentred: false
  DU1 position angle: 0.3490658503988659
  DU1 exposure map: null
  DU1 time: 798.6533078073252
  DU1 channel: 60.118454213307125
  DU1 east: -2.6335731164600418
  DU1 north: 3.5703337947563387
  DU1 q: 0.02832166873735661
  DU1 u: -0.041004719850820395
  DU1 row: 1018.0
  DU1 particle_character: 0.27261151347569185
  DU2 count: 1472
  DU2 live time: 1200.0
  DU2 good times 0 0: 0.0
  DU2 good times 0 1: 1200.0
  DU2 barycentred: false
  DU2 position angle: 2.443460952792061
  DU2 exposure map: null
  DU2 time: 809.7146364633452
  DU2 channel: 59.97681454588388
  DU2 east: 6.985100217982241
  DU2 north: -13.013948612409802
  DU2 q: 0.014776466753815146
  DU2 u: 0.01601685613563369
  DU2 row: 980.6666666666666
  DU2 particle_character: 0.28690558933787685
events of merged:
  id: 01234599
  target 0: 186.657
  target 1: -62.77
  DU1 count: 658
  DU1 live time: 1000.0000000596046
  DU1 good times 0 0: 0.0
  DU1 good times 0 1: 300.0000000298023
  DU1 good times 1 0: 500.0
  DU1 good times 1 1: 1200.0000000298023
  DU1 barycentred: false
  DU1 position angle: null
  DU1 exposure map: null
  DU1 time: 835.4166413554569
  DU1 channel: 62.69344267587899
  DU1 east: -2.077912937776306
  DU1 north: 0.17426942926520825
  DU1 q: 0.027511952280606603
  DU1 u: -0.022626933649051356
  DU1 row: 438.0
  DU1 particle_character: 0.17224150819960443
records of observation:
  DU1 w_mom: 0.2556088170484863
  DU1 TIXPEFMT: 1
  DU1 SIMPSF: round
  DU1 SIMLEAK: true
  DU1 SIMGRAY: false
  DU1 NTIMECUT: null
  DU1 UNCUTGTI: null
  DU1 REGCUT: null
  DU2 w_mom: 0.2563965347714969
  DU2 TIXPEFMT: 1
  DU2 SIMPSF: round
  DU2 SIMLEAK: true
  DU2 SIMGRAY: false
  DU2 NTIMECUT: null
  DU2 UNCUTGTI: null
  DU2 REGCUT: null
  DU3 w_mom: 0.25435357159589433
  DU3 TIXPEFMT: 1
  DU3 SIMPSF: round
  DU3 SIMLEAK: true
  DU3 SIMGRAY: false
  DU3 NTIMECUT: null
  DU3 UNCUTGTI: null
  DU3 REGCUT: null
records of neural_net:
  DU3 w_mom: null
  DU3 TIXPEFMT: 1
  DU3 SIMPSF: round
  DU3 SIMLEAK: true
  DU3 SIMGRAY: false
  DU3 NTIMECUT: null
  DU3 UNCUTGTI: null
  DU3 REGCUT: null
records of sky:
  DU1 w_mom: 0.27699099520121
  DU1 TIXPEFMT: 1
  DU1 SIMPSF: sky
  DU1 SIMLEAK: true
  DU1 SIMGRAY: false
  DU1 NTIMECUT: null
  DU1 UNCUTGTI: null
  DU1 REGCUT: null
  DU2 w_mom: 0.27356088259494915
  DU2 TIXPEFMT: 1
  DU2 SIMPSF: sky
  DU2 SIMLEAK: true
  DU2 SIMGRAY: false
  DU2 NTIMECUT: null
  DU2 UNCUTGTI: null
  DU2 REGCUT: null
  DU3 w_mom: 0.2723477188695878
  DU3 TIXPEFMT: 1
  DU3 SIMPSF: sky
  DU3 SIMLEAK: true
  DU3 SIMGRAY: false
  DU3 NTIMECUT: null
  DU3 UNCUTGTI: null
  DU3 REGCUT: null
records of gray:
  DU1 w_mom: 0.33058634319077124
  DU1 TIXPEFMT: 1
  DU1 SIMPSF: caldb
  DU1 SIMLEAK: false
  DU1 SIMGRAY: true
  DU1 NTIMECUT: null
  DU1 UNCUTGTI: null
  DU1 REGCUT: null
records of merged:
  DU1 w_mom: 0.2677834297366465
  DU1 rolls 0 0: 0.0
  DU1 rolls 0 1: 700.0
  DU1 rolls 0 2: 0.35
  DU1 rolls 1 0: 700.0
  DU1 rolls 1 1: 1200.0
  DU1 rolls 1 2: 1.1
  DU1 TIXPEFMT: 1
  DU1 SIMPSF: round
  DU1 SIMLEAK: true
  DU1 SIMGRAY: false
  DU1 NTIMECUT: 1
  DU1 UNCUTGTI: 1200.0
  DU1 REGCUT: circle(299,299,70)
events of probabilities:
  P_STAR_MAIN: -0.4642594932760881
  P_BACKGROUND: -0.6552844905661007
  P_PARTICLES: -0.6711665106400122
records of the live time:
  DU1: 1000.0000000596046
curves of XSPEC:
  saved 0 name: XSPEC_tbabs
  saved 0 value 0: 1.796689714618556e-05
  saved 0 value 1: 0.9761111931408584
  saved 1 name: XSPEC_bbodyrad
  saved 1 value 0: 0.004706422778028067
  saved 1 value 1: 0.005002351323359574
  pickled 0 name: XSPEC_tbabs
  pickled 0 value 0: 1.796689714618556e-05
  pickled 0 value 1: 0.9761111931408584
  pickled 1 name: XSPEC_bbodyrad
  pickled 1 value 0: 0.004706422778028067
  pickled 1 value 1: 0.005002351323359574
nuisance of the aligned model:
  ixpe_bkg_log_rate_du1 value: -2.866837866376376
  ixpe_bkg_log_rate_du1 free: true
  ixpe_bkg_log_rate_du1 bounds 0: -11.709470960938058
  ixpe_bkg_log_rate_du1 bounds 1: 0.29052903906194283
  ixpe_bkg_log_rate_du1 prior: Uniform_prior
  ixpe_bkg_log_rate_du2 value: -2.9332909242663874
  ixpe_bkg_log_rate_du2 free: true
  ixpe_bkg_log_rate_du2 bounds 0: -11.836479340620748
  ixpe_bkg_log_rate_du2 bounds 1: 0.16352065937925264
  ixpe_bkg_log_rate_du2 prior: Uniform_prior
  ixpe_bkg_piv value: 1.0
  ixpe_bkg_piv free: false
  ixpe_bkg_piv bounds 0: null
  ixpe_bkg_piv bounds 1: null
  ixpe_bkg_piv prior: Gaussian
  ixpe_bkg_index value: -2.2
  ixpe_bkg_index free: false
  ixpe_bkg_index bounds 0: -10.0
  ixpe_bkg_index bounds 1: 10.0
  ixpe_bkg_index prior: Uniform_prior
  ixpe_particle_log_rate_du1 value: -3.040841039195643
  ixpe_particle_log_rate_du1 free: true
  ixpe_particle_log_rate_du1 bounds 0: -12.017653929598275
  ixpe_particle_log_rate_du1 bounds 1: -0.01765392959827583
  ixpe_particle_log_rate_du1 prior: Uniform_prior
  ixpe_particle_log_rate_du2 value: -2.9088305764079347
  ixpe_particle_log_rate_du2 free: true
  ixpe_particle_log_rate_du2 bounds 0: -11.882082863518109
  ixpe_particle_log_rate_du2 bounds 1: 0.1179171364818905
  ixpe_particle_log_rate_du2 prior: Uniform_prior
  ixpe_particle_shape_1 value: -0.01808928777463083
  ixpe_particle_shape_1 free: true
  ixpe_particle_shape_1 bounds 0: -17.882611851448782
  ixpe_particle_shape_1 bounds 1: 18.117388148551218
  ixpe_particle_shape_1 prior: Uniform_prior
  ixpe_particle_shape_2 value: -0.2553966162386343
  ixpe_particle_shape_2 free: true
  ixpe_particle_shape_2 bounds 0: -9.36466084225318
  ixpe_particle_shape_2 bounds 1: 8.63533915774682
  ixpe_particle_shape_2 prior: Uniform_prior
  ixpe_particle_shape_3 value: 0.006481409883032798
  ixpe_particle_shape_3 free: true
  ixpe_particle_shape_3 bounds 0: -6.099506971896888
  ixpe_particle_shape_3 bounds 1: 5.900493028103112
  ixpe_particle_shape_3 prior: Uniform_prior
  ixpe_offset_east_du1 value: 13.72
  ixpe_offset_east_du1 free: false
  ixpe_offset_east_du1 bounds 0: -120.0
  ixpe_offset_east_du1 bounds 1: 120.0
  ixpe_offset_east_du1 prior: Uniform_prior
  ixpe_offset_north_du1 value: -7.82
  ixpe_offset_north_du1 free: false
  ixpe_offset_north_du1 bounds 0: -120.0
  ixpe_offset_north_du1 bounds 1: 120.0
  ixpe_offset_north_du1 prior: Uniform_prior
  ixpe_offset_east_du2 value: 12.95
  ixpe_offset_east_du2 free: false
  ixpe_offset_east_du2 bounds 0: -120.0
  ixpe_offset_east_du2 bounds 1: 120.0
  ixpe_offset_east_du2 prior: Uniform_prior
  ixpe_offset_north_du2 value: -13.62
  ixpe_offset_north_du2 free: false
  ixpe_offset_north_du2 bounds 0: -120.0
  ixpe_offset_north_du2 bounds 1: 120.0
  ixpe_offset_north_du2 prior: Uniform_prior
nuisance of automatic offsets:
  pickled, all events ixpe_offset_east_du1: 13.72
  pickled, all events ixpe_offset_north_du1: -7.82
  pickled, few events ixpe_offset_east_du1: 13.72
  pickled, few events ixpe_offset_north_du1: -7.82
  pickled, other events ixpe_offset_east_du1: 0.0
  pickled, other events ixpe_offset_north_du1: 0.0
  saved, other events ixpe_offset_east_du1: 0.0
  saved, other events ixpe_offset_north_du1: 0.0
ln L of later files:
  aligned model: 519.0535000936605
  XSPEC model: 150.00502494423156
  gray: 151.0443958752119
  merged: 85.20033348182815
counts of later files:
  aligned model selected: 867
  aligned model star.main: 671.8407686724381
  aligned model background: 105.7646110079366
  aligned model particles: 89.80402582270466
  XSPEC model selected: 280
  XSPEC model star.main: 234.25294213399116
  XSPEC model background: 104.72370370370368
  XSPEC model particles: 104.72370370370368
  gray selected: 280
  gray star.main: 214.25437473583085
  gray background: 104.72370370370368
  gray particles: 104.72370370370368
  merged selected: 376
  merged star.main: 284.73269713333104
  merged background: 28.104723172191125
  merged particles: 28.104723172191125
ln L of sky PSFs:
  sky: 627.1144465130164
  merged: 84.3805963111933
counts of sky PSFs:
  sky selected: 922
  sky star.main: 817.6500783815354
  sky background: 104.72370370370366
  sky particles: 104.72370370370366
  merged selected: 376
  merged star.main: 284.5487207764225
  merged background: 28.104723172191125
  merged particles: 28.104723172191125
refit of offset:
  q: 0.4045057726306559
  u: 0.03683138340139635
  q_error: 0.17586318309781301
  u_error: 0.18987447165379892
summary of fluxes and laws:
  star.main flux in 1e-10 0: 1.0490595530224693
  star.main flux in 1e-10 1: 0.06551171046547498
  disc.main flux in 1e-10 0: 0.44796228752919764
  disc.main flux in 1e-10 1: 0.02648752735986188
  pulsar.main flux in 1e-10 0: .nan
  pulsar.main flux in 1e-10 1: .nan
  pulsar.main degree 0: 0.6403752237181686
  pulsar.main degree 1: 0.24502656942493317
  rotator.main flux in 1e-10 0: .nan
  rotator.main flux in 1e-10 1: .nan
  rotator.main degree 0: 0.7356181278329577
  rotator.main degree 1: 0.2590115219512911
  table.main flux in 1e-10 0: .nan
  table.main flux in 1e-10 1: .nan
  table.main scale 0: 0.7633465137367033
  table.main scale 1: 0.4801296167972202
  linear.main flux in 1e-10 0: 0.7485902282131766
  linear.main flux in 1e-10 1: 0.03107141864593397
  linear.main degree.at_1kev 0: 0.6527684049539348
  linear.main degree.at_1kev 1: 0.17121522556806654
  power.main flux in 1e-10 0: 0.46631819102336275
  power.main flux in 1e-10 1: 0.026533596684861598
  power.main degree.at_1kev 0: 0.28924269633429206
  power.main degree.at_1kev 1: 0.3079034530726332
  shell.main flux in 1e-10 0: 1.0881776438763182
  shell.main flux in 1e-10 1: 0.04570698920030337
  nebula.main flux in 1e-10 0: 1.0273939609134894
  nebula.main flux in 1e-10 1: 0.04379547464733197
  nebula.main scale 0: 1.0852767556087946
  nebula.main scale 1: 0.4187627483696055
estimates of gray:
  pcube q: 0.577855762654768
  pcube u: -0.46844696420670384
  pcube q_error: 0.3936530850632372
  pcube u_error: 0.3945868467131869
  pcube counts: 159
  pcube background_counts: 0.8910448576530096
  pcube leakage 0: 0.0
  pcube leakage 1: 0.0
  mle q: 0.6529138823454431
  mle u: -0.21171155624067464
  mle q_error: 0.29653747024444993
  mle u_error: 0.30497572135185547
  mle counts: 159
  mle background_counts: 0.8910448576530096
  mle leakage 0: 0.0
  mle leakage 1: 0.0
  mle with leakage q: 0.654766066599772
  mle with leakage u: -0.2068009455039188
  mle with leakage q_error: 0.29651000483789447
  mle with leakage u_error: 0.3049759881677784
  mle with leakage counts: 159
  mle with leakage background_counts: 0.8910448576530096
  mle with leakage leakage 0: -0.0018521842543287208
  mle with leakage leakage 1: -0.004910610736755773
estimates of sky PSFs:
  pcube q: -0.14728328963479653
  pcube u: 0.412767065339393
  pcube q_error: 0.27382441603288854
  pcube u_error: 0.27326330116767267
  pcube counts: 491
  pcube background_counts: 1.438376117651289
  pcube leakage 0: 0.0
  pcube leakage 1: 0.0
  mle q: 0.17081921224731908
  mle u: 0.3177818535364883
  mle q_error: 0.20258224722560622
  mle u_error: 0.20415946229720988
  mle counts: 491
  mle background_counts: 1.438376117651289
  mle leakage 0: 0.0
  mle leakage 1: 0.0
  mle with leakage q: 0.1758142519406649
  mle with leakage u: 0.3199771461026487
  mle with leakage q_error: 0.20260132232977632
  mle with leakage u_error: 0.20422053333907927
  mle with leakage counts: 491
  mle with leakage background_counts: 1.438376117651289
  mle with leakage leakage 0: -0.00499503969334576
  mle with leakage leakage 1: -0.002195292566160522
bare curves:
  star Q name: Constant
  star Q value 0: 0.3
  star Q value 1: 0.3
  star U name: Constant
  star U value 0: -0.2
  star U value 1: -0.2
  disc degree name: Constant
  disc degree value 0: 0.5
  disc degree value 1: 0.5
  disc angle name: Constant
  disc angle value 0: 30.0
  disc angle value 1: 30.0
  pulsar degree name: Constant
  pulsar degree value 0: 0.5
  pulsar degree value 1: 0.5
  pulsar angle name: RotatingVectorAngle
  pulsar angle value 0: 47.0017469185126
  pulsar angle value 1: 47.0017469185126
  pulsar angle at 0: 38.514240506505914
  pulsar angle at 1: -16.56670396614097
  pulsar angle at 2: 32.153513327620445
  rotator degree name: Constant
  rotator degree value 0: 0.5
  rotator degree value 1: 0.5
  rotator angle name: SteadyRotationAngle
  rotator angle value 0: 20.0
  rotator angle value 1: 20.0
  rotator angle at 0: 3.333333333333332
  rotator angle at 1: 17.916666666666668
  rotator angle at 2: 32.5
  table degree name: TabulatedDegree
  table degree value 0: 0.3
  table degree value 1: 0.3
  table degree at 0: 0.24413111231467405
  table degree at 1: 0.2420743687382041
  table degree at 2: 0.24738633753705958
  table angle name: TabulatedAngle
  table angle value 0: 10.0
  table angle value 1: 10.0
  table angle at 0: 27.496010099279335
  table angle at 1: 80.85491840387846
  table angle at 2: -27.98187826603675
  linear degree name: LinearInEnergy
  linear degree value 0: 0.293
  linear degree value 1: 0.326
  linear angle name: LinearInEnergy
  linear angle value 0: 27.8
  linear angle value 1: 14.6
  linear spectrum name: DiskBlackbody
  linear spectrum value 0: 0.0744249292195283
  linear spectrum value 1: 0.0033859287025980326
  power degree name: PowerOfEnergy
  power degree value 0: 0.479172408916281
  power degree value 1: 0.33007650809083894
  power angle name: PowerOfEnergy
  power angle value 0: 50.89038546157568
  power angle value 1: 30.959895860023057
  shell Q name: RadialQ
  shell Q value 0: 0.0
  shell Q value 1: 0.0
  shell U name: RadialU
  shell U value 0: 0.0
  shell U value 1: 0.0
  nebula degree name: FieldDegree
  nebula degree value 0: 0.0
  nebula degree value 1: 0.0
  nebula angle name: FieldAngle
  nebula angle value 0: 0.0
  nebula angle value 1: 0.0
  profile name: TabulatedProfile
  profile value 0: 0.03640000000000001
  profile value 1: 0.0172
