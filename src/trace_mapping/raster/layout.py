"""The arrays that the kernels share, and the constants of the rendering model.

Surfels are stored in groups of sixteen neighbours, one to a lane: `params` is (groups, PARAMS, 16).
The image is cut into tiles of 32 x 32 pixels, and a tile into 64 blocks of 4 x 4, a pixel to a
lane. A surfel projected into a view is a splat; a splat listed in one tile is an entry.
"""

from typing import NamedTuple

from trace_core.arrays import Array

# Rows of `params`. Scales are logarithms and opacity is a logit. All but the last are trained.
CENTRE, ROTATION, SCALE, OPACITY, COLOR, CONFIDENCE = 0, 3, 7, 9, 10, 13
TRAINED, PARAMS = 13, 14
#: Rows of `harmonics`, where colour depends on the view: row 3 c + a is the change of channel c
#: with component a of the unit vector from the camera to the surfel, in the world frame.
HARMONICS = 9
#: The opacity logit of a lane that holds no surfel.
VACANT = -30.0

# Rows of `moments`, Adam's state: each surfel counts its own steps.
MEAN, SQUARE, STEPS, MOMENTS = 0, TRAINED, 2 * TRAINED, 2 * TRAINED + 1
BETA1, BETA2, EPSILON = 0.9, 0.999, 1e-15

# A splat's sixteen numbers. With (dx, dy) from its centre (U, V) to a pixel, its alpha there is
# `algebra.quick_exp` of PEAK + XX dx² + XY dx dy + YY dy².
U, V, XX, XY, YY, PEAK, DEPTH, SLOPE_X, SLOPE_Y, RGB, NORMAL, TRUST = *range(10), 12, 15

# Planes of the image.
IMAGE_RGB, IMAGE_DEPTH, IMAGE_NORMAL, IMAGE_TRUST, IMAGE_OPACITY, PLANES = 0, 3, 4, 7, 8, 9
# Rows of a block while it is blended: the first eight planes' sums, then these.
CLEAR, LIMIT, REST, ROWS = 8, 9, 10, 11
# The losses turn the sums into their gradients, and reuse two rows: for the opacity's gradient,
# and for the inverse length of the blended normal.
OF_OPACITY, INVERSE_NORM = IMAGE_TRUST, LIMIT

TILE, BLOCKS = 32, 64
BATCH = 512  #: a tile's entries are blended this many at a time
QUEUE = BATCH + 32  #: room for one block's splats of a batch, which are listed eight at a time
#: Planes have an empty border, which keeps their rows from sharing a few cache sets.
BORDER_Y, BORDER_X = 2, 32

MAX_LOW_PASS = 0.5
MAX_ALPHA, MIN_ALPHA = 0.99, 1 / 255
MIN_CLEAR = 1e-4  #: a pixel ends below this transmittance
COVERED = 0.1  #: below this transmittance a pixel ignores what lies far behind
EDGE_ON = 0.02  #: surfels seen at a smaller cosine are dropped
GUARD_BAND = 0.2  #: so are those centred more than this share of the image outside it
SIGMAS = 3.33  #: no surfel reaches MIN_ALPHA beyond this many standard deviations
DRAWN, NORMAL_DRAWN = 1e-3, 1e-2  #: opacities above which a pixel has colour loss, and a normal
SMOOTH_SIGMA, SMOOTH_DEPTH = 0.3, 0.01  #: of the smoothness loss
WHITE = 0.999  #: a colour channel above this is saturated
LEAST_NOISE = 1e-12  #: metres, which make the depth loss plain L1
ENDLESS = 1e30


class View(NamedTuple):
    """One camera, as the kernels take it."""

    pose: Array  #: (3, 4) float32 camera-to-world
    fx: float
    fy: float
    cx: float
    cy: float
    width: int
    height: int
    near: float
    low_pass: float  #: px², added to each splat's variances
    sigmas: float  #: a splat skips the blocks beyond this many standard deviations
    gap: float  #: a covered pixel ignores splats more than this many metres behind
    front_only: bool  #: whether surfels that face away are dropped
    reach: Array  #: (tile rows, tile columns) float32: deeper surfels are left out of that tile


class Lists(NamedTuple):
    """The splats of one view, and each tile's entries. Arrays may be longer than is used."""

    groups: Array  #: (G,) int32, the groups in view; splat 16 g + lane comes from groups[g]
    splats: Array  #: (16 G, 16) float32
    spans: Array  #: (G, 5, 16) float32: first and last tile column, first and last row, depth
    first_slot: Array  #: (G + 1,) int64; a group's entries have consecutive slots
    cursors: Array  #: (parts, tiles) int64, for filling `entries` from several threads
    first_entry: Array  #: (tiles + 1,) int64
    entries: Array  #: (E,) int64 by tile: the depth's bits, then the slot in the low half
    spare: Array  #: (E,) int64: room for sorting
    owners: Array  #: (E,) int32 by slot: the splat
    sums: Array  #: (E, 16) float32 by slot: what a pass added up over the entry's pixels


class Tape(NamedTuple):
    """Every pair of a splat and a block that a drawing blended, for the passes after it.

    It ends in a QUEUE for each thread, where pairs that find no room are blended and forgotten.
    """

    runs: Array  #: (batches, BLOCKS + 1) int64: where each block's pairs start, front to back
    members: Array  #: (P,) uint16: the splat's place in its batch
    weights: Array  #: (P, 16) float32: its alpha times the transmittance in front of it
    usage: Array  #: (threads, > MISSED) int64: counts of pairs, in the columns below


# Columns of a tape's usage: what was claimed in a thread's stretch of the tape, what the thread
# asked for in all, and what it found no room for. The tape is whole if nothing was missed.
CLAIMED, ASKED, MISSED = range(3)


class Scratch(NamedTuple):
    """One thread's work space. Kernels are given all of them, stacked along a first axis.

    Arrays may be longer than is used.
    """

    pixels: Array  #: (BLOCKS, ROWS, 16) float32, a tile while it is blended
    finished: Array  #: (8, ROWS, 16) float32: a row of its blocks on their way into the planes
    splats: Array  #: (BATCH, 16) float32, of a batch's entries; U and V from the tile's corner
    sums: Array  #: (BATCH, 16) float32: what a pass adds up for each of them
    covers: Array  #: (8, BATCH) uint8: the blocks that each meets in a row of blocks, a bit each
    marks: Array  #: (BLOCKS, BATCH / 64) uint64: the splats that meet each block, a bit each
    shares: Array  #: (BATCH, 16) float32: a number for each pixel, along one block's queue
    square: Array  #: (16, 16) float32
    notes: Array  #: float32, by block: what the losses tell the neighbouring pixels
    counts: Array  #: uint32, for sorting


class Target(NamedTuple):
    """A keyframe to train on, and the loss's weights. Images are padded like the planes."""

    color: Array  #: (3, H, W) uint8
    depth: Array  #: (H, W) uint16 in `depth_unit` metres, 0 for none
    depth_unit: float
    ignored: Array  #: (H, W) uint8, 1 where the image is not to be believed; empty for nowhere
    gain: Array  #: (3,) float32; the render is multiplied by it
    offset: Array  #: (3,) float32; and then raised by this
    color_steepness: float  #: of the colour gradient around zero error; endless for plain L1
    depth_noise: float  #: metres at 1 m, rising with the depth squared; less error pulls less
    depth_weight: float
    opacity_weight: float
    consistency_weight: float
    smoothness_weight: float


class Rules(NamedTuple):
    """Adam's rates and the limits on a surfel's shape."""

    rates: Array  #: (TRAINED,) float32
    relative_centre_rate: float  #: added to the centres' rate, in widths of a pixel at the surfel
    harmonic_rate: float  #: as a share of the colours' rate
    settling: float  #: a surfel's rates are divided by 1 + settling * steps
    min_log_scale: float
    max_log_scale: float
    max_log_aspect: float
    max_color: float
