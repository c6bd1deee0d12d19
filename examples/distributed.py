"""Cluster rows that are spread over several processes, one for each GPU if there are any.

torchrun --standalone --nproc-per-node 2 examples/distributed.py
"""

import os

import torch
import torch.distributed as dist

import torchdp


def draw_rows(count: int, seed: int) -> torch.Tensor:
    """Stand in for this rank's share of the embeddings: noise around 8 centers that all share."""
    centers = torch.randn(8, 64, generator=torch.Generator().manual_seed(0))
    generator = torch.Generator().manual_seed(1 + seed)
    members = torch.randint(len(centers), (count,), generator=generator)
    return centers[members] + 0.5 * torch.randn(count, 64, generator=generator)


def main() -> None:
    device = torch.device("cpu")
    if torch.cuda.device_count() >= int(os.environ["LOCAL_WORLD_SIZE"]):
        device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
        torch.cuda.set_device(device)
        dist.init_process_group("nccl", device_id=device)
    else:
        dist.init_process_group("gloo")
    rank = dist.get_rank()

    x = draw_rows(2000 + 500 * rank, rank).to(device)
    result = torchdp.stclu(x, metric="cosine", process_group=dist.group.WORLD)
    own_sizes = result.labels.bincount(minlength=result.n_clusters)
    print(f"rank {rank}: {len(x)} rows, by cluster {own_sizes.tolist()}\n", end="")

    coarse = result.cut(4)  # collective: every rank makes the call
    if rank == 0:  # reading a field is not
        print(f"all ranks: {result.sizes.tolist()}, or in 4 clusters {coarse.sizes.tolist()}")
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
