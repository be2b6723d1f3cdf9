"""The schemes that both commands know by name."""

from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

from torchce.estimators.adaptive import AdaptiveEstimator
from torchce.estimators.linear import LMMSE, LeastSquares
from torchce.estimators.nomp import NOMP
from torchce.estimators.omp import OMP, SWOMP
from torchce.learned.mixture import GaussianMixture
from torchce.learned.unfolded import SharedSupportSBL
from torchce.receivers.joint.receiver import MAX_PATHS, path_cap
from torchce.study.settings.schema import DesignConfig, SchemeConfig, options_of
from torchce.study.settings.schemes import PRETRAINED


@dataclass
class EvaluatedScheme(SchemeConfig):
    """An estimator, and how it appears in the results.

    Attributes:
        label: Its name in a plot's legend; its key by default.
        trials: Run it on only so many of a point's first channels.
        score: Its `"estimate"`, the Cramér-Rao `"bound"` of its training, or `"perfect"` CSI.
        seed: Seeds the start of a module of your own, and the links that it is fitted to.
    """

    label: str | None = None
    trials: int | None = None
    score: str = "estimate"
    seed: int | None = None


class Shipped(NamedTuple):
    """A scheme with shipped weights.

    Attributes:
        label: Its name in a plot's legend.
        settings: The keys of `evaluate.py` that it was trained for, beside its own system.
    """

    label: str
    settings: dict[str, Any]


_LEVEL_PATHS = {"model": "clusters", "rays": 1, "angle_spread_deg": 0, "horizontal": True}
_SENSING = {"metrics": "beamforming_gain", "snr_db": 0, "channel": _LEVEL_PATHS}
_FACING_AT_RANDOM = {"bs_orientation": "random", "ud_orientation": "random"}
SHIPPED = {
    "ping_pong": Shipped("Ping-pong", _SENSING),
    "ping_pong_3bit": Shipped("Ping-pong, 3-bit phases", _SENSING),
    "fixed_beams": Shipped("Learned fixed beams", _SENSING),
    "diffusion_cdl": Shipped(
        "Diffusion prior", {"channel": {"model": "cdl", "cdl": "C", "delay_spread": 0}}
    ),
    "gmm_cdl": Shipped(
        "Mixture of CDL-A to D", {"channel": {"model": "cdl", "cdl": "C", "delay_spread": 0}}
    ),
    "unfolded": Shipped(
        "Unfolded SBL", {"channel": {"model": "cdl", "cdl": "C", **_FACING_AT_RANDOM}}
    ),
}


def built_in_schemes(sector_deg: Any = "${channel.sector_deg}") -> dict[str, EvaluatedScheme]:
    """Each scheme by its name. Sector beams cover `sector_deg`, by default the channels'."""

    def loop(
        label: str, known: bool = False, score: str = "estimate", **design: Any
    ) -> EvaluatedScheme:
        parts = DesignConfig(**design)
        return EvaluatedScheme(label=label, known_count=known, score=score, design=parts)

    def whole(label: str, kind: type, score: str = "estimate", **options: Any) -> EvaluatedScheme:
        model = {"_target_": f"torchce.{kind.__name__}"} | options_of(kind) | options
        return EvaluatedScheme(label=label, model=model, score=score)

    sbl = {"_target_": "torchce.learned.unfolded.SharedSupportSBL"} | options_of(SharedSupportSBL)
    shipped = {"_target_": PRETRAINED, "overhead": None}
    aperture = "full_aperture"
    four_beams: dict[str, Any] = {"tx_beams": 4, "max_paths": path_cap(MAX_PATHS, 4)}
    beams = {"_target_": "torchce.study.training.sector.sector_combiner", "sector_deg": sector_deg}
    sector_beams = {f"{end}_combiner": beams | {"end": end, "slots": None} for end in ("ud", "bs")}
    return {
        "closed_loop": loop("Closed loop"),
        "paper": loop("The paper's design"),
        "known_count": loop("Closed loop, known L", known=True),
        "random_uplink": loop("Closed loop, random uplink", uplink_precoder="random"),
        "centred_count": loop("Closed loop, centred count", count="centred"),
        "orthogonal": loop("Closed loop, orthogonal pilots", pilots="orthogonal"),
        "equal_patches": loop("Closed loop, equal patches", patch=3),
        "full_aperture": loop("Full aperture", receiver=aperture),
        "full_aperture_known_count": loop("Full aperture, known L", True, receiver=aperture),
        "sector_beams": replace(loop("Sector beams", receiver=aperture), parts=sector_beams),
        "nomp": whole("NOMP", NOMP),
        "adaptive": whole("Adaptive loop", AdaptiveEstimator),
        "nomp_4beams": whole("NOMP, 4 beams", NOMP, **four_beams),
        "adaptive_4beams": whole("Adaptive loop, 4 beams", AdaptiveEstimator, **four_beams),
        "adaptive_sector": whole(
            "Adaptive loop, sector beams",
            AdaptiveEstimator,
            search_share=0.5,
            sector_deg=sector_deg,
        ),
        "swomp": whole("SW-OMP", SWOMP),
        "omp": whole("OMP", OMP),
        "ls": whole("LS", LeastSquares),
        "lmmse": whole("LMMSE", LMMSE),
        "gmm": whole("Gaussian mixture", GaussianMixture),
        "shared_support_sbl": EvaluatedScheme(label="SBL, shared support", model=sbl),
        "ls_4beams": whole("LS, 4 beams", LeastSquares, tx_beams=4),
        "lmmse_4beams": whole("LMMSE, 4 beams", LMMSE, tx_beams=4),
        "gmm_4beams": whole("Gaussian mixture, 4 beams", GaussianMixture, tx_beams=4),
        "bound": loop("CRB, closed loop", True, "bound"),
        "full_aperture_bound": loop("CRB, full aperture", True, "bound", receiver=aperture),
        "nomp_bound": whole("CRB, NOMP", NOMP, "bound"),
        "adaptive_bound": whole("CRB, adaptive loop", AdaptiveEstimator, "bound"),
        "perfect": loop("Perfect knowledge", score="perfect"),
        **{
            name: EvaluatedScheme(label=each.label, model=shipped | {"name": name})
            for name, each in SHIPPED.items()
        },
    }


def built_in_label(name: str, scheme: dict[str, Any]) -> str | None:
    """The label of the built-in scheme `name`, unless this is a user's own under that name."""

    def kind(config: dict[str, Any]) -> tuple:
        parts = {part: module.get("_target_") for part, module in config["parts"].items()}
        design = asdict(DesignConfig()) | config["design"]
        return config["model"].get("_target_"), parts, design, config["checkpoint"]

    built_in = built_in_schemes().get(name)
    same = built_in and built_in.score == "estimate" and kind(asdict(built_in)) == kind(scheme)
    return built_in.label if built_in and same else None
