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

          value: 0.05375147513321243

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

          value: -2.09378435646344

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

              value: 0.37601518369781023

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

              value: -0.12085126846399757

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

          value: 0.020168509591103993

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

              value: 0.555821226402423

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

                value: 0.02079545733604394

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

              value: 0.6403752237181686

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

              min_value: -1.0

              max_value: 181.0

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

              min_value: -1.0

              max_value: 181.0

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

          value: 0.019143896499725387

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

              value: 0.7356181278329577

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

          value: 0.018890416124282244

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

              value: 0.7633465137367033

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

linear (point source):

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

      DiskBlackbody:

        K:

          value: 4.85616595235374

          desc: (inner radius in km / distance in 10 kpc)^2 times the cosine of the

            inclination

          min_value: 1.0e-30

          max_value: 1.0e+24

          unit: ''

          is_normalization: true

          delta: 1.0

          free: true

        kT:

          value: 1.1

          desc: Temperature at the inner radius

          min_value: 0.001

          max_value: 1000.0

          unit: keV

          is_normalization: false

          delta: 0.1

          free: false

      polarization:

        degree:

          LinearInEnergy:

            at_1kev:

              value: 0.6527684049539348

              desc: The value at 1 keV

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

            slope:

              value: 0.01

              desc: Its change per keV

              min_value: -1.0

              max_value: 1.0

              unit: ''

              is_normalization: false

              delta: 0.1

              free: false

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

        angle:

          LinearInEnergy:

            at_1kev:

              value: 25.0

              desc: The value at 1 keV

              min_value: null

              max_value: null

              unit: ''

              is_normalization: false

              delta: 0.1

              free: false

              prior:

                Uniform_prior:

                  lower_bound:

                    value: -65.0

                    desc: Lower bound for the interval

                    min_value: -.inf

                    max_value: .inf

                    unit: ''

                    is_normalization: false

                    delta: 0.1

                    free: true

                  upper_bound:

                    value: 115.0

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

            slope:

              value: -4.0

              desc: Its change per keV

              min_value: null

              max_value: null

              unit: ''

              is_normalization: false

              delta: 0.1

              free: false

              prior:

                Uniform_prior:

                  lower_bound:

                    value: -90.0

                    desc: Lower bound for the interval

                    min_value: -.inf

                    max_value: .inf

                    unit: ''

                    is_normalization: false

                    delta: 0.1

                    free: true

                  upper_bound:

                    value: 90.0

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

power (point source):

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

          value: 0.02099494348070083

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

          PowerOfEnergy:

            at_1kev:

              value: 0.28924269633429206

              desc: The value at 1 keV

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

            index:

              value: 0.15

              desc: Positive for a value that falls with energy

              min_value: -5.0

              max_value: 5.0

              unit: ''

              is_normalization: false

              delta: 0.1

              free: false

              prior:

                Uniform_prior:

                  lower_bound:

                    value: -5.0

                    desc: Lower bound for the interval

                    min_value: -.inf

                    max_value: .inf

                    unit: ''

                    is_normalization: false

                    delta: 0.1

                    free: true

                  upper_bound:

                    value: 5.0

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

          PowerOfEnergy:

            at_1kev:

              value: 40.0

              desc: The value at 1 keV

              min_value: -320.0

              max_value: 400.0

              unit: ''

              is_normalization: false

              delta: 0.1

              free: false

              prior:

                Uniform_prior:

                  lower_bound:

                    value: -50.0

                    desc: Lower bound for the interval

                    min_value: -.inf

                    max_value: .inf

                    unit: ''

                    is_normalization: false

                    delta: 0.1

                    free: true

                  upper_bound:

                    value: 130.0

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

            index:

              value: 0.2

              desc: Positive for a value that falls with energy

              min_value: -5.0

              max_value: 5.0

              unit: ''

              is_normalization: false

              delta: 0.1

              free: false

              prior:

                Uniform_prior:

                  lower_bound:

                    value: -5.0

                    desc: Lower bound for the interval

                    min_value: -.inf

                    max_value: .inf

                    unit: ''

                    is_normalization: false

                    delta: 0.1

                    free: true

                  upper_bound:

                    value: 5.0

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

shell (extended source):

  Disk_on_sphere:

    lon0:

      value: 186.7177080198309

      desc: Longitude of the center of the source

      min_value: 0.0

      max_value: 360.0

      unit: deg

      is_normalization: false

      delta: 0.1

      free: false

    lat0:

      value: -62.79777777777778

      desc: Latitude of the center of the source

      min_value: -90.0

      max_value: 90.0

      unit: deg

      is_normalization: false

      delta: 0.1

      free: false

    radius:

      value: 0.018055555555555554

      desc: Radius of the disk

      min_value: 0.0

      max_value: 20.0

      unit: deg

      is_normalization: false

      delta: 1.5

      free: false

  spectrum:

    main:

      Powerlaw:

        K:

          value: 0.0489927876929015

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

        Q:

          RadialQ:

            k:

              value: -0.3131601239217579

              desc: Positive for a radial polarization, negative for a tangential

                one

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

            ra:

              value: 186.71467261883933

              desc: Right ascension of the centre, in degrees

              min_value: null

              max_value: null

              unit: ''

              is_normalization: false

              delta: 0.1

              free: false

              prior:

                Uniform_prior:

                  lower_bound:

                    value: 186.16775934197366

                    desc: Lower bound for the interval

                    min_value: -.inf

                    max_value: .inf

                    unit: ''

                    is_normalization: false

                    delta: 0.1

                    free: true

                  upper_bound:

                    value: 187.261585895705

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

            dec:

              value: -62.79916666666667

              desc: Declination of the centre, in degrees

              min_value: null

              max_value: null

              unit: ''

              is_normalization: false

              delta: 0.1

              free: false

              prior:

                Uniform_prior:

                  lower_bound:

                    value: -63.04916666666667

                    desc: Lower bound for the interval

                    min_value: -.inf

                    max_value: .inf

                    unit: ''

                    is_normalization: false

                    delta: 0.1

                    free: true

                  upper_bound:

                    value: -62.54916666666667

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

          RadialU:

            k:

              value: 0.43637039918313236

              desc: Positive for a polarization that is turned from radial as north

                is toward east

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

nebula (extended source):

  Disk_on_sphere:

    lon0:

      value: 186.59629198016913

      desc: Longitude of the center of the source

      min_value: 0.0

      max_value: 360.0

      unit: deg

      is_normalization: false

      delta: 0.1

      free: false

    lat0:

      value: -62.79777777777778

      desc: Latitude of the center of the source

      min_value: -90.0

      max_value: 90.0

      unit: deg

      is_normalization: false

      delta: 0.1

      free: false

    radius:

      value: 0.018055555555555554

      desc: Radius of the disk

      min_value: 0.0

      max_value: 20.0

      unit: deg

      is_normalization: false

      delta: 1.5

      free: false

  spectrum:

    main:

      Powerlaw:

        K:

          value: 0.046256137026212216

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

          FieldDegree:

            scale:

              value: 1.0852767556087946

              desc: Factor on the maps' degree

              min_value: -1.8518518518518514

              max_value: 1.8518518518518514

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

                    value: 1.8518518518518514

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

            first:

              value: field_q.fits

              desc: The path of the map of q, or of the degree

              allowed values: null

              defer: false

              function: None

            second:

              value: field_u.fits

              desc: The path of the map of u, or of the angle

              allowed values: null

              defer: false

              function: None

            form:

              value: stokes

              desc: Whether the maps are Stokes parameters, or else the unit of the

                angle

              allowed values:

              - stokes

              - deg

              - rad

              defer: false

              function: None

        angle:

          FieldAngle:

            offset:

              value: 20.0

              desc: Added to the maps' angle, in degrees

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

phase (IndependentVariable):

  value: 0.0

  desc: None

  min_value: null

  max_value: null

  unit: ''

ixpe_bkg_log_rate_du1 (Parameter):

  value: -3.748487242841068

  desc: log10 of counts / (s arcmin^2) in the band [IXPELike ixpe]

  min_value: -10.757239794783368

  max_value: 1.242760205216632

  unit: ''

  is_normalization: false

  delta: 0.17572397947833682

  free: true

  prior:

    Uniform_prior:

      lower_bound:

        value: -10.757239794783368

        desc: Lower bound for the interval

        min_value: -.inf

        max_value: .inf

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

      upper_bound:

        value: 1.242760205216632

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

  value: -3.3765763716551374

  desc: log10 of counts / (s arcmin^2) in the band [IXPELike ixpe]

  min_value: -10.733357452157133

  max_value: 1.2666425478428667

  unit: ''

  is_normalization: false

  delta: 0.17333574521571335

  free: true

  prior:

    Uniform_prior:

      lower_bound:

        value: -10.733357452157133

        desc: Lower bound for the interval

        min_value: -.inf

        max_value: .inf

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

      upper_bound:

        value: 1.2666425478428667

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

ixpe_bkg_log_rate_du3 (Parameter):

  value: -4.345190818580128

  desc: log10 of counts / (s arcmin^2) in the band [IXPELike ixpe]

  min_value: -10.758961981871785

  max_value: 1.2410380181282152

  unit: ''

  is_normalization: false

  delta: 0.1758961981871785

  free: true

  prior:

    Uniform_prior:

      lower_bound:

        value: -10.758961981871785

        desc: Lower bound for the interval

        min_value: -.inf

        max_value: .inf

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

      upper_bound:

        value: 1.2410380181282152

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

  value: -0.7422137949055931

  desc: Legendre term 1 of ln(spectrum) [IXPELike ixpe]

  min_value: -19.616782960370042

  max_value: 16.383217039629958

  unit: ''

  is_normalization: false

  delta: 0.1616782960370043

  free: true

  prior:

    Uniform_prior:

      lower_bound:

        value: -19.616782960370042

        desc: Lower bound for the interval

        min_value: -.inf

        max_value: .inf

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

      upper_bound:

        value: 16.383217039629958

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

  value: -0.6817685442458001

  desc: Legendre term 2 of ln(spectrum) [IXPELike ixpe]

  min_value: -9.4518967704818

  max_value: 8.5481032295182

  unit: ''

  is_normalization: false

  delta: 0.04518967704818003

  free: true

  prior:

    Uniform_prior:

      lower_bound:

        value: -9.4518967704818

        desc: Lower bound for the interval

        min_value: -.inf

        max_value: .inf

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

      upper_bound:

        value: 8.5481032295182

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

  value: 0.17350998126211753

  desc: Legendre term 3 of ln(spectrum) [IXPELike ixpe]

  min_value: -5.856426588640945

  max_value: 6.143573411359055

  unit: ''

  is_normalization: false

  delta: 0.014357341135905541

  free: true

  prior:

    Uniform_prior:

      lower_bound:

        value: -5.856426588640945

        desc: Lower bound for the interval

        min_value: -.inf

        max_value: .inf

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

      upper_bound:

        value: 6.143573411359055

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

  value: -3.600608905671065

  desc: log10 of counts / (s arcmin^2) in the band [IXPELike ixpe]

  min_value: -12.649300997382758

  max_value: -0.6493009973827584

  unit: ''

  is_normalization: false

  delta: 0.36493009973827584

  free: true

  prior:

    Uniform_prior:

      lower_bound:

        value: -12.649300997382758

        desc: Lower bound for the interval

        min_value: -.inf

        max_value: .inf

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

      upper_bound:

        value: -0.6493009973827584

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

  value: -4.092201666012149

  desc: log10 of counts / (s arcmin^2) in the band [IXPELike ixpe]

  min_value: -12.845558894743132

  max_value: -0.8455588947431307

  unit: ''

  is_normalization: false

  delta: 0.3845558894743131

  free: true

  prior:

    Uniform_prior:

      lower_bound:

        value: -12.845558894743132

        desc: Lower bound for the interval

        min_value: -.inf

        max_value: .inf

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

      upper_bound:

        value: -0.8455588947431307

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

ixpe_particle_log_rate_du3 (Parameter):

  value: -3.881626987865861

  desc: log10 of counts / (s arcmin^2) in the band [IXPELike ixpe]

  min_value: -12.703424971800672

  max_value: -0.7034249718006711

  unit: ''

  is_normalization: false

  delta: 0.3703424971800671

  free: true

  prior:

    Uniform_prior:

      lower_bound:

        value: -12.703424971800672

        desc: Lower bound for the interval

        min_value: -.inf

        max_value: .inf

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

      upper_bound:

        value: -0.7034249718006711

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

  value: 0.5012125903231179

  desc: Legendre term 1 of ln(spectrum) [IXPELike ixpe]

  min_value: -18.44263752805969

  max_value: 17.55736247194031

  unit: ''

  is_normalization: false

  delta: 0.04426375280596928

  free: true

  prior:

    Uniform_prior:

      lower_bound:

        value: -18.44263752805969

        desc: Lower bound for the interval

        min_value: -.inf

        max_value: .inf

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

      upper_bound:

        value: 17.55736247194031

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

  value: -0.20214810263581992

  desc: Legendre term 2 of ln(spectrum) [IXPELike ixpe]

  min_value: -9.194515807882162

  max_value: 8.805484192117838

  unit: ''

  is_normalization: false

  delta: 0.01945158078821612

  free: true

  prior:

    Uniform_prior:

      lower_bound:

        value: -9.194515807882162

        desc: Lower bound for the interval

        min_value: -.inf

        max_value: .inf

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

      upper_bound:

        value: 8.805484192117838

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

  value: -0.24332321241567292

  desc: Legendre term 3 of ln(spectrum) [IXPELike ixpe]

  min_value: -5.689784093731772

  max_value: 6.310215906268228

  unit: ''

  is_normalization: false

  delta: 0.031021590626822776

  free: true

  prior:

    Uniform_prior:

      lower_bound:

        value: -5.689784093731772

        desc: Lower bound for the interval

        min_value: -.inf

        max_value: .inf

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

      upper_bound:

        value: 6.310215906268228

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

  desc: PSF blur, sigma in arcsec; setting 063a5bfe [IXPELike ixpe]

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

  value: 1.0674280704159078

  desc: effective-area factor; setting 556c30e7 [IXPELike ixpe]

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

ixpe_gain_slope_du2 (Parameter):

  value: 0.98

  desc: measured over nominal energy; setting 866b8e7a [IXPELike ixpe]

  min_value: 0.8

  max_value: 1.2

  unit: ''

  is_normalization: false

  delta: 0.1

  free: false

  prior:

    Uniform_prior:

      lower_bound:

        value: 0.8

        desc: Lower bound for the interval

        min_value: -.inf

        max_value: .inf

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

      upper_bound:

        value: 1.2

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

ixpe_gain_offset_du2 (Parameter):

  value: 0.03

  desc: added to the measured keV; setting 6dbba9d5 [IXPELike ixpe]

  min_value: -0.5

  max_value: 0.5

  unit: ''

  is_normalization: false

  delta: 0.1

  free: false

  prior:

    Uniform_prior:

      lower_bound:

        value: -0.5

        desc: Lower bound for the interval

        min_value: -.inf

        max_value: .inf

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

      upper_bound:

        value: 0.5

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

  desc: image minus model, in arcsec; setting d44a11c3 [IXPELike ixpe]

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

  desc: image minus model, in arcsec; setting 25fcbdb2 [IXPELike ixpe]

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

ixpe_cons_du3 (Parameter):

  value: 0.9729342879242769

  desc: effective-area factor; setting 2381a145 [IXPELike ixpe]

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

ixpe_gain_slope_du3 (Parameter):

  value: 0.9893893034876798

  desc: measured over nominal energy; setting e7ef5ca8 [IXPELike ixpe]

  min_value: 0.8

  max_value: 1.2

  unit: ''

  is_normalization: false

  delta: 0.1

  free: true

  prior:

    Uniform_prior:

      lower_bound:

        value: 0.8

        desc: Lower bound for the interval

        min_value: -.inf

        max_value: .inf

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

      upper_bound:

        value: 1.2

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

ixpe_gain_offset_du3 (Parameter):

  value: 0.07410730968088107

  desc: added to the measured keV; setting df425b18 [IXPELike ixpe]

  min_value: -0.5

  max_value: 0.5

  unit: ''

  is_normalization: false

  delta: 0.1

  free: true

  prior:

    Uniform_prior:

      lower_bound:

        value: -0.5

        desc: Lower bound for the interval

        min_value: -.inf

        max_value: .inf

        unit: ''

        is_normalization: false

        delta: 0.1

        free: true

      upper_bound:

        value: 0.5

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

