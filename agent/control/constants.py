"""Every constant of the controller, with its unit and reason."""

# The forecast of the sun, in shares of each inverter's rated power
SUN_MEMORY_S = 1800.0  # broken cloud comes in spells about this long
SWINGS = 2.0  # the next step may be this many times the largest recent one
FIRST_SWING = 0.25  # a cloud's edge: assumed until steps have been seen
FIRST_STEPS = 5  # decisions, over which that guess is halved each time
DAWN = 0.02  # what may come up within an interval of the night, or beyond the rated power
DIFFUSE = 0.1  # of the present sun: what the thickest cloud leaves
LONG_S = 300.0  # a setpoint that lasts longer may meet more sun than any recent step foretells
HEADROOMS = (1.0, 0.5, 0.25)  # of the way to full sun, tried in turn for such a setpoint

# The forecast of the loads
LOAD_MEMORY = 30.0  # decisions: enough for a steady mean square, few enough to follow the day
FIRST_LOAD_STEP = 0.05  # of the demand: assumed until a step has been seen
LOAD_DEVIATIONS = 3.5  # root-mean-square steps of a voltage; the steps have heavy tails
STEADY_PU = 1e-5  # a smaller step or margin is the round-off of a power flow

# Margins. Without caps, a bus that the fleet hardly moves would take all of the sun.
MARGIN_SHARE = 0.1  # of the pu by which the whole fleet can move a voltage
REGULATED_SHARE = 0.2  # likewise, where regulators take most of that back
DEAD_BAND_SHARE = 0.6  # likewise for their dead band, which is certain to be used
DEAD_BANDS = 1.12  # the least margin behind a regulator: its dead band, and a little for the loads
BAND_SHARE = 0.3  # of the span between a bus's limits, so that its two margins never meet
REPLAN_PU = 1e-3  # shade may take this much of a margin before the plan is made again
NEEDLESS = 1e-3  # of the sun: the most that a margin may cost while no control would do
ROUGH_PU = 3e-5  # the tolerance of a power flow that only sizes a margin
PREDICTION_PU = 5e-4  # no voltage is foretold better than this under other taps or sun

# Feedback
METERED_PU = 1e-6  # the tolerance of the power flow that is held against the meters
AGREEMENT_PU = 2e-5  # the model is left alone while every meter is as near as this
IMPLAUSIBLE_PU = 0.1  # a meter this far from the other meters' error is faulty
SMOOTHING = 0.5  # the weight of a new reading in the bias: halves the noise, lags one decision
GAIN_MEMORY = 0.98  # per decision: impedances hardly change
GAIN_RANGE = (-0.5, 1.0)  # impedances are between half and twice the model's
MODEL_DEVIATIONS = 2.5  # root-mean-square residuals: 99% of Gaussian noise
WEAK_PU, WEAK_SHARE = 0.025, 0.1  # a bus is weak if the fleet moves it less: in pu, and of the most

# Regulators
STUCK_PU = 0.005  # a regulator that rests this far outside its band is at its stop
TRIM_SHARES = (1.0, 0.5, 0.2)  # of the margin at the present taps: Q alone may not reach it all
RESTING = 0.95  # of the half band: nearer to its edge, a regulator may move

# Inverters that do not respond
RESPONSE_TOLERANCE = 0.03  # of the kVA rating: more than a meter's error
GENERATOR_TOLERANCE = 0.005  # of its rating: a generator that gives this much too little is bounded
NUDGE = 0.1  # of the rating: what such an inverter is asked for, so that its return shows
REMEMBERED = 4  # setpoints: an inverter that follows any of them has only missed a message
PROBATION = 20  # decisions, within which falling short of Q again points to a smaller kVA
