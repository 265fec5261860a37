star (point source):

  position:

    ra:

      value: 186.657

      desc: Right Ascension

      min_value: 0.0

      max_value: 360.0

      unit: deg

      is_normalization: false

      delta: 18.6657

      free: false

    dec:

      value: -62.77

      desc: Declination

      min_value: -90.0

      max_value: 90.0

      unit: deg

      is_normalization: false

      delta: 6.277000000000001

      free: false

    equinox: J2000

  spectrum:

    main:

      Powerlaw:

        K:

          value: 0.056078825564804285

          desc: Normalization (differential flux at the pivot value)

          min_value: 1.0e-30

          max_value: 1000.0

          unit: keV-1 s-1 cm-2

          is_normalization: true

          delta: 0.1

          free: true

        piv:

          value: 1.0

          desc: Pivot value

          min_value: null

          max_value: null

          unit: keV

          is_normalization: false

          delta: 0.1

          free: false

        index:

          value: -2.098346714581953

          desc: Photon index

          min_value: -10.0

          max_value: 10.0

          unit: ''

          is_normalization: false

          delta: 0.20099999999999998

          free: true

      polarization:

        Q:

          Constant:

            k:

              value: 0.4055876875132026

              desc: Constant value

              min_value: -1.0

              max_value: 1.0

              unit: ''

              is_normalization: false

              delta: 0.1

              free: true

              prior:

                Uniform_prior:

                  lower_bound:

                    value: -1.0

                    desc: Lower bound for the interval

                    min_value: -.inf

                    max_value: .inf

                    unit: ''

                    is_normalization: false

                    delta: 0.1

                    free: true

                  upper_bound:

                    value: 1.0

                    desc: Upper bound for the interval

                    min_value: -.inf

                    max_value: .inf

                    unit: ''

                    is_normalization: false

                    delta: 0.1

                    free: true

                  value:

                    value: 1.0

                    desc: Value in the interval

                    min_value: null

                    max_value: null

                    unit: ''

                    is_normalization: false

                    delta: 0.1

                    free: true

        U:

          Constant:

            k:

              value: 0.0364211720821103

              desc: Constant value

              min_value: -1.0

              max_value: 1.0

              unit: ''

              is_normalization: false

              delta: 0.1

              free: true

              prior:

                Uniform_prior:

                  lower_bound:

                    value: -1.0

                    desc: Lower bound for the interval

                    min_value: -.inf

                    max_value: .inf

                    unit: ''

                    is_normalization: false

                    delta: 0.1

                    free: true

                  upper_bound:

                    value: 1.0

                    desc: Upper bound for the interval

                    min_value: -.inf

                    max_value: .inf

                    unit: ''

                    is_normalization: false

                    delta: 0.1

                    free: true

                  value:

                    value: 1.0

                    desc: Value in the interval

                    min_value: null

                    max_value: null

                    unit: ''

                    is_normalization: false

                    delta: 0.1

                    free: true

ixpe_bkg_log_rate_du1 (Parameter):

  value: -2.866837866376376

  desc: log10 of counts / (s arcmin^2) in the band [IXPELike ixpe]

  min_value: -11.709470960938058

  max_value: 0.29052903906194283

  unit: ''

  is_normalization: false

  delta: 0.27094709609380574

  free: true

  prior:

    Uniform_prior:

      lower_bound:

        value: -11.709470960938058

        desc: Lower bound for the interval

        min_value: -.inf

        max_value: .inf

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

      upper_bound:

        value: 0.29052903906194283

        desc: Upper bound for the interval

        min_value: -.inf

        max_value: .inf

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

      value:

        value: 1.0

        desc: Value in the interval

        min_value: null

        max_value: null

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

ixpe_bkg_log_rate_du2 (Parameter):

  value: -2.9332909242663874

  desc: log10 of counts / (s arcmin^2) in the band [IXPELike ixpe]

  min_value: -11.836479340620748

  max_value: 0.16352065937925264

  unit: ''

  is_normalization: false

  delta: 0.2836479340620747

  free: true

  prior:

    Uniform_prior:

      lower_bound:

        value: -11.836479340620748

        desc: Lower bound for the interval

        min_value: -.inf

        max_value: .inf

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

      upper_bound:

        value: 0.16352065937925264

        desc: Upper bound for the interval

        min_value: -.inf

        max_value: .inf

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

      value:

        value: 1.0

        desc: Value in the interval

        min_value: null

        max_value: null

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

ixpe_bkg_piv (Parameter):

  value: 1.0

  desc: spectrum's piv; setting eef81335 [IXPELike ixpe]

  min_value: null

  max_value: null

  unit: ''

  is_normalization: false

  delta: 0.1

  free: false

  prior:

    Gaussian:

      F:

        value: 1.0

        desc: Integral between -inf and +inf. Fix this to 1 to obtain a Normal distribution

        min_value: null

        max_value: null

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

      mu:

        value: 1.0

        desc: Central value

        min_value: null

        max_value: null

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

      sigma:

        value: 10.0

        desc: standard deviation

        min_value: 1.0e-12

        max_value: null

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

ixpe_bkg_index (Parameter):

  value: -2.2

  desc: spectrum's index; setting cd255a5b [IXPELike ixpe]

  min_value: -10.0

  max_value: 10.0

  unit: ''

  is_normalization: false

  delta: 0.25

  free: false

  prior:

    Uniform_prior:

      lower_bound:

        value: -10.0

        desc: Lower bound for the interval

        min_value: -.inf

        max_value: .inf

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

      upper_bound:

        value: 10.0

        desc: Upper bound for the interval

        min_value: -.inf

        max_value: .inf

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

      value:

        value: 1.0

        desc: Value in the interval

        min_value: null

        max_value: null

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

ixpe_particle_log_rate_du1 (Parameter):

  value: -3.040841039195643

  desc: log10 of counts / (s arcmin^2) in the band [IXPELike ixpe]

  min_value: -12.017653929598275

  max_value: -0.01765392959827583

  unit: ''

  is_normalization: false

  delta: 0.3017653929598276

  free: true

  prior:

    Uniform_prior:

      lower_bound:

        value: -12.017653929598275

        desc: Lower bound for the interval

        min_value: -.inf

        max_value: .inf

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

      upper_bound:

        value: -0.01765392959827583

        desc: Upper bound for the interval

        min_value: -.inf

        max_value: .inf

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

      value:

        value: 1.0

        desc: Value in the interval

        min_value: null

        max_value: null

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

ixpe_particle_log_rate_du2 (Parameter):

  value: -2.9088305764079347

  desc: log10 of counts / (s arcmin^2) in the band [IXPELike ixpe]

  min_value: -11.882082863518109

  max_value: 0.1179171364818905

  unit: ''

  is_normalization: false

  delta: 0.28820828635181095

  free: true

  prior:

    Uniform_prior:

      lower_bound:

        value: -11.882082863518109

        desc: Lower bound for the interval

        min_value: -.inf

        max_value: .inf

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

      upper_bound:

        value: 0.1179171364818905

        desc: Upper bound for the interval

        min_value: -.inf

        max_value: .inf

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

      value:

        value: 1.0

        desc: Value in the interval

        min_value: null

        max_value: null

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

ixpe_particle_shape_1 (Parameter):

  value: -0.01808928777463083

  desc: Legendre term 1 of ln(spectrum) [IXPELike ixpe]

  min_value: -17.882611851448782

  max_value: 18.117388148551218

  unit: ''

  is_normalization: false

  delta: 0.01173881485512171

  free: true

  prior:

    Uniform_prior:

      lower_bound:

        value: -17.882611851448782

        desc: Lower bound for the interval

        min_value: -.inf

        max_value: .inf

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

      upper_bound:

        value: 18.117388148551218

        desc: Upper bound for the interval

        min_value: -.inf

        max_value: .inf

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

      value:

        value: 1.0

        desc: Value in the interval

        min_value: null

        max_value: null

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

ixpe_particle_shape_2 (Parameter):

  value: -0.2553966162386343

  desc: Legendre term 2 of ln(spectrum) [IXPELike ixpe]

  min_value: -9.36466084225318

  max_value: 8.63533915774682

  unit: ''

  is_normalization: false

  delta: 0.036466084225317934

  free: true

  prior:

    Uniform_prior:

      lower_bound:

        value: -9.36466084225318

        desc: Lower bound for the interval

        min_value: -.inf

        max_value: .inf

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

      upper_bound:

        value: 8.63533915774682

        desc: Upper bound for the interval

        min_value: -.inf

        max_value: .inf

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

      value:

        value: 1.0

        desc: Value in the interval

        min_value: null

        max_value: null

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

ixpe_particle_shape_3 (Parameter):

  value: 0.006481409883032798

  desc: Legendre term 3 of ln(spectrum) [IXPELike ixpe]

  min_value: -6.099506971896888

  max_value: 5.900493028103112

  unit: ''

  is_normalization: false

  delta: 0.00995069718968878

  free: true

  prior:

    Uniform_prior:

      lower_bound:

        value: -6.099506971896888

        desc: Lower bound for the interval

        min_value: -.inf

        max_value: .inf

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

      upper_bound:

        value: 5.900493028103112

        desc: Upper bound for the interval

        min_value: -.inf

        max_value: .inf

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

      value:

        value: 1.0

        desc: Value in the interval

        min_value: null

        max_value: null

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

ixpe_offset_east_du1 (Parameter):

  value: 13.72

  desc: image minus model, in arcsec; aligned at +13.72 on events 517e084f [IXPELike

    ixpe]

  min_value: -120.0

  max_value: 120.0

  unit: ''

  is_normalization: false

  delta: 0.1

  free: false

  prior:

    Uniform_prior:

      lower_bound:

        value: -120.0

        desc: Lower bound for the interval

        min_value: -.inf

        max_value: .inf

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

      upper_bound:

        value: 120.0

        desc: Upper bound for the interval

        min_value: -.inf

        max_value: .inf

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

      value:

        value: 1.0

        desc: Value in the interval

        min_value: null

        max_value: null

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

ixpe_offset_north_du1 (Parameter):

  value: -7.82

  desc: image minus model, in arcsec; aligned at -7.82 on events 517e084f [IXPELike

    ixpe]

  min_value: -120.0

  max_value: 120.0

  unit: ''

  is_normalization: false

  delta: 0.1

  free: false

  prior:

    Uniform_prior:

      lower_bound:

        value: -120.0

        desc: Lower bound for the interval

        min_value: -.inf

        max_value: .inf

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

      upper_bound:

        value: 120.0

        desc: Upper bound for the interval

        min_value: -.inf

        max_value: .inf

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

      value:

        value: 1.0

        desc: Value in the interval

        min_value: null

        max_value: null

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

ixpe_offset_east_du2 (Parameter):

  value: 12.95

  desc: image minus model, in arcsec; aligned at +12.95 on events 60f15801 [IXPELike

    ixpe]

  min_value: -120.0

  max_value: 120.0

  unit: ''

  is_normalization: false

  delta: 0.1

  free: false

  prior:

    Uniform_prior:

      lower_bound:

        value: -120.0

        desc: Lower bound for the interval

        min_value: -.inf

        max_value: .inf

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

      upper_bound:

        value: 120.0

        desc: Upper bound for the interval

        min_value: -.inf

        max_value: .inf

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

      value:

        value: 1.0

        desc: Value in the interval

        min_value: null

        max_value: null

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

ixpe_offset_north_du2 (Parameter):

  value: -13.62

  desc: image minus model, in arcsec; aligned at -13.62 on events 60f15801 [IXPELike

    ixpe]

  min_value: -120.0

  max_value: 120.0

  unit: ''

  is_normalization: false

  delta: 0.1

  free: false

  prior:

    Uniform_prior:

      lower_bound:

        value: -120.0

        desc: Lower bound for the interval

        min_value: -.inf

        max_value: .inf

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

      upper_bound:

        value: 120.0

        desc: Upper bound for the interval

        min_value: -.inf

        max_value: .inf

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

      value:

        value: 1.0

        desc: Value in the interval

        min_value: null

        max_value: null

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

