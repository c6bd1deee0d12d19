"""`Prototypes` inside DistributedDataParallel, with each rank's own rows."""

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DistributedSampler

import torchdp
from tests.samples import host, same_partition
from tests.test_nn import Y, refreshed, rows


def _train(group):
    head, prototypes = nn.Linear(16, 16, bias=False), torchdp.nn.Prototypes()
    nn.init.eye_(head.weight)
    model = nn.parallel.DistributedDataParallel(nn.Sequential(head, prototypes))
    optimizer, labels = torch.optim.SGD(model.parameters(), 0.1), []
    for epoch, y in enumerate([Y[:239].clamp(max=4), Y[:239]]):  # the sampler repeats a row
        x, sampler = rows(y), DistributedSampler(y)
        sampler.set_epoch(epoch)
        own = torch.tensor(list(sampler))
        with torch.autocast("cpu", torch.bfloat16):
            labels.append(host(prototypes.refresh(head(x[own]), indices=own, process_group=group)))
            F.cross_entropy(model(x[own]), prototypes.labels[own]).backward()
        optimizer.step()
    return labels, host(prototypes.means), host(head.weight.detach())


def test_all_ranks_train_on_the_same_ids(two):
    ((first, last), means, weight), other = two.run(_train)
    assert same_partition(last, Y[:239]) and (first == last)[Y[:239] < 4].all()
    assert (last == other[0][1]).all() and (means == other[1]).all()
    assert (weight == other[2]).all() and (weight != torch.eye(16).numpy()).any()


def _labels(group, z, options):
    return host(refreshed(z, process_group=group, **options).labels)


def test_rows_count_in_rank_order(three):
    z = rows().numpy()
    for labels in three.run(_labels, [z[:0], z[:100], z[100:]], [{}] * 3):
        assert (labels == host(refreshed(z).labels)).all()


@pytest.mark.parametrize(
    ("width", "options", "message"),
    [
        (8, {}, "width 16 on rank 0, but .* width 8"),
        (16, {"known": [0] * 240}, "known does not work with process_group"),
        (16, {"n_clusters": 1000}, "n_clusters=1000"),
    ],
)
def test_all_ranks_fail_together(two, width, options, message):
    z = rows().numpy()
    for error in two.errors(_labels, [z, z[:, :width]], [options] * 2):
        with pytest.raises(ValueError, match=message):
            raise error


def _steered(group, name):
    hint = [(0, 1)] if "link" in name else Y
    torchdp.stclu(rows(), process_group=group, **{name: hint})


@pytest.mark.parametrize("name", ["init", "known", "must_link", "cannot_link"])
def test_stclu_refuses_hints_across_ranks(two, name):
    for error in two.errors(_steered, [name] * 2):
        assert f"{name} does not work with process_group" in str(error)
