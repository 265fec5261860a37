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

          value: 0.04631181250109626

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

          value: -1.9330797847976062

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

              value: 0.28447821851436655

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

              value: -0.11675830105216498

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

disc (point source):

  position:

    ra:

      value: 186.7116372178478

      desc: Right Ascension

      min_value: 0.0

      max_value: 360.0

      unit: deg

      is_normalization: false

      delta: 18.67116372178478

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

          value: 0.019738556732792834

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

          value: -2.0

          desc: Photon index

          min_value: -10.0

          max_value: 10.0

          unit: ''

          is_normalization: false

          delta: 0.20099999999999998

          free: false

      polarization:

        degree:

          Constant:

            k:

              value: 0.7772322470236589

              desc: Constant value

              min_value: 0.0

              max_value: 1.0

              unit: ''

              is_normalization: false

              delta: 0.1

              free: true

              prior:

                Powerlaw_Prior:

                  alpha:

                    value: 2.0

                    desc: slope parameter

                    min_value: 0.0

                    max_value: null

                    unit: ''

                    is_normalization: false

                    delta: 0.1

                    free: true

                  a:

                    value: 0.0

                    desc: lower bound of distribution

                    min_value: 0.0

                    max_value: null

                    unit: ''

                    is_normalization: false

                    delta: 0.1

                    free: true

                  b:

                    value: 1.0

                    desc: upper bound of distribution

                    min_value: 0.0

                    max_value: null

                    unit: ''

                    is_normalization: false

                    delta: 0.1

                    free: true

        angle:

          Constant:

            k:

              value: 30.0

              desc: Constant value

              min_value: -330.0

              max_value: 390.0

              unit: ''

              is_normalization: false

              delta: 0.1

              free: false

              prior:

                Uniform_prior:

                  lower_bound:

                    value: -60.0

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

pulsar (point source):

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

      value: -62.795

      desc: Declination

      min_value: -90.0

      max_value: 90.0

      unit: deg

      is_normalization: false

      delta: 6.2795000000000005

      free: false

    equinox: J2000

  spectrum:

    main:

      Powerlaw:

        K:

          value: f(phase)

          desc: Normalization (differential flux at the pivot value)

          min_value: 1.0e-30

          max_value: 1000.0

          unit: keV-1 s-1 cm-2

          is_normalization: true

          law:

            TabulatedProfile:

              K:

                value: 0.018960396859273924

                desc: Factor on the table

                min_value: 1.0e-30

                max_value: 10000000000.0

                unit: keV-1 s-1 cm-2

                is_normalization: true

                delta: 0.1

                free: true

              table:

                value: 0.0,0.4; 0.25,2.0; 0.5,1.1; 0.75,0.5

                desc: Rows of phase or time, and value

                allowed values: null

                defer: false

                function: None

              variable:

                value: phase

                desc: What the first column is; a table in phase repeats

                allowed values:

                - phase

                - time

                defer: false

                function: None

          delta: 0.1

          free: false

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

          value: -2.0

          desc: Photon index

          min_value: -10.0

          max_value: 10.0

          unit: ''

          is_normalization: false

          delta: 0.20099999999999998

          free: false

      polarization:

        degree:

          Constant:

            k:

              value: 0.19511327618912064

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

                    value: 0.0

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

        angle:

          RotatingVectorAngle:

            inclination:

              value: 70.0

              desc: Angle between the spin axis and the line of sight, in degrees

              min_value: 0.0

              max_value: 180.0

              unit: ''

              is_normalization: false

              delta: 6.0

              free: false

              prior:

                Uniform_prior:

                  lower_bound:

                    value: 0.0

                    desc: Lower bound for the interval

                    min_value: -.inf

                    max_value: .inf

                    unit: ''

                    is_normalization: false

                    delta: 0.1

                    free: true

                  upper_bound:

                    value: 180.0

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

            obliquity:

              value: 30.0

              desc: Angle between the spin and magnetic axes, in degrees

              min_value: 0.0

              max_value: 180.0

              unit: ''

              is_normalization: false

              delta: 3.0

              free: false

              prior:

                Uniform_prior:

                  lower_bound:

                    value: 0.0

                    desc: Lower bound for the interval

                    min_value: -.inf

                    max_value: .inf

                    unit: ''

                    is_normalization: false

                    delta: 0.1

                    free: true

                  upper_bound:

                    value: 180.0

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

            spin_angle:

              value: 15.0

              desc: Position angle of the spin axis, in degrees

              min_value: -345.0

              max_value: 375.0

              unit: ''

              is_normalization: false

              delta: 0.1

              free: false

              prior:

                Uniform_prior:

                  lower_bound:

                    value: -75.0

                    desc: Lower bound for the interval

                    min_value: -.inf

                    max_value: .inf

                    unit: ''

                    is_normalization: false

                    delta: 0.1

                    free: true

                  upper_bound:

                    value: 105.0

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

            phase0:

              value: 0.2

              desc: Phase at which the magnetic pole is nearest the line of sight

              min_value: -0.8

              max_value: 1.2

              unit: ''

              is_normalization: false

              delta: 0.1

              free: false

              prior:

                Uniform_prior:

                  lower_bound:

                    value: -0.30000000000000004

                    desc: Lower bound for the interval

                    min_value: -.inf

                    max_value: .inf

                    unit: ''

                    is_normalization: false

                    delta: 0.1

                    free: true

                  upper_bound:

                    value: 0.7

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

            variable:

              value: phase

              desc: The independent variable that the angle follows

              allowed values:

              - phase

              defer: false

              function: None

rotator (point source):

  position:

    ra:

      value: 186.60236278215223

      desc: Right Ascension

      min_value: 0.0

      max_value: 360.0

      unit: deg

      is_normalization: false

      delta: 18.660236278215223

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

          value: 0.020559246802736107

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

          value: -2.0

          desc: Photon index

          min_value: -10.0

          max_value: 10.0

          unit: ''

          is_normalization: false

          delta: 0.20099999999999998

          free: false

      polarization:

        degree:

          Constant:

            k:

              value: 0.35033621376738117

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

                    value: 0.0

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

        angle:

          SteadyRotationAngle:

            angle0:

              value: 20.0

              desc: Angle at the reference phase or time, in degrees

              min_value: -340.0

              max_value: 380.0

              unit: ''

              is_normalization: false

              delta: 0.1

              free: false

              prior:

                Uniform_prior:

                  lower_bound:

                    value: -70.0

                    desc: Lower bound for the interval

                    min_value: -.inf

                    max_value: .inf

                    unit: ''

                    is_normalization: false

                    delta: 0.1

                    free: true

                  upper_bound:

                    value: 110.0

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

            rate:

              value: 900.0

              desc: Degrees per cycle of phase, or per day of time

              min_value: -2700.0

              max_value: 4500.0

              unit: ''

              is_normalization: false

              delta: 0.1

              free: false

              prior:

                Uniform_prior:

                  lower_bound:

                    value: -2700.0

                    desc: Lower bound for the interval

                    min_value: -.inf

                    max_value: .inf

                    unit: ''

                    is_normalization: false

                    delta: 0.1

                    free: true

                  upper_bound:

                    value: 4500.0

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

            reference:

              value: 226002000.0

              desc: Reference phase, or time in mission seconds

              min_value: null

              max_value: null

              unit: ''

              is_normalization: false

              delta: 0.1

              free: false

            variable:

              value: time

              desc: The independent variable that the angle follows

              allowed values:

              - phase

              - time

              defer: false

              function: None

table (point source):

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

      value: -62.745000000000005

      desc: Declination

      min_value: -90.0

      max_value: 90.0

      unit: deg

      is_normalization: false

      delta: 6.274500000000001

      free: false

    equinox: J2000

  spectrum:

    main:

      Powerlaw:

        K:

          value: 0.020238629684367536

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

          value: -2.0

          desc: Photon index

          min_value: -10.0

          max_value: 10.0

          unit: ''

          is_normalization: false

          delta: 0.20099999999999998

          free: false

      polarization:

        degree:

          TabulatedDegree:

            scale:

              value: 1.0931165070543365

              desc: Factor on the table's degree

              min_value: -1.4142135623730951

              max_value: 1.4142135623730951

              unit: ''

              is_normalization: false

              delta: 0.1

              free: true

              prior:

                Uniform_prior:

                  lower_bound:

                    value: 0.0

                    desc: Lower bound for the interval

                    min_value: -.inf

                    max_value: .inf

                    unit: ''

                    is_normalization: false

                    delta: 0.1

                    free: true

                  upper_bound:

                    value: 1.4142135623730951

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

            table:

              value: 0.0,0.6,0.0; 0.25,0.1,0.7; 0.5,-0.5,0.2; 0.75,0.0,-0.6

              desc: Rows of phase or time, q and u

              allowed values: null

              defer: false

              function: None

            variable:

              value: phase

              desc: The independent variable that the table follows

              allowed values:

              - phase

              - time

              defer: false

              function: None

        angle:

          TabulatedAngle:

            offset:

              value: 10.0

              desc: Added to the table's angle, in degrees

              min_value: -350.0

              max_value: 370.0

              unit: ''

              is_normalization: false

              delta: 0.1

              free: false

              prior:

                Uniform_prior:

                  lower_bound:

                    value: -80.0

                    desc: Lower bound for the interval

                    min_value: -.inf

                    max_value: .inf

                    unit: ''

                    is_normalization: false

                    delta: 0.1

                    free: true

                  upper_bound:

                    value: 100.0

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

            table:

              value: 0.0,0.6,0.0; 0.25,0.1,0.7; 0.5,-0.5,0.2; 0.75,0.0,-0.6

              desc: Rows of phase or time, q and u

              allowed values: null

              defer: false

              function: None

            variable:

              value: phase

              desc: The independent variable that the table follows

              allowed values:

              - phase

              - time

              defer: false

              function: None

phase (IndependentVariable):

  value: 0.0

  desc: None

  min_value: null

  max_value: null

  unit: ''

ixpe_bkg_log_rate_du1 (Parameter):

  value: -3.0106755044099898

  desc: log10 of counts / (s arcmin^2) in the band [IXPELike ixpe]

  min_value: -11.81099069502971

  max_value: 0.189009304970289

  unit: ''

  is_normalization: false

  delta: 0.2810990695029711

  free: true

  prior:

    Uniform_prior:

      lower_bound:

        value: -11.81099069502971

        desc: Lower bound for the interval

        min_value: -.inf

        max_value: .inf

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

      upper_bound:

        value: 0.189009304970289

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

  value: -3.035120055747991

  desc: log10 of counts / (s arcmin^2) in the band [IXPELike ixpe]

  min_value: -11.86886337218104

  max_value: 0.13113662781895918

  unit: ''

  is_normalization: false

  delta: 0.2868863372181041

  free: true

  prior:

    Uniform_prior:

      lower_bound:

        value: -11.86886337218104

        desc: Lower bound for the interval

        min_value: -.inf

        max_value: .inf

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

      upper_bound:

        value: 0.13113662781895918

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

ixpe_bkg_shape_1 (Parameter):

  value: -0.25762313495172384

  desc: Legendre term 1 of ln(spectrum) [IXPELike ixpe]

  min_value: -18.44571322961194

  max_value: 17.55428677038806

  unit: ''

  is_normalization: false

  delta: 0.0445713229611939

  free: true

  prior:

    Uniform_prior:

      lower_bound:

        value: -18.44571322961194

        desc: Lower bound for the interval

        min_value: -.inf

        max_value: .inf

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

      upper_bound:

        value: 17.55428677038806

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

ixpe_bkg_shape_2 (Parameter):

  value: -0.4021824152589185

  desc: Legendre term 2 of ln(spectrum) [IXPELike ixpe]

  min_value: -9.145525155946325

  max_value: 8.854474844053675

  unit: ''

  is_normalization: false

  delta: 0.014552515594632599

  free: true

  prior:

    Uniform_prior:

      lower_bound:

        value: -9.145525155946325

        desc: Lower bound for the interval

        min_value: -.inf

        max_value: .inf

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

      upper_bound:

        value: 8.854474844053675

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

ixpe_bkg_shape_3 (Parameter):

  value: -0.0427227601652096

  desc: Legendre term 3 of ln(spectrum) [IXPELike ixpe]

  min_value: -6.080574323604235

  max_value: 5.919425676395765

  unit: ''

  is_normalization: false

  delta: 0.00805743236042356

  free: true

  prior:

    Uniform_prior:

      lower_bound:

        value: -6.080574323604235

        desc: Lower bound for the interval

        min_value: -.inf

        max_value: .inf

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

      upper_bound:

        value: 5.919425676395765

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

ixpe_bkg_q (Parameter):

  value: 0.7550527958834788

  desc: normalized Stokes q [IXPELike ixpe]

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

ixpe_bkg_u (Parameter):

  value: 0.5678365625461398

  desc: normalized Stokes u [IXPELike ixpe]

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

ixpe_particle_log_rate_du1 (Parameter):

  value: -2.971831621312576

  desc: log10 of counts / (s arcmin^2) in the band [IXPELike ixpe]

  min_value: -11.912265765799036

  max_value: 0.08773423420096416

  unit: ''

  is_normalization: false

  delta: 0.2912265765799036

  free: true

  prior:

    Uniform_prior:

      lower_bound:

        value: -11.912265765799036

        desc: Lower bound for the interval

        min_value: -.inf

        max_value: .inf

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

      upper_bound:

        value: 0.08773423420096416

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

  value: -2.9578875821294073

  desc: log10 of counts / (s arcmin^2) in the band [IXPELike ixpe]

  min_value: -11.978554784353305

  max_value: 0.021445215646695104

  unit: ''

  is_normalization: false

  delta: 0.2978554784353305

  free: true

  prior:

    Uniform_prior:

      lower_bound:

        value: -11.978554784353305

        desc: Lower bound for the interval

        min_value: -.inf

        max_value: .inf

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

      upper_bound:

        value: 0.021445215646695104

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

  value: -0.018430275391318432

  desc: Legendre term 1 of ln(spectrum) [IXPELike ixpe]

  min_value: -18.145039315105482

  max_value: 17.854960684894518

  unit: ''

  is_normalization: false

  delta: 0.014503931510548207

  free: true

  prior:

    Uniform_prior:

      lower_bound:

        value: -18.145039315105482

        desc: Lower bound for the interval

        min_value: -.inf

        max_value: .inf

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

      upper_bound:

        value: 17.854960684894518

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

  value: -0.07754647977533101

  desc: Legendre term 2 of ln(spectrum) [IXPELike ixpe]

  min_value: -8.92847625800259

  max_value: 9.07152374199741

  unit: ''

  is_normalization: false

  delta: 0.007152374199741106

  free: true

  prior:

    Uniform_prior:

      lower_bound:

        value: -8.92847625800259

        desc: Lower bound for the interval

        min_value: -.inf

        max_value: .inf

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

      upper_bound:

        value: 9.07152374199741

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

  value: -0.3315206813101622

  desc: Legendre term 3 of ln(spectrum) [IXPELike ixpe]

  min_value: -6.433809404055438

  max_value: 5.566190595944562

  unit: ''

  is_normalization: false

  delta: 0.04338094040554377

  free: true

  prior:

    Uniform_prior:

      lower_bound:

        value: -6.433809404055438

        desc: Lower bound for the interval

        min_value: -.inf

        max_value: .inf

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

      upper_bound:

        value: 5.566190595944562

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

ixpe_blur (Parameter):

  value: 4.0

  desc: PSF blur, sigma in arcsec [IXPELike ixpe]

  min_value: 0.0

  max_value: 30.0

  unit: ''

  is_normalization: false

  delta: 0.1

  free: false

  prior:

    Uniform_prior:

      lower_bound:

        value: 0.0

        desc: Lower bound for the interval

        min_value: -.inf

        max_value: .inf

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

      upper_bound:

        value: 30.0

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

ixpe_cons_du2 (Parameter):

  value: 0.977422992531042

  desc: effective-area factor [IXPELike ixpe]

  min_value: 0.7

  max_value: 1.3

  unit: ''

  is_normalization: false

  delta: 0.1

  free: true

  prior:

    Uniform_prior:

      lower_bound:

        value: 0.7

        desc: Lower bound for the interval

        min_value: -.inf

        max_value: .inf

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

      upper_bound:

        value: 1.3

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

  value: 2.0

  desc: image minus model, in arcsec [IXPELike ixpe]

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

  value: -1.5

  desc: image minus model, in arcsec [IXPELike ixpe]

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

