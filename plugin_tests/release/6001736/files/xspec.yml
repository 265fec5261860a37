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

      composite:

        nH_1:

          value: 0.4

          desc: XSPEC's nH, in 10^22

          min_value: 0.0

          max_value: 1000000.0

          unit: ''

          is_normalization: false

          delta: 0.1

          free: true

        kT_2:

          value: 0.9

          desc: XSPEC's kT, in keV

          min_value: 0.0001

          max_value: 200.0

          unit: keV

          is_normalization: false

          delta: 0.30000000000000004

          free: true

        norm_2:

          value: 20.000000000000004

          desc: XSPEC's norm

          min_value: 1.0e-30

          max_value: 1.0e+24

          unit: ''

          is_normalization: true

          delta: 0.1

          free: true

        abundances_1:

          value: wilm

          desc: XSPEC's abund

          allowed values:

          - angr

          - aspl

          - feld

          - aneb

          - grsa

          - wilm

          - lodd

          - lpgp

          - lpgs

          defer: false

          function: None

        abundances_2:

          value: angr

          desc: XSPEC's abund

          allowed values:

          - angr

          - aspl

          - feld

          - aneb

          - grsa

          - wilm

          - lodd

          - lpgp

          - lpgs

          defer: false

          function: None

        expression: (XSPEC_tbabs{1} * XSPEC_bbodyrad{2})

      polarization:

        Q:

          Constant:

            k:

              value: 0.3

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

              value: -0.2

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

