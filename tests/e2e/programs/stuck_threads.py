"""Leaves threads blocked on each kind of Python lock, and prints their names and ids as JSON."""

import concurrent.futures
import importlib
import json
import os
import queue
import sys
import threading
import time

accounts, ledger = threading.RLock(), threading.RLock()
left, right, by_hand = threading.Lock(), threading.Lock(), threading.Lock()
changed, forever = threading.Condition(), threading.Event()
holding = threading.Semaphore(0)


def start(name, target, *args):
    thread = threading.Thread(target=target, args=args, name=name, daemon=True)
    thread.start()
    return thread


def take_both(first, second, both_hold_one):
    with first:
        both_hold_one.wait()
        with second:
            pass


def hold(lock):
    with lock:
        holding.release()
        forever.wait()


def wait_for_change():
    with changed:
        holding.release()
        changed.wait()


def take_by_hand():
    by_hand.acquire(timeout=1000)


class Shop:
    def __init__(self):
        self.jobs = queue.Queue()

    def work(self):
        self.jobs.get()


class SlowFinder:
    def find_spec(self, name, path, target):
        if name == "never_found":
            holding.release()
            forever.wait()


def main():
    threading.stack_size(256 << 10)  # Keeps a core file small.
    pair = threading.Barrier(2)
    payer = start("payer", take_both, accounts, ledger, pair)
    start("auditor", take_both, ledger, accounts, pair)
    pair = threading.Barrier(2)
    start("left", take_both, left, right, pair)
    start("right", take_both, right, left, pair)
    by_hand.acquire()
    start("by hand", take_by_hand)
    start("condition", wait_for_change)
    holding.acquire()
    start("in condition", hold, changed)
    holding.acquire()
    start("after condition", hold, changed)
    start("semaphore", hold, threading.Semaphore(0))
    start("queue", Shop().work)
    start("simple queue", queue.SimpleQueue().get)
    start("future", concurrent.futures.Future().result)
    start("joiner with a name of more than 15 bytes: é", lambda: payer.join())
    start("sleeper", time.sleep, 1000)

    with open("slow_module.py", "w") as module:
        module.write("import __main__\n__main__.holding.release()\n__main__.forever.wait()\n")
    sys.path.insert(0, os.getcwd())
    start("importer", importlib.import_module, "slow_module")
    holding.acquire()
    second = start("second importer", importlib.import_module, "slow_module")
    while not importlib._bootstrap._blocking_on.get(second.ident):
        time.sleep(0.01)
    sys.meta_path.insert(0, SlowFinder())
    start("finder", importlib.import_module, "never_found")
    holding.acquire()
    start("after finder", importlib.import_module, "colorsys")

    print(json.dumps({each.name: each.native_id for each in threading.enumerate()}), flush=True)
    os.read(0, 1)
    os._exit(0)


main()
