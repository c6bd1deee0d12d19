"""Train a linear head on frozen embeddings with no labels, so that it groups new rows better.

    python examples/pseudo_labels.py

The loss is contrastive: it pulls each row towards one of its nearest neighbors, and pushes it from
the rest of the batch. Alone, that tears large classes apart. So each round clusters the head's
outputs, and rows that share a pseudo-label push each other less. `Prototypes` carries the labels
and their ids from round to round.

Here the rows are scikit-learn's digits under heavy pixel noise; clean ones leave little to gain.
Their labels serve only to score the held-out quarter.
docs/guides/pseudo-labels.md has figures on real embeddings, and says where this does not gain.
"""

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.nn import functional as F

import torchdp

ROUNDS, STEPS, BATCH_SIZE = 3, 25, 256
NEIGHBORS = 10
TEMPERATURE = 0.15
DISCOUNT = 2.0  # taken off the logit of a negative pair within one cluster


class Head(nn.Module):
    """A linear map of the centered unit rows, which starts as the identity."""

    def __init__(self, x):
        super().__init__()
        self.register_buffer("mean", F.normalize(x).mean(0))
        self.weight = nn.Parameter(torch.eye(x.shape[1], device=x.device))

    def forward(self, x):
        return F.normalize((F.normalize(x) - self.mean) @ self.weight)


def train(x, discount=DISCOUNT):
    """Return the trained head, and the clusters of its outputs."""
    head, prototypes = Head(x), torchdp.nn.Prototypes()
    optimizer = torch.optim.SGD(head.parameters(), lr=1.0, momentum=0.9)
    neighbors = torchdp.knn(head(x), NEIGHBORS).indices
    partners = torch.arange(BATCH_SIZE, device=x.device)
    z = x

    for _ in range(ROUNDS):
        prototypes.refresh(z)
        for batch in torch.randint(len(x), (STEPS, BATCH_SIZE), device=x.device):
            near = neighbors[batch, torch.randint_like(batch, NEIGHBORS)]
            logits = head(x[near]) @ head(x[batch]).T / TEMPERATURE
            labels = prototypes.labels[batch]
            same_cluster = (labels[:, None] == labels).fill_diagonal_(False)
            loss = F.cross_entropy(logits - discount * same_cluster, partners)
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
        z = head(x)
    return head, torchdp.stclu(z, metric="cosine", init=prototypes.labels)


def score(embed, result, x, y, new_x, new_y):
    """Return the new rows' ARI, and the share of their 10 nearest rows of `x` in their class."""
    nearest = torchdp.knn(embed(x), 10, query=embed(new_x), metric="cosine").indices
    precision = (y[nearest] == new_y[:, None]).float().mean().item()
    return torchdp.scores.ari(new_y, result.predict(embed(new_x))), precision


def main():
    torch.manual_seed(0)
    device = "cuda" if torch.cuda.is_available() else "cpu"
    pixels, digits = (torch.tensor(each, device=device) for each in load_digits(return_X_y=True))
    held_out = torch.arange(len(digits), device=device) % 4 == 0
    noisy = pixels.float() + 5 * torch.randn(pixels.shape, device=device)  # pixels go from 0 to 16
    x, new_x = noisy[~held_out], noisy[held_out]

    frozen = nn.Identity(), torchdp.stclu(x, metric="cosine")
    for name, (embed, result) in {"frozen": frozen, "trained": train(x)}.items():
        ari, precision = score(embed, result, x, digits[~held_out], new_x, digits[held_out])
        print(f"{name}: {result.n_clusters} clusters, ARI {ari:.3f}, precision {precision:.3f}")


if __name__ == "__main__":
    main()
