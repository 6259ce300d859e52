"""Fitting the map's grain to how well the keyframes agree.

Views that are ten pixels apart share no finer detail. Small surfels then fit one view's edges and
spoil the next one's, while large ones that may move farther find what the views have in common.
They also train on smaller images, which buys many more steps.
"""

from trace_mapping.settings import SurfelSettings

#: Matched corners may miss each other by this much even at exact poses: by pixels from where they
#: are detected, or by radians from noise in their depth.
_NOISE_PIXELS, _NOISE_ANGLE = 3.5, 0.006

#: Each of these settings is multiplied by the factor to this power.
_POWERS: dict[str, float] = {
    "seed_pixels": 1,
    "min_seed_spacing": 1,
    "seed_spacing": 0.5,
    "max_scale": 1,
    "centre_rate": 1,
    "color_rate": 1,
    "opacity_rate": 0.75,
    "scale_rate": 0.75,
    "settling_steps": 1,
    "depth_weight": -0.5,
    "consistency_weight": 0.5,
}


def coarsening(reprojection_error: float, focal: float, most: int) -> int:
    """How many times coarser to map views whose corners are `reprojection_error` radians apart."""
    return min(max(round(reprojection_error / max(_NOISE_PIXELS / focal, _NOISE_ANGLE)), 1), most)


def coarsened(settings: SurfelSettings, factor: int) -> SurfelSettings:
    """The settings for a map that is `factor` times coarser.

    Such surfels stand up to a few centimetres off the surface, too far to mesh them.
    """
    scaled = {
        name: value * factor**power
        for name, power in _POWERS.items()
        if (value := getattr(settings, name)) is not None
    }
    return settings.model_copy(update=scaled | {"mesh_from_depth": True})
