"""Every warning's name and wording. A new one is an entry here, and a row in docs/warnings.md."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any


@dataclass(frozen=True)
class Kind:
    """A reason to doubt a drift. Call it with the facts that its wording names.

    Attributes:
        mimics_coarse_mesh: Whether it makes a drift wild in a way that more cells would not mend.
    """

    name: str
    wording: str
    mimics_coarse_mesh: bool = False

    def __call__(self, **facts: Any) -> "Finding":
        return Finding(self, facts)


@dataclass(frozen=True)
class Finding:
    """One warning. As text it is the name, a colon and the details."""

    kind: Kind
    facts: Mapping[str, Any]
    experiment: int | None = None

    def of_experiment(self, number: int) -> "Finding":
        """Attach the warning to one of several experiments, counted from 1."""
        return replace(self, experiment=number)

    def __str__(self) -> str:
        which = f" (experiment {self.experiment})" if self.experiment else ""
        return f"{self.kind.name}: {self.kind.wording.format(**self.facts)}{which}"


#: The command refines a mesh of its own choosing on a warning of this name.
COARSE_MESH = "Coarse mesh"
#: What to do about noise.
USE_BAYES = "Use --method bayes for a drift with error bars."

# The data do not determine the drift.

FLAT_PROFILE = Kind(
    "Flat profile",
    "the slope is nearly zero {where}, so the drift there cannot be trusted. Use --method bayes, "
    "or add an experiment with a slope there.",
)
FAINT_PROFILE = Kind(
    FLAT_PROFILE.name,
    "the profile is nearly zero {where}, so the drift has nothing to carry there and cannot be "
    "trusted. Use --method bayes, or add an experiment that reaches there.",
)
DEPENDENT_GRADIENTS = Kind(
    "Dependent gradients",
    "the experiments' gradients are nearly parallel or zero {where}, so the drift there cannot be "
    "trusted. The field 'independence' shows where. Add an experiment that rises in another "
    "direction there, or use --method bayes.",
)
NOISE_SWAMPS = Kind(
    "Noise swamps the drift",
    "{where} it can move the drift by {half_width:.2g}, against a typical drift of {typical:.2g}. "
    "{mend}",
)
SMOOTHING_BIAS = Kind(
    "Smoothing bias",
    "the drift may be off by {share:.0%} or more, most of all {where}. The smoothing that the "
    "noise calls for takes away much of it. {mend}",
)
NOTHING_LEARNT = Kind(
    "Nothing learnt",
    "the data say next to nothing about {name}, so its interval is your prior's. The band includes "
    "that, and is only as good as that prior.",
)
CONFOUNDED = Kind(
    "Confounded unknowns",
    "{first} and {second} cannot be told apart (correlation {correlation:+.3f}): the data fix only "
    "a combination of them. Measure one, or quote their intervals and not their values.",
)
FAR_FROM_PRIOR = Kind(
    "Far from its prior",
    "{name} comes out at {value:.3g}, which is {distance:.1f} standard deviations from its "
    "prior's centre, {stated:.3g}. Check that prior, and what else the model may lack.",
)
SPARSE_SAMPLES = Kind(
    "Sparse samples",
    "{share:.0%} of the drift varies from one node to the next, and the samples lie further apart "
    "than the cells. Take more samples, or use --method bayes.",
)
WIDE_BAND = Kind(
    "Wide band",
    "the data say little about the drift {where}, where the band reaches ±{half_width:.2g} "
    "against a typical drift of {typical:.2g}. Quote the band there, not the curve.",
)
FINER_THAN_THE_MODES = Kind(
    "Finer than the modes",
    "the data determine {share:.0%} of the smooth modes that make the drift, so they may hold "
    "finer detail, which the drift and its band leave out. With an experiment for each dimension, "
    "--method monotone resolves as much as the mesh does.",
)
FRAMES_TOO_FAR_APART = Kind(
    "Frames too far apart",
    "each frame hardly resembles the one before (correlation {correlation:.2f}), and no flow was "
    "found that carries one into the next. Neither the flow nor its band can be trusted. Film at "
    "a higher rate, or use dye with larger features.",
)
FILM_NOT_EXPLAINED = Kind(
    "Film not explained",
    "the fit misses the frames by {misfit:.2g} where their noise is {noise:.2g}, in patches and "
    "not at random, so the band is too narrow. Check D, the walls and the edges, and look for "
    "sources, bleaching, uneven light or a flow that changes in time.",
)
STRIPES = Kind(
    "Stripes",
    "the dye does not vary in the direction {direction}, so the film cannot show the flow that "
    "way, whatever the band says. Add a film of another pattern, or give --walls or --along.",
)
FINER_THAN_THE_KNOTS = Kind(
    "Finer than the knots",
    "the film holds finer detail than the flow's knots, which lie {spacing:.2g} apart, so the flow "
    "and its band leave that out. A part of the film gets closer knots.",
)
FINER_THAN_THE_PIXELS = Kind(
    "Finer than the pixels",
    "the fitted dye has fronts or threads that its pixels do not resolve: elements of the next "
    "degree change the frames by {share:.0%} of their spread. The flow and D then make up for the "
    "mesh, and the band is too narrow. Film at a higher resolution.",
)
STRONG_FLUX = Kind(
    "Strong flux",
    "{where} the flow outruns diffusion between the sensors (Péclet number {peclet:.2g} over "
    "{distance:.3g}), so they show its direction but hardly its size. If the model fits, take it "
    "as a lower bound, and set the sensors closer together.",
)
WEAK_SIGNAL = Kind(
    "Weak signal",
    "the readings vary too little, in depth and in time, to show the drift: the band is "
    "±{half_width:.2g} against a drift of {typical:.2g}. Use a longer record, a season with larger "
    "swings, or --varies none.",
)
GAP_IN_A_SERIES = Kind(
    "Gap in a series",
    "no sensor between the ends has readings {where}. The drift and its band there only carry on "
    "the rest of the record, and would miss an event. Do not quote them, and doubt the mean.",
)
FEW_SAMPLES = Kind(
    "Few samples",
    "{count} positions say little about the noise or about how the drift varies. Trust its mean "
    "at most, or measure at more positions.",
)
NO_SAMPLES = Kind(
    "No samples",
    "{where} the drift is a guess from the samples around. Measure there, or leave that part out "
    "of your conclusions.",
)
BEYOND_THE_SAMPLES = Kind(
    "Beyond the samples",
    "none lie around the nodes {where}, so the drift there is a guess from the boundary data. "
    "Sample up to the boundary.",
)
NO_CURVATURE = Kind(
    "Smoothing at its limit",
    "the samples show no curvature beyond the noise, so the shape of the drift comes from the "
    "problem and not from them. {mend}",
)
THROUGH_EVERY_SAMPLE = Kind(
    "Smoothing at its limit",
    "the fit passes through nearly every sample, so the noise could not be told from the profile. "
    "Give the noise if you know it (--noise). {mend}",
)
JUMP_AT_A_LAYER = Kind(
    "Jump at a layer",
    "the drift jumps by {size:.2g} with the diffusivity or the capacity at x = {position}. That "
    "comes from the smoothing, not from the data. Use --method bayes.",
)
UNSMOOTHED_NOISE = Kind(
    "Unsmoothed noise",
    "its second derivative ruins the drift. Use --smoothing auto.",
    mimics_coarse_mesh=True,
)

# The model does not explain the data.

EXTREMUM_INSIDE = Kind(
    "Unexplained data",
    "the profile has a minimum or maximum inside, which no drift can make in a steady state "
    'without a source. The site may be warming or cooling: say initial = "steady" and let the '
    "surface follow a rise that is one of the [unknowns], as the borehole tutorial shows. Or add "
    "the source, or keep only the monotone part.",
    mimics_coarse_mesh=True,
)
IMPLAUSIBLE_DRIFT = Kind(
    "Unexplained data",
    "a closer fit would need a drift that swings implausibly, so the search stopped early. The "
    "model probably lacks something: check the problem, or start from another drift (--guess).",
    mimics_coarse_mesh=True,
)
LARGE_MISFIT = Kind(
    "Large misfit",
    "the fit misses the samples by {misfit:.2g} (RMS), but {source} only {noise:.2g}. The model "
    "does not explain the data: check the coefficients, the boundary conditions, that the drift "
    "may vary and that the data belong to this problem, and look at the residuals in the figure.",
)
POOR_FIT = Kind(
    "Large misfit",
    "the fit misses the samples by {share:.0%} of their standard deviation, and {count} positions "
    "cannot show whether that is noise. If it is, give it (--noise). If not, start from another "
    "drift (--guess), or check the problem.",
)
SERIES_MISFIT = Kind(
    "Large misfit",
    "the fit misses the readings by {misfit:.2g} (RMS), though their noise is only {noise:.2g}. "
    "{where} The band allows for that, but a model that fits would narrow it: check the sensors' "
    "positions and the coefficients, and leave out any hours in air with --window.",
    mimics_coarse_mesh=True,
)
WRONG_CONDUCTIVITY = Kind(
    "Wrong conductivity",
    "the readings fit better with about {factor:.2f} times the stated {name}. {evidence} A wrong "
    "one shifts the drift, and shows as a daily wave in it or in the residuals. Correct it, or fit "
    "it as one of the [unknowns].",
    mimics_coarse_mesh=True,
)
BED_MOVED = Kind(
    "Bed moved",
    "from about {when}, the daily wave passes through {change} bed between the sensors at "
    "x = {top:g} and {next:g}. That suggests {cause}, so one set of depths cannot hold throughout. "
    'Fit each part with its own depths: the first with --window ",{before}" and the second with '
    '--window "{after},".',
    mimics_coarse_mesh=True,
)
SENSOR_OFFSET = Kind(
    "Sensors disagree",
    "an offset: the readings seem off by {sizes}. {evidence} Calibrate the sensors in one "
    "bath, or fit their offsets with [sensors]. Layers that the problem lacks can look the same.",
    mimics_coarse_mesh=True,
)
SENSOR_POSITION = Kind(
    SENSOR_OFFSET.name,
    "a wrong depth: the true position seems to differ from the stated one by {sizes}. {evidence} "
    "Measure the positions again, or fit them with [sensors]. A layer of other conductivity can "
    "look the same.",
    mimics_coarse_mesh=True,
)
SENSOR_CLOCK = Kind(
    SENSOR_OFFSET.name,
    "a clock: the readings seem late by {sizes}. {evidence} Check the loggers' clocks and time "
    "zones. A sensor that responds slowly is late too, which [sensors] can fit.",
    mimics_coarse_mesh=True,
)
SENSOR_EPISODE = Kind(
    "Sensor episode",
    "the sensor at x = {position:g} departs from the others {when}. {behaviour} {evidence} Blank "
    "those readings, or keep the rest of the record with --window.",
    mimics_coarse_mesh=True,
)
PROBE_EPISODE = Kind(
    SENSOR_EPISODE.name,
    "the sensors contradict each other {when}, and no single one is to blame. {evidence} The probe "
    "may have lain in air or in ice, or scour may have changed its depth. Keep the rest of the "
    "record with --window.",
    mimics_coarse_mesh=True,
)
VARYING_FLUX = Kind(
    "Flux varies",
    "it was held steady, but the readings fit better if it changes in time, from about {least:.2g} "
    "to {largest:.2g}{when}. {evidence} Use --varies t.",
    mimics_coarse_mesh=True,
)
SPARSE_READINGS = Kind(
    "Readings too far apart",
    "they come every {pause}, which is too seldom to follow {wave} at x = {position:g}. The "
    "boundary value between them is a guess, so the drift cannot be trusted. Log at least eight "
    "times in a period, or start the interval at a deeper sensor, with --crop.",
    mimics_coarse_mesh=True,
)
SENSORS_REVERSED = Kind(
    "Sensors reversed",
    "the temperature swings first and most at x = {deep:g}, by {large:.2g} against {small:.2g} at "
    "x = {shallow:g}. If x is {axis}, the positions are probably upside down, and so is the sign "
    "of the flux. List --sensors in the order of the columns.",
)
PATTERNED_RESIDUALS = Kind(
    "Patterned residuals",
    "neighbouring samples miss the fit on the same side (correlation {correlation:.2f}). Either "
    "the model lacks something, or the errors reach far; in both cases the drift is less certain "
    "than it looks.",
    mimics_coarse_mesh=True,
)
OSCILLATING_DRIFT = Kind(
    "Oscillating drift",
    "it swings up and down {count} times. Noise that was smoothed or interpolated looks like "
    "that. Use the raw readings. For exact data, say --noise 0.",
    mimics_coarse_mesh=True,
)
OUTLIERS = Kind(
    "Outliers",
    "{count} sample(s) lie far from the fit, the worst at ({position}) by {size:.2g}. Check them, "
    "and remove those that are wrong. --robust sets lone ones aside.",
    mimics_coarse_mesh=True,
)
SPECKS = Kind(
    OUTLIERS.name,
    "{count:,} pixels lie far from the fit, and hold {share:.0%} of its misfit. If they are dust, "
    "bubbles or faults of the camera, --robust sets them aside.",
)
SET_ASIDE = Kind(
    "Samples set aside",
    "--robust gave no weight to the samples {where}. At an end or in a run, a thin layer of "
    "another drift looks just like outliers. Check those readings, and compare with a run without "
    "--robust.",
)
STRETCH_SET_ASIDE = Kind(
    SET_ASIDE.name,
    "--robust set aside {count} readings in a stretch {when}, at x = {positions}. So many together "
    "are an event and no spikes, and the drift leaves it out. {mend}",
)
UNDERSTATED_NOISE = Kind(
    "Understated noise",
    "the samples scatter by {found:.2g}, but their σ is given as {stated:.2g}, so the drift "
    "follows their noise. Correct that σ, or leave it out.",
    mimics_coarse_mesh=True,
)
GAP_IN_A_TABLE = Kind(
    "Gap in a table",
    "{file} has no rows {spans}, so {key} is a straight line there. If it was not, the drift is "
    "wrong. Fill in your best guess.",
)
SPIKE_IN_A_TABLE = Kind(
    "Spike in a table",
    "{file} line {line} has {value:g}, where its neighbours have about {neighbours:g}{others}. It "
    "was used as it stands. If it is no true reading, delete it or write NaN.",
    mimics_coarse_mesh=True,
)
IMPOSSIBLE_READINGS = Kind(
    "Impossible readings",
    "the sensor at {place} read {value:g} {when}{source}, which only a fault explains, such as a "
    "lost sensor or an open circuit. {count:,} reading(s) were set aside. Check those next to "
    "them, which may be false too.",
)
STACKED_EXPERIMENTS = Kind(
    "Stacked experiments",
    "{file} seems to hold several runs, since {evidence}. They were pooled as one, though nothing "
    "shows them to be replicates. Give each run its own file and [[experiment]].",
    mimics_coarse_mesh=True,
)
BOUNDARY_MISMATCH = Kind(
    "Boundary mismatch",
    "at the {side} end the data's {datum} is {found:.{digits}g}, but the problem says "
    "{stated:.{digits}g}. The drift near it is wrong. Check that condition and its sign.",
    mimics_coarse_mesh=True,
)

# The computation fell short.

NOT_CONVERGED = Kind(
    "Not converged",
    "the iteration stopped ({reason}) after {count} steps, so this drift does not explain the "
    "data. Check the problem against the experiment, then try more smoothing or more iterations.",
)
HIGH_CELL_PECLET = Kind(
    COARSE_MESH,
    "the drift outruns diffusion within a cell (cell Péclet number {peclet:.2g}), so the solution "
    "may oscillate. Use more cells (--cells).",
)
UNRESOLVED_DRIFT = Kind(
    COARSE_MESH,
    "{share:.0%} of the drift varies from one node to the next. Use more cells (--cells).{jumps}",
)
MESH_DOMINATES = Kind(
    COARSE_MESH,
    "it may move the drift by {share:.0%}, which is more than the noise does. Use more cells "
    "(--cells).",
)
UNRESOLVED_SAMPLES = Kind(COARSE_MESH, "the samples hold finer detail. Use more cells (--cells).")
UNRESOLVED_SENSORS = Kind(
    COARSE_MESH,
    "a cell of {width:.2g} is too long for sensors that lie {distance:.2g} apart, so the fit "
    "misses them. Use more cells (--cells), or end the interval nearer to the last sensor.",
)
COARSE_TIME_STEPS = Kind(
    "Coarse time steps",
    "with {steps} steps the drift may be off by {share:.0%}. Use more (--steps).",
)
INEXACT_SHORT_CUT = Kind(
    "Inexact solver",
    "the reduced model differs from the plain solve by more than the noise allows, and the mesh is "
    "too large to do without it. Use fewer cells (--cells), or a shorter --window.",
)
MISSED_PULSE = Kind(
    COARSE_TIME_STEPS.name,
    "a pulse or a wave in the source, the boundary data or the drift falls between the {steps} "
    "steps. Use more (--steps), or leave that out.",
)
TINY_CELLS = Kind(
    "Tiny cells",
    "rounding errors swamp the drift {where}. Use larger cells there, or subtract a constant from "
    "u.",
    mimics_coarse_mesh=True,
)
LAYER_INSIDE_A_CELL = Kind(
    "Layer inside a cell",
    "the diffusivity jumps near ({position}), where the mesh has no vertex, and the drift is wrong "
    "there. Put vertices on the layer's edge.",
)
