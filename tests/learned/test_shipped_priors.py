"""The shipped priors on new links, beside the published figures that they must beat."""

import pytest
import torch

import torchce
from torchce import LMMSE, Covariance, nmse, pretrained, sample_cdl
from torchce.learned.unfolded import SharedSupportSBL
from torchce.study import evaluate, train
from torchce.study.evaluation.published import published_points
from torchce.study.settings.schema import build_system

CONFIG = evaluate.COMMAND.compose(["experiment=published_cdl"])
SYSTEM = build_system(CONFIG.system)


def published(curve, model, highest_db):
    """The SNRs and the errors of a curve that `experiment=published_cdl` draws."""
    points = [
        (it.settings["snr_db"], it.value)
        for it in published_points(CONFIG.published)
        if it.label.startswith(curve) and it.case == f"CDL-{model}"
    ]
    return torch.tensor([point for point in points if point[0] <= highest_db]).T


def curve_db(scheme, model, snr_db, links, rng, **options):
    """The mean NMSE at each SNR, all in one batch."""
    options = options or {"delay_spread": 0}
    paths = sample_cdl(scheme.system, links * len(snr_db), model, generator=rng, **options)
    estimate = scheme(paths, snr_db.repeat_interleave(links), rng)
    return 10 * nmse(estimate.channel, paths, scheme.system).view(-1, links).mean(1).log10()


def test_lmmse_with_the_bs_covariance_alone_gives_the_published_curve(rng):
    examples = sample_cdl(SYSTEM, 50, "C", delay_spread=0, generator=rng)
    fitted = torchce.fit_covariance(examples, SYSTEM)
    white_at_ud = fitted.power.mean(1, keepdim=True).expand_as(fitted.power)
    scheme = LMMSE(SYSTEM, Covariance(fitted.band, fitted.ud, fitted.bs, white_at_ud), overhead=38)
    snr_db, expected = published("LMMSE", "C", 30)
    torch.testing.assert_close(curve_db(scheme, "C", snr_db, 50, rng), expected, atol=0.3, rtol=0)


def test_the_mixture_beats_rc_flow_on_each_model(rng):
    scheme = pretrained("gmm_cdl")
    assert scheme.system == SYSTEM
    for model in "ABCD":
        snr_db, theirs = published("RC-Flow", model, 20)
        assert len(theirs) == 4 and (curve_db(scheme, model, snr_db, 25, rng) < theirs).all()


def test_the_diffusion_prior_beats_the_score_based_model_on_cdl_c(rng):
    snr_db, theirs = published("Score-based", "C", 10)
    ours = curve_db(pretrained("diffusion_cdl"), "C", snr_db, 8, rng)
    assert len(theirs) == 3 and (ours < theirs - 1).all()


def test_the_unfolded_sbl_beats_a_shared_support_which_beats_its_start():
    learned = pretrained("unfolded")
    schemes = learned, SharedSupportSBL(learned.system), type(learned)(learned.system)
    facing = {"bs_orientation": "random", "ud_orientation": "random"}
    with torch.no_grad():
        trained, shared, start = (
            curve_db(each, "C", torch.zeros(1), 8, torch.Generator().manual_seed(0), **facing)
            for each in schemes
        )
    assert trained < -13 and trained < shared - 2 and shared < start - 0.5


def test_the_training_experiments_have_the_benchmarks_link():
    for name in ("gmm_cdl", "diffusion_cdl"):
        assert build_system(train.COMMAND.compose([f"experiment={name}"]).system) == SYSTEM


@pytest.mark.parametrize("name", ["gmm_cdl", "diffusion_cdl"])
def test_a_shipped_prior_serves_any_number_of_pilots(name, rng):
    few, usual, many = (
        curve_db(pretrained(name, overhead=it), "C", torch.tensor([10.0]), 4, rng)
        for it in (20, 38, 76)
    )
    assert many + 1 < usual < few - 1 < -10


def test_weights_that_hold_their_beams_refuse_another_overhead():
    with pytest.raises(ValueError, match="unfolded was trained for overhead=18, got 9"):
        pretrained("unfolded", overhead=9)
