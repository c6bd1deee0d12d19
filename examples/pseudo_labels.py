"""Train on pseudo-labels under autocast, with cluster ids that last from epoch to epoch.

    python examples/pseudo_labels.py

Each epoch clusters the encoder's embeddings of scikit-learn's digits, and teaches the encoder to
give a noisy copy of each image the same cluster. `torchdp.match` keeps the ids, and so the meaning
of the head's outputs. The true digits serve only to print a score. This shows the wiring, and
is no recipe for better embeddings.
"""

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.nn import functional as F

import torchdp

EPOCHS = 5
HEAD_SIZE = 32
FEWEST = 12  # training on its own labels draws clusters together, and never parts them again


def lasting_ids(labels, previous):
    """Renumber `labels`: a cluster keeps its id in `previous`, and a new one takes a free id."""
    ids = torchdp.match(labels, previous)
    is_new = ids < 0
    every = torch.arange(HEAD_SIZE, device=ids.device)
    free = every[~torch.isin(every, ids)]
    ids[is_new] = free[: int(is_new.sum())]
    return ids[labels]


def main():
    torch.manual_seed(0)
    device = "cuda" if torch.cuda.is_available() else "cpu"
    pixels, digits = load_digits(return_X_y=True)
    images = torch.tensor(pixels / 16, dtype=torch.float32, device=device)
    images -= images.mean(0)
    encoder = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 64)).to(device)
    head = nn.Linear(64, HEAD_SIZE).to(device)
    optimizer = torch.optim.Adam([*encoder.parameters(), *head.parameters()], lr=2e-3)
    autocast = torch.autocast(device, dtype=torch.bfloat16)

    targets = torch.full((len(images),), -1, device=device)
    for epoch in range(EPOCHS):
        with autocast:
            # Half precision and requires_grad are fine as they are. The labels stay on the device.
            result = torchdp.stclu(
                encoder(images), metric="cosine", min_clusters=FEWEST, max_clusters=HEAD_SIZE
            )
        previous, targets = targets, lasting_ids(result.labels, targets)

        for batch in torch.randperm(len(images), device=device).split(64):
            noisy = images[batch] + 0.2 * torch.randn_like(images[batch])
            with autocast:
                loss = F.cross_entropy(head(encoder(noisy)), targets[batch])
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()

        kept = (targets == previous).float().mean()
        print(
            f"epoch {epoch}: {result.n_clusters} clusters, {kept:.0%} of rows kept their id, "
            f"loss {loss.item():.2f}, ARI {torchdp.scores.ari(digits, targets):.2f}"
        )


if __name__ == "__main__":
    main()
