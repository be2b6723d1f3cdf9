"""`Paths` in PyTorch's and Lightning's own machinery for data."""

import dataclasses

import lightning
import pytest
import torch
from torch.utils.data import ConcatDataset, DataLoader, StackDataset
from torch.utils.data._utils.pin_memory import pin_memory

from torchce import Paths, sample_paths


@pytest.fixture
def paths(small, rng):
    return sample_paths(small, 6, (1, 3), generator=rng)


def assert_same(got, expected):
    assert type(got) is Paths
    torch.testing.assert_close(vars(got), vars(expected), rtol=0, atol=0)


def test_joined_batches_of_any_width_and_precision_keep_their_channels(small, rng, paths):
    wide = sample_paths(small, 2, 7, generator=rng, dtype=torch.complex128)
    empty = Paths(**{name: field[:1, :0] for name, field in vars(paths).items()})
    parts = [paths, wide, empty, paths[:0]]
    joined = Paths.cat(iter(parts))
    assert (joined.gain.shape, joined.dtype) == ((9, 7), torch.complex128)
    assert joined.num_paths.tolist() == [*paths.num_paths.tolist(), 7, 7, 0]
    expected = [part.to(torch.float64).frequency_response(small) for part in parts[:3]]
    torch.testing.assert_close(joined.frequency_response(small), torch.cat(expected))


def test_the_gradient_passes_through_a_join(small, rng, paths):
    paths.delay.requires_grad_()
    Paths.cat([paths, sample_paths(small, 1, 5, generator=rng), paths]).delay.sum().backward()
    assert torch.equal(paths.delay.grad, torch.full_like(paths.delay, 2))


def test_joining_nothing_or_a_tensor_is_refused(paths):
    with pytest.raises(ValueError, match="at least one Paths"):
        Paths.cat([])
    with pytest.raises(TypeError, match="only Paths, got Tensor"):
        Paths.cat([paths, paths.gain])


@pytest.mark.parametrize("workers", [0, 1])
def test_a_data_loader_batches_the_links_in_order(paths, workers):
    first, last = DataLoader(paths, batch_size=4, num_workers=workers)
    assert_same(first, paths[:4])
    assert_same(last, paths[4:])


def test_a_data_loader_batches_links_of_unlike_widths_beside_their_labels(small, rng, paths):
    wide = sample_paths(small, 2, 5, generator=rng)
    labelled = StackDataset(link=ConcatDataset([paths, wide]), label=torch.arange(8))
    (batch,) = DataLoader(labelled, batch_size=8)
    assert_same(batch["link"], Paths.cat([paths, wide]))
    assert batch["label"].tolist() == list(range(8))


def test_the_loaders_pinning_reaches_every_field(paths, monkeypatch):
    # Page-locked memory needs an accelerator, so a move to shared memory stands in for it.
    monkeypatch.setattr(torch.Tensor, "pin_memory", lambda tensor: tensor.clone().share_memory_())
    pinned = pin_memory({"link": paths})["link"]
    assert_same(pinned, paths)
    assert all(field.is_shared() for field in vars(pinned).values())


def test_every_field_moves_to_another_device(paths):
    moved = paths.to("meta", non_blocking=True)
    assert all(field.is_meta for field in vars(moved).values())


def test_torch_load_opens_saved_paths_without_running_code(paths, tmp_path):
    torch.save({"links": paths}, tmp_path / "links.pt")
    assert_same(torch.load(tmp_path / "links.pt", weights_only=True)["links"], paths)


class Recorder(lightning.LightningModule):
    def validation_step(self, batch, _):
        self.last = batch
        self.log("links", float(len(batch)))

    def predict_step(self, batch, _):
        return batch


def trainer(folder, precision="32-true"):
    quiet = {"logger": False, "enable_progress_bar": False}
    return lightning.Trainer(
        accelerator="cpu", precision=precision, default_root_dir=folder, **quiet
    )


@pytest.mark.filterwarnings("ignore:.*does not have many workers")
class TestLightning:
    @pytest.mark.parametrize(
        ("precision", "dtype"),
        [("32-true", torch.float32), ("64-true", torch.float64), ("bf16-mixed", torch.float32)],
    )
    def test_casts_a_batch_whole_and_weighs_it_by_its_links(
        self, paths, tmp_path, precision, dtype
    ):
        model, loader = Recorder(), DataLoader(paths, batch_size=4)
        (logged,) = trainer(tmp_path, precision).validate(model, loader, verbose=False)
        assert logged["links"] == pytest.approx((4 * 4 + 2 * 2) / 6)
        assert_same(model.last, paths[4:].to(dtype))
        assert paths.dtype == torch.complex64

    def test_returns_predicted_paths(self, paths, tmp_path):
        batches = trainer(tmp_path).predict(Recorder(), DataLoader(paths, batch_size=4))
        assert_same(Paths.cat(batches), paths)

    def test_may_not_round_directions_to_half_precision(self, paths, tmp_path):
        with pytest.raises(TypeError, match=r"delay needs single or double precision.*bf16-mixed"):
            trainer(tmp_path, "bf16-true").validate(Recorder(), DataLoader(paths), verbose=False)


def test_an_assigned_field_is_checked_and_loses_no_digits(paths):
    delay = paths.delay.double() / 3
    paths.delay = delay
    assert torch.equal(paths.delay, delay)
    assert (paths.dtype, paths.ud.dtype) == (torch.complex128, torch.float64)
    with pytest.raises(ValueError, match="ud must have shape"):
        paths.ud = paths.ud[:1]
    with pytest.raises(dataclasses.FrozenInstanceError, match="'gains'"):
        paths.gains = paths.gain
