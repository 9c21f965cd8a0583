"""A data loader with several processes, and a checkpoint that is renamed into place.

python train.py rdma://server/data
"""

import functools
import multiprocessing
import pickle
import sys

import dafs


def load(client: dafs.Client, names: list[str]) -> int:
    """Runs in a worker, where the client has connected again by itself."""
    return sum(len(sample) for sample in client.read_many(names))


def save(client: dafs.Client, name: str, state: object) -> None:
    """Readers see the old checkpoint or the new one, whole, even after a crash."""
    with client.open(name + ".new", "wb") as file:
        pickle.dump(state, file)
        file.sync()
    client.replace(name + ".new", name)


def main() -> None:
    with dafs.connect(sys.argv[1] if len(sys.argv) > 1 else None) as client:
        client.makedirs("samples", exist_ok=True)
        for index in range(256):
            client.write_bytes(f"samples/{index}", bytes(1000))
        client.flush()

        names = client.glob("samples/*")
        batches = [names[start : start + 32] for start in range(0, len(names), 32)]
        seen = 0
        with multiprocessing.Pool(4) as pool:
            for epoch in range(2):
                seen += sum(pool.imap(functools.partial(load, client), batches))
                save(client, "checkpoint", {"epoch": epoch, "bytes": seen})
        print(pickle.loads(client.read_bytes("checkpoint")))


if __name__ == "__main__":
    main()
