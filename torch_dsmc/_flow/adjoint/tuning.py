"""Every tuned number of a flow's adjoint, with its reason.

`benchmarks/accuracy_flows.py` shows what a change to one does.
"""

# Patches

# Cells join into a patch until it has so many particles, since a larger one has a quieter fit.
PARTICLES_IN_PATCH = 1000

# The fit is the same all over a patch, so that stays below a share of the mean free path and of
# the box.
SHARE_OF_PATH, SHARE_OF_BOX = 1 / 4, 1 / 16

# With so many particles in a patch, a gas without faces can afford all polynomials up to degree 4.
POPULOUS = 2000

# The fit's lag

# The share of g that outlasts a run's start. Up to the first, the run counts as steady, and its fit
# may be patient. From the second on, the fit is as hasty as can be.
STEADY_SHARE, HASTY_SHARE = 0.03, 0.25

# A patch gets so many probes in the time in which g changes, but a particle only so many in a step,
# since further ones repeat what is known.
PROBES_IN_TIME, PROBES_OF_PARTICLE = 400, 0.2

# A hasty fit gets so many in each round, and is solved once they weigh as much as BATCH. Both teach
# it the particles' own noise, which adds up. So each goes from its first number to its second as a
# run nears LONG_RUN. A patient fit takes the second batch at least.
HASTY_PROBES, BATCH = (48, 10), (32, 64)

# The correction needs the ratio of collisions to probes. A batch's own would go with its residuals
# and bias W by a few per cent, so the ratio runs over about so many probes.
PROBES_IN_RATIO = 1000

# The correction is fitted to what the new g⁻ leaves only in a batch of this size. In a smaller one,
# that g⁻ owes too much to the very samples. The way of small batches would bias a large one by 3 %.
LARGE_BATCH = 1000.0

# The fit's noise

# A fit that learnt the particles' own noise would hand it back in each collision, and so amplify
# it. The ridge, in samples, therefore grows with a particle's collisions in the run, from the least
# to the most. With more, a cell of 20 particles would lag by longer than a lead-in. It never
# changes during a run: only a constant lag drops out of a steady gradient.
RIDGE_PER_COLLISION, LEAST_RIDGE, MOST_RIDGE = 50, 100, 300

# Multiples of that ridge. A lag in a conserved quantity slows the diffusion of g, and the
# correction has few samples, so those get little.
CONSERVED_RIDGE, CORRECTION_RIDGE = 0.025, 0.15

# A hasty fit probes the same particles again and again, and the terms that are not solved for would
# blow up on their noise. Those get so many more ridges for each repeat.
REPEAT_RIDGE = 3

# Where a few fast particles cross a cold gas, a term's ridge grows with its mean square to this
# power, since the residuals grow with it.
TAIL_POWER = 1.5

# Those few particles then make the whole fit. So once that factor passes this for the terms of
# degree 2, all ridges grow with it.
HEAVY_TAIL = 3

# Ahead of a shock such particles are too rare to be sampled. They are expected wherever the whole
# gas is more than so many times as hot as the patch.
HARMLESS_HEAT = 2

# Terms that are not solved for follow their own residuals. A step of theirs is divided by their
# ridge plus so many times their Gram matrix's trace, so that no sample can make it overshoot.
CAUTION = 2.0

# A further ridge, relative to the diagonal, which outweighs float32's rounding.
RELATIVE_RIDGE = 1e-4

# The noise of ψ

# What a collision drops of a particle's own residual, if it forgets its velocity altogether. This
# bounds the noise, and costs a bias where the basis falls short. So a run with fewer collisions of
# each particle than LONG_RUN, whose noise has less time to add up, drops less.
DAMPING, LONG_RUN = 1.5, 40

# A collision that forgets less than this share of a velocity takes less of the correction, so that
# grazing ones add no noise.
GRAZING = 0.05

# Hits forget together if they fall on one piece of a face within one slot of time. By the number of
# axes, a face has at least so many pieces along each. In a slot, a particle flies SHARE_OF_BOX.
PIECES = {2: 32, 3: 12}

# A hit's baseline remembers about so many later hits: enough to be quiet, and still up to date.
BASELINE_MEMORY = 8.0

# Weightless molecules

# They are slow, so they stand in only for gas below this share of the rest. A
# reservoir must also send fewer particles than THIN_ELEMENT through an element in the whole run.
# With fewer than THIN_FACE through a whole face, it is thin at any density.
THIN_SHARE, THIN_ELEMENT, THIN_FACE = 0.01, 100, 10

# They cannot tell what a run's last particles are worth. Where that may matter, they stand in only
# below this share.
TRACE_SHARE = 1e-4

# Their crowd is within these, or as large as the gas. Their collisions are all kept, so in a long
# run it makes only so many moves.
CROWDS, WEIGHTLESS_MOVES = (1000, 10_000), 4e6

# Their partners are drawn from a sample of the gas that is quick to sort.
MOST_PARTNERS = 2**16

# The fit reaches so many spreads from the mean velocity, in a cell with so many particles of the
# species. Further out it is extrapolated, which biased a reservoir's gradient by 20 %.
REACH, COMPANY = 2.0, 4

# Their collisions meet the fit between those at a segment's ends. g changes fastest just before a
# window's end, so a segment takes at most this share of the steps that remain until then.
SEGMENT_SHARE = 1 / 4
