"""`Prototypes`: steady ids, logits, and a state that goes through checkpoints."""

import copy
import io

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional as F

import torchdp
from tests.samples import host, same_partition
from torchdp.nn import Prototypes

Y = torch.arange(240) % 6


def rows(y=Y, seed=0):
    noise = torch.randn(len(y), 16, generator=torch.Generator().manual_seed(seed))
    return noise + 14 * torch.eye(16)[y]


def refreshed(z, **options):
    prototypes = Prototypes()
    prototypes.refresh(z, **options)
    return prototypes


def test_logits_are_cosines_to_the_means(device):
    z, prototypes = rows().to(device).requires_grad_(), Prototypes(temperature=0.5)
    labels = prototypes.refresh(z)
    assert same_partition(labels, Y) and labels.device == device and prototypes.n_clusters == 6
    unit = F.normalize(rows())
    means = F.normalize(torch.stack([unit[labels.cpu() == each].mean(0) for each in range(6)]))
    logits = prototypes(z.detach().view(4, 60, 16))
    np.testing.assert_allclose(host(logits).reshape(240, 6), unit @ means.T / 0.5, atol=1e-5)
    assert not prototypes.means.requires_grad


def test_ids_outlast_a_merge_and_a_birth():
    prototypes = refreshed(rows())
    first = prototypes.labels
    assert torch.equal(prototypes.refresh(rows(seed=1)), first)
    # Cluster 0 scatters over the others, and half of cluster 1 leaves for a new place.
    y = Y.where(first != 0, Y[first > 1][:40].repeat_interleave(6))
    y[(first == 1).nonzero()[:15]] = 9
    stays = y == Y
    labels = prototypes.refresh(rows(y))
    assert torch.equal(labels[stays], first[stays]) and set(labels[y == 9].tolist()) == {6}
    assert prototypes.sizes[0] == 0 and prototypes.n_clusters == 6
    logits = prototypes(rows(y))
    assert torch.equal(logits.argmax(1), labels) and (logits[:, 0] == -10).all()
    assert F.cross_entropy(logits, labels, label_smoothing=0.1).isfinite()
    y[(first == 2).nonzero()[:15]] = 12  # an id that has stood empty is used again
    assert set(prototypes.refresh(rows(y))[y == 12].tolist()) == {0}


def test_a_refresh_starts_from_the_last_labels():
    changed = np.zeros(2)
    for seed in range(3):
        rng, y = np.random.default_rng(seed), np.arange(600) % 8
        z = 0.7 * rng.normal(size=(8, 32))[y] + rng.normal(size=(600, 32))
        prototypes = refreshed(z)
        first, z = host(prototypes.labels), z + 0.1 * rng.normal(size=z.shape)
        anew = torchdp.align(torchdp.stclu(z, metric="cosine").labels, first)
        changed += [np.mean(each != first) for each in (anew, host(prototypes.refresh(z)))]
    assert changed[1] < changed[0] / 2


def test_rows_by_index():
    z, order = rows(), torch.randperm(240, generator=torch.Generator().manual_seed(0))
    prototypes = refreshed(z[:120])
    first, again = prototypes.labels, torch.cat([order, order[:3]])
    labels = prototypes.refresh(z[again], indices=again)
    assert torch.equal(labels[:120], first) and same_partition(labels, Y)
    some = order[Y[order] > 0][:120]
    assert torch.equal(prototypes.refresh(z[some], indices=some), labels.where(Y > 0, -1))


def test_options_reach_the_fit():
    z = torch.cat([rows(), -torch.ones(1, 16)])
    assert refreshed(z, noise=True).labels[-1] == -1
    assert refreshed(z, n_clusters=2).n_clusters == 2
    known = (5 - Y).where(torch.arange(240) < 24, -1)
    assert torch.equal(refreshed(rows(), known=known).labels, 5 - Y)


def test_the_bank_may_be_overwritten():
    bank = rows()
    prototypes = refreshed(bank)
    first, logits = prototypes.labels.clone(), prototypes(rows())
    bank.copy_(rows(seed=1))
    assert torch.equal(prototypes(rows()), logits) and torch.equal(prototypes.refresh(bank), first)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_under_autocast_and_inference_mode(dtype):
    head, prototypes = nn.Linear(16, 16, bias=False), Prototypes()
    nn.init.eye_(head.weight)
    with torch.autocast("cpu", dtype), torch.inference_mode():
        prototypes.refresh(head(rows()))
    with torch.autocast("cpu", dtype):
        loss = F.cross_entropy(prototypes(head(rows())), prototypes.labels)
    loss.backward()
    assert same_partition(prototypes.labels, Y) and prototypes.means.dtype == torch.float32
    assert head.weight.grad.isfinite().all() and head.weight.grad.any()
    assert prototypes(torch.zeros(1, 16, dtype=dtype)).isfinite().all()


def test_a_checkpoint_resumes_with_the_same_ids(device):
    model, file = nn.Sequential(nn.Identity(), refreshed(rows(), known=5 - Y)), io.BytesIO()
    torch.save(model.state_dict(), file)
    for other in Prototypes(), refreshed(rows(Y[:90] % 2)[:, :8]):
        resumed = nn.Sequential(nn.Identity(), other).to(device)
        resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
        np.testing.assert_allclose(host(resumed(rows().to(device))), model(rows()), atol=1e-5)
        assert np.array_equal(host(other.refresh(rows(seed=1))), 5 - Y)
        assert other.labels.device == device


def test_copies_casts_and_averages():
    prototypes = Prototypes()
    averaged = torch.optim.swa_utils.AveragedModel(nn.Sequential(nn.Linear(16, 16), prototypes))
    prototypes.refresh(rows())
    averaged.update_parameters(nn.Sequential(nn.Linear(16, 16), prototypes))
    half = copy.deepcopy(prototypes).half()
    assert half.means.dtype == torch.float16 and torch.equal(half.labels, prototypes.labels)
    assert torch.equal(half(rows().half()).argmax(1), prototypes.labels)


def test_a_wrong_state_is_refused():
    state = refreshed(rows()).state_dict()
    for wrong, message in (
        ({"labels": state["labels"]}, 'Missing key.*"means"'),
        (state | {"more": Y}, 'Unexpected key.*"more"'),
        (state | {"sizes": Y}, r"sizes \(240,\) are not"),
    ):
        with pytest.raises(RuntimeError, match=message):
            Prototypes().load_state_dict(wrong)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: Prototypes()(rows()), "no clusters yet"),
        (lambda p: Prototypes(temperature=0), "temperature=0"),
        (lambda p: p(rows()[:, :8]), r"shape \(240, 8\).*rows of 16"),
        (lambda p: p.refresh(rows()[:100]), "z has 100 rows, but the last labels are of 240"),
        (lambda p: p.refresh(rows() * torch.nan), "z .*NaN"),
        (lambda p: p.refresh(rows(), metric="euclidean"), "no option metric"),
        (lambda p: p.refresh(rows(), indices=Y[:5]), r"indices has shape \(5,\)"),
        (lambda p: p.refresh(rows(), indices=Y - 1), "indices holds -1"),
    ],
)
def test_refusals_leave_the_state_alone(call, message):
    prototypes = refreshed(rows())
    with pytest.raises(ValueError, match=message):
        call(prototypes)
    assert same_partition(prototypes.labels, Y)
