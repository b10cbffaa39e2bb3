"""The rate of `train`'s loader, beside that of torchvision's usual pipeline on the same dataset's images."""

import argparse
import itertools
import time
from collections.abc import Iterable

import torch
from torch.utils.data import DataLoader, RandomSampler
from torchvision.datasets import ImageFolder
from torchvision.transforms import v2

from bbtrain.training.datamodules import DetectorDataModule, one_opencv_thread


def seconds_a_batch(loader: Iterable, count: int) -> float:
    """After a few batches, in which the workers start."""
    ends = [time.perf_counter() for _ in itertools.islice(loader, count + 6)][5:]
    return (ends[-1] - ends[0]) / count


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dataset")
    parser.add_argument("--workers", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--batches", type=int, default=40)
    options = parser.parse_args()
    one_opencv_thread()
    data = DetectorDataModule(options.dataset)
    batches = data.batches(data.new_model(pretrained=False).detector, torch.device("cpu"))
    size = batches.shape.windows + batches.shape.crops
    steps = [v2.RandomResizedCrop(batches.shape.crop_size), v2.ColorJitter(0.4, 0.4, 0.4), v2.PILToTensor()]
    images = ImageFolder(options.dataset, v2.Compose(steps), allow_empty=True)
    print("| workers | batches a second | images a second | as a multiple of torchvision's |")
    print("| --- | --- | --- | --- |")
    for workers in options.workers:
        own = DataLoader(
            batches, None, sampler=range(10**6), num_workers=workers, worker_init_fn=one_opencv_thread
        )
        peer = DataLoader(images, size, sampler=RandomSampler(images, True, 10**6), num_workers=workers)
        ours, theirs = (seconds_a_batch(loader, options.batches) for loader in (own, peer))
        print(f"| {workers} | {1 / ours:.1f} | {size / ours:.0f} | {theirs / ours:.2f} |", flush=True)


if __name__ == "__main__":
    main()
