"""Dies of a segmentation fault in native code, while another thread waits for work."""

import ctypes
import queue
import threading


def wait_for_jobs(jobs: "queue.Queue[str]") -> None:
    while True:
        print(jobs.get())


def read_pixels(address: int, width: int, height: int) -> bytes:
    return ctypes.string_at(address, width * height)


def make_thumbnail(name: str) -> bytes:
    buffer = 16  # What a decoder that has failed might return.
    return read_pixels(buffer, 64, 64)


threading.Thread(target=wait_for_jobs, args=[queue.Queue()], daemon=True).start()
make_thumbnail("teapot.png")
