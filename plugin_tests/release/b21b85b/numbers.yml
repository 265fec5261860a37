# Written by write_files.py with release 0.1.0. Do not edit.
events of observation:
  id: simulated
  target 0: 186.657
  target 1: -62.77
  DU1 count: 7536
  DU1 live time: 3600.0
  DU1 good times 0 0: 0.0
  DU1 good times 0 1: 1500.0
  DU1 good times 1 0: 1700.0
  DU1 good times 1 1: 4000.0
  DU1 barycentred: true
  DU1 position angle: 0.3490658503988659
  DU1 exposure map: 0.19526953893914717
  DU1 time: 2726.5326598227575
  DU1 channel: 58.82626917398583
  DU1 east: 0.6856071821744605
  DU1 north: 0.09772616616630667
  DU1 q: 0.018904709364788396
  DU1 u: 0.0147935280126175
  DU1 row: 5023.333333333333
  DU1 particle_character: 0.19666329347661377
  DU1 PHASE: 0.48692600877785025
  DU2 count: 7069
  DU2 live time: 3600.0
  DU2 good times 0 0: 0.0
  DU2 good times 0 1: 1500.0
  DU2 good times 1 0: 1700.0
  DU2 good times 1 1: 4000.0
  DU2 barycentred: true
  DU2 position angle: 2.443460952792061
  DU2 exposure map: 0.19526948758239548
  DU2 time: 2721.8019393192303
  DU2 channel: 58.79715593894333
  DU2 east: 1.9594415446073195
  DU2 north: 0.1811877803441056
  DU2 q: 0.019105070814352806
  DU2 u: 0.017485713932873397
  DU2 row: 4712.0
  DU2 particle_character: 0.20336044130495953
  DU2 PHASE: 0.48907147399999923
events of neural_net:
  id: simulated
  target 0: 186.657
  target 1: -62.77
  DU3 count: 4985
  DU3 live time: 4000.0
  DU3 good times 0 0: 0.0
  DU3 good times 0 1: 4000.0
  DU3 barycentred: true
  DU3 position angle: null
  DU3 exposure map: null
  DU3 time: 2691.537076906982
  DU3 channel: 60.58416348121782
  DU3 east: 0.2240972422288497
  DU3 north: 0.016381875893712927
  DU3 q: -0.0008672382836015252
  DU3 u: -0.025857989657418676
  DU3 row: 3322.6666666666665
  DU3 modulation: 0.1662779905660362
  DU3 particle_character: 0.28736784228014006
  DU3 PHASE: 0.5079286743181576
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
  free star.spectrum.main.Powerlaw.K: 0.04631181250109626
  free star.spectrum.main.Powerlaw.index: -1.9330797847976062
  free star.spectrum.main.polarization.Q.Constant.k: 0.28447821851436655
  free star.spectrum.main.polarization.U.Constant.k: -0.11675830105216498
  free disc.spectrum.main.Powerlaw.K: 0.019738556732792834
  free disc.spectrum.main.polarization.degree.Constant.k: 0.7772322470236589
  free pulsar.spectrum.main.Powerlaw.K.TabulatedProfile.K: 0.018960396859273924
  free pulsar.spectrum.main.polarization.degree.Constant.k: 0.19511327618912064
  free rotator.spectrum.main.Powerlaw.K: 0.020559246802736107
  free rotator.spectrum.main.polarization.degree.Constant.k: 0.35033621376738117
  free table.spectrum.main.Powerlaw.K: 0.020238629684367536
  free table.spectrum.main.polarization.degree.TabulatedDegree.scale: 1.0931165070543365
  free ixpe_bkg_log_rate_du1: -3.0106755044099898
  free ixpe_bkg_log_rate_du2: -3.035120055747991
  free ixpe_bkg_shape_1: -0.25762313495172384
  free ixpe_bkg_shape_2: -0.4021824152589185
  free ixpe_bkg_shape_3: -0.0427227601652096
  free ixpe_bkg_q: 0.7550527958834788
  free ixpe_bkg_u: 0.5678365625461398
  free ixpe_particle_log_rate_du1: -2.971831621312576
  free ixpe_particle_log_rate_du2: -2.9578875821294073
  free ixpe_particle_shape_1: -0.018430275391318432
  free ixpe_particle_shape_2: -0.07754647977533101
  free ixpe_particle_shape_3: -0.3315206813101622
  free ixpe_cons_du2: 0.977422992531042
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
  fixed pulsar.spectrum.main.Powerlaw.K: 0.00758415874370957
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
  fixed ixpe_blur: 4.0
  fixed ixpe_offset_east_du2: 2.0
  fixed ixpe_offset_north_du2: -1.5
curves:
  star Q name: Constant
  star Q value 0: 0.28447821851436655
  star Q value 1: 0.28447821851436655
  star U name: Constant
  star U value 0: -0.11675830105216498
  star U value 1: -0.11675830105216498
  disc degree name: Constant
  disc degree value 0: 0.7772322470236589
  disc degree value 1: 0.7772322470236589
  disc angle name: Constant
  disc angle value 0: 30.0
  disc angle value 1: 30.0
  pulsar degree name: Constant
  pulsar degree value 0: 0.19511327618912064
  pulsar degree value 1: 0.19511327618912064
  pulsar angle name: RotatingVectorAngle
  pulsar angle value 0: 47.0017469185126
  pulsar angle value 1: 47.0017469185126
  pulsar angle at 0: 38.514240506505914
  pulsar angle at 1: -16.56670396614097
  pulsar angle at 2: 32.153513327620445
  rotator degree name: Constant
  rotator degree value 0: 0.35033621376738117
  rotator degree value 1: 0.35033621376738117
  rotator angle name: SteadyRotationAngle
  rotator angle value 0: 20.0
  rotator angle value 1: 20.0
  rotator angle at 0: 3.333333333333332
  rotator angle at 1: 17.916666666666668
  rotator angle at 2: 32.5
  table degree name: TabulatedDegree
  table degree value 0: 0.6558699042326018
  table degree value 1: 0.6558699042326018
  table degree at 0: 0.5337274975134129
  table degree at 1: 0.5292309768049782
  table degree at 2: 0.5408441783629513
  table angle name: TabulatedAngle
  table angle value 0: 10.0
  table angle value 1: 10.0
  table angle at 0: 27.496010099279335
  table angle at 1: 80.85491840387846
  table angle at 2: -27.98187826603675
  profile name: TabulatedProfile
  profile value 0: 0.03450792228387854
  profile value 1: 0.01630594129897557
nuisance:
  ixpe_bkg_log_rate_du1 value: -3.0106755044099898
  ixpe_bkg_log_rate_du1 free: true
  ixpe_bkg_log_rate_du1 bounds 0: -11.81099069502971
  ixpe_bkg_log_rate_du1 bounds 1: 0.189009304970289
  ixpe_bkg_log_rate_du1 prior: Uniform_prior
  ixpe_bkg_log_rate_du2 value: -3.035120055747991
  ixpe_bkg_log_rate_du2 free: true
  ixpe_bkg_log_rate_du2 bounds 0: -11.86886337218104
  ixpe_bkg_log_rate_du2 bounds 1: 0.13113662781895918
  ixpe_bkg_log_rate_du2 prior: Uniform_prior
  ixpe_bkg_shape_1 value: -0.25762313495172384
  ixpe_bkg_shape_1 free: true
  ixpe_bkg_shape_1 bounds 0: -18.44571322961194
  ixpe_bkg_shape_1 bounds 1: 17.55428677038806
  ixpe_bkg_shape_1 prior: Uniform_prior
  ixpe_bkg_shape_2 value: -0.4021824152589185
  ixpe_bkg_shape_2 free: true
  ixpe_bkg_shape_2 bounds 0: -9.145525155946325
  ixpe_bkg_shape_2 bounds 1: 8.854474844053675
  ixpe_bkg_shape_2 prior: Uniform_prior
  ixpe_bkg_shape_3 value: -0.0427227601652096
  ixpe_bkg_shape_3 free: true
  ixpe_bkg_shape_3 bounds 0: -6.080574323604235
  ixpe_bkg_shape_3 bounds 1: 5.919425676395765
  ixpe_bkg_shape_3 prior: Uniform_prior
  ixpe_bkg_q value: 0.7550527958834788
  ixpe_bkg_q free: true
  ixpe_bkg_q bounds 0: -1.0
  ixpe_bkg_q bounds 1: 1.0
  ixpe_bkg_q prior: Uniform_prior
  ixpe_bkg_u value: 0.5678365625461398
  ixpe_bkg_u free: true
  ixpe_bkg_u bounds 0: -1.0
  ixpe_bkg_u bounds 1: 1.0
  ixpe_bkg_u prior: Uniform_prior
  ixpe_particle_log_rate_du1 value: -2.971831621312576
  ixpe_particle_log_rate_du1 free: true
  ixpe_particle_log_rate_du1 bounds 0: -11.912265765799036
  ixpe_particle_log_rate_du1 bounds 1: 0.08773423420096416
  ixpe_particle_log_rate_du1 prior: Uniform_prior
  ixpe_particle_log_rate_du2 value: -2.9578875821294073
  ixpe_particle_log_rate_du2 free: true
  ixpe_particle_log_rate_du2 bounds 0: -11.978554784353305
  ixpe_particle_log_rate_du2 bounds 1: 0.021445215646695104
  ixpe_particle_log_rate_du2 prior: Uniform_prior
  ixpe_particle_shape_1 value: -0.018430275391318432
  ixpe_particle_shape_1 free: true
  ixpe_particle_shape_1 bounds 0: -18.145039315105482
  ixpe_particle_shape_1 bounds 1: 17.854960684894518
  ixpe_particle_shape_1 prior: Uniform_prior
  ixpe_particle_shape_2 value: -0.07754647977533101
  ixpe_particle_shape_2 free: true
  ixpe_particle_shape_2 bounds 0: -8.92847625800259
  ixpe_particle_shape_2 bounds 1: 9.07152374199741
  ixpe_particle_shape_2 prior: Uniform_prior
  ixpe_particle_shape_3 value: -0.3315206813101622
  ixpe_particle_shape_3 free: true
  ixpe_particle_shape_3 bounds 0: -6.433809404055438
  ixpe_particle_shape_3 bounds 1: 5.566190595944562
  ixpe_particle_shape_3 prior: Uniform_prior
  ixpe_blur value: 4.0
  ixpe_blur free: false
  ixpe_blur bounds 0: 0.0
  ixpe_blur bounds 1: 30.0
  ixpe_blur prior: Uniform_prior
  ixpe_cons_du2 value: 0.977422992531042
  ixpe_cons_du2 free: true
  ixpe_cons_du2 bounds 0: 0.7
  ixpe_cons_du2 bounds 1: 1.3
  ixpe_cons_du2 prior: Uniform_prior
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
ln L:
  saved model: 1055.6712639159748
  neural net: 516.2878285684653
  tagged: 482.0373971380204
  tagged and cut: 358.11668315706487
counts:
  saved model selected: 5733
  saved model star.main: 2039.3528443536993
  saved model disc.main: 790.2253796404786
  saved model pulsar.main: 759.0842402207347
  saved model rotator.main: 823.1864379798676
  saved model table.main: 810.3362387823672
  saved model background: 238.52308452602614
  saved model particles: 272.5540213253253
  neural net selected: 1485
  neural net star.main: 1106.8570090052576
  neural net background: 139.63160493827158
  neural net particles: 139.63160493827158
  tagged selected: 726
  tagged star.main: 605.1873841259555
  tagged background: 69.81580246913579
  tagged particles: 69.81580246913579
  tagged and cut selected: 565
  tagged and cut star.main: 605.1873841259555
  tagged and cut background: 69.81580246913579
refit of observation:
  q: 0.2845047928115765
  u: -0.1166397656630245
  q_error: 0.115194064412516
  u_error: 0.1156513297454753
refit of neural_net:
  q: 0.29570422003004726
  u: -0.34107497063203673
  q_error: 0.13833281431530065
  u_error: 0.1338851860689383
summary of results:
  star.main q: 0.28447821851436655
  star.main u: -0.11675830105216498
  star.main covariance 0 0: 0.013268379022820707
  star.main covariance 0 1: -0.00020983720366403243
  star.main covariance 1 0: -0.00020983720366403243
  star.main covariance 1 1: 0.013374980516619235
  star.main degree: 0.30750667907168405
  star.main degree_interval 0: 0.19887633947404068
  star.main degree_interval 1: 0.4222477277432307
  star.main angle: -11.157350708990382
  star.main angle_interval 0: -22.089056067916506
  star.main angle_interval 1: -0.11221079477224194
  star.main significance: 2.1757564889809946
  star.main mdp99: 0.35031173399876303
  star.main upper_limit: 0.6045210771331789
  star.main detected: false
  star.main degree_unit: null
  disc.main q: 0.38861612351182956
  disc.main u: 0.6731028705629507
  disc.main covariance 0 0: 0.008265607446550081
  disc.main covariance 0 1: 0.014316452052842784
  disc.main covariance 1 0: 0.014316452052842784
  disc.main covariance 1 1: 0.024796822339644666
  disc.main degree: 0.7772322470236589
  disc.main degree_interval 0: 0.5954014802516131
  disc.main degree_interval 1: 0.9590630194088487
  disc.main angle: 29.999999999999996
  disc.main angle_interval 0: .nan
  disc.main angle_interval 1: .nan
  disc.main significance: 4.274481358838269
  disc.main mdp99: 0.4683650317967025
  disc.main upper_limit: .nan
  disc.main detected: true
  disc.main degree_unit: fraction
  pulsar.main q: .nan
  pulsar.main u: .nan
  pulsar.main covariance 0 0: .nan
  pulsar.main covariance 0 1: .nan
  pulsar.main covariance 1 0: .nan
  pulsar.main covariance 1 1: .nan
  pulsar.main degree: 0.19511327618912064
  pulsar.main degree_interval 0: 0.0
  pulsar.main degree_interval 1: 0.391573685062875
  pulsar.main angle: .nan
  pulsar.main angle_interval 0: .nan
  pulsar.main angle_interval 1: .nan
  pulsar.main significance: 0.9901355357259838
  pulsar.main mdp99: 0.5075855538816421
  pulsar.main upper_limit: 0.702680673068451
  pulsar.main detected: false
  pulsar.main degree_unit: fraction
  rotator.main q: .nan
  rotator.main u: .nan
  rotator.main covariance 0 0: .nan
  rotator.main covariance 0 1: .nan
  rotator.main covariance 1 0: .nan
  rotator.main covariance 1 1: .nan
  rotator.main degree: 0.35033621376738117
  rotator.main degree_interval 0: 0.19750947313417952
  rotator.main degree_interval 1: 0.5369963175288547
  rotator.main angle: .nan
  rotator.main angle_interval 0: .nan
  rotator.main angle_interval 1: .nan
  rotator.main significance: 1.8768631453638793
  rotator.main mdp99: 0.48080558656898637
  rotator.main upper_limit: 0.8311417995359281
  rotator.main detected: false
  rotator.main degree_unit: fraction
  table.main q: .nan
  table.main u: .nan
  table.main covariance 0 0: .nan
  table.main covariance 0 1: .nan
  table.main covariance 1 0: .nan
  table.main covariance 1 1: .nan
  table.main degree: 0.7729500947650738
  table.main degree_interval 0: 0.5108010715931389
  table.main degree_interval 1: 1.0361677981039203
  table.main angle: .nan
  table.main angle_interval 0: .nan
  table.main angle_interval 1: .nan
  table.main significance: 2.936542964075455
  table.main mdp99: 0.6780038734776768
  table.main upper_limit: .nan
  table.main detected: true
  table.main degree_unit: fraction
summary of posterior:
  star.main q: 0.3155829756479323
  star.main u: -0.339290467252885
  star.main covariance 0 0: 0.026121827531781654
  star.main covariance 0 1: -0.004334752592006591
  star.main covariance 1 0: -0.004334752592006591
  star.main covariance 1 1: 0.0206635359243376
  star.main degree: 0.4633687901526002
  star.main degree_interval 0: 0.3153469500627107
  star.main degree_interval 1: 0.6113906302424896
  star.main angle: -23.536647842651554
  star.main angle_interval 0: -31.29852067834415
  star.main angle_interval 1: -15.774775006958958
  star.main significance: 2.3480830751908277
  star.main mdp99: 0.4713167829120023
  star.main upper_limit: 0.8379740358147744
  star.main detected: false
  star.main degree_unit: fraction
estimates of observation:
  pcube q: 0.19324099362574795
  pcube u: -0.12031679301735496
  pcube q_error: 0.17720190313942616
  pcube u_error: 0.17725503818844604
  pcube counts: 1253
  pcube background_counts: 9.23966030600123
  pcube leakage 0: 0.0
  pcube leakage 1: 0.0
  mle q: 0.26722469331562915
  mle u: -0.16956067791137105
  mle q_error: 0.14271090306328416
  mle u_error: 0.14302022325514466
  mle counts: 1253
  mle background_counts: 9.23966030600123
  mle leakage 0: 0.0
  mle leakage 1: 0.0
  mle with leakage q: 0.26819020655343495
  mle with leakage u: -0.16652846712571936
  mle with leakage q_error: 0.14270371379739624
  mle with leakage u_error: 0.1430172152513105
  mle with leakage counts: 1253
  mle with leakage background_counts: 9.23966030600123
  mle with leakage leakage 0: -0.0009655132378057283
  mle with leakage leakage 1: -0.0030322107856516397
estimates of neural_net:
  pcube q: 0.19671952743988197
  pcube u: -0.33221425460748455
  pcube q_error: 0.23604654405962133
  pcube u_error: 0.23582738480719612
  pcube counts: 694
  pcube background_counts: 4.784164043492329
  pcube leakage 0: 0.0
  pcube leakage 1: 0.0
  mle q: 0.2913787482100932
  mle u: -0.47531548020827563
  mle q_error: 0.17366086719863788
  mle u_error: 0.17170341393816196
  mle counts: 694
  mle background_counts: 4.784164043492329
  mle leakage 0: 0.0
  mle leakage 1: 0.0
  mle with leakage q: 0.29144482727122767
  mle with leakage u: -0.47484895829168733
  mle with leakage q_error: 0.17365938885735213
  mle with leakage u_error: 0.17170557925560734
  mle with leakage counts: 694
  mle with leakage background_counts: 4.784164043492329
  mle with leakage leakage 0: -6.607906113452243e-05
  mle with leakage leakage 1: -0.00046652191658829416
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
  profile name: TabulatedProfile
  profile value 0: 0.03640000000000001
  profile value 1: 0.0172
