"""Runs shop.py as one host of a fleet, and reports what really fails.

simulate.py HOST past     a day in a moment. It needs libfaketime, whose clock it moves
simulate.py HOST now      a few requests, and then one every so often
"""

import asyncio
import logging
import os
import random
import sys
import time
from collections.abc import Callable

import shop
import treefall

host, mode = sys.argv[1:]
draw = random.Random(host + mode)
discounts = shop.load_discounts()


def release_at(hours_ago: float) -> str:
    """Each is rolled out host by host, staging first."""
    lead = 3 if host == "staging-1" else -int(host[-1]) / 4
    return "1.4.2" if hours_ago < 6 + lead else "1.4.1" if hours_ago < 16 + lead else "1.4.0"


def requests_at(hours_ago: float) -> list[tuple[float, str, Callable[[], object]]]:
    """Those that fail: how many an hour, their route, and the work."""
    release = release_at(hours_ago)
    sku = draw.choice(["saucer", "saucer", "strainer", "tea-cosy"])
    basket = [{"sku": "tea", "quantity": 2}, {"sku": sku, "quantity": draw.randint(1, 4)}]
    customer = f"c-{draw.randint(1000, 9999)}"
    postcode = draw.choice(["0150", "4050", "SW1A"])
    order = {"id": draw.randint(70_000, 79_999), "paid": 21.0, "shipped": []}
    return [
        (5, "/checkout", lambda: shop.checkout(basket, customer, os.urandom(8).hex())),
        (2, "/basket", lambda: shop.preview(basket)),
        (1, "/products/<sku>", lambda: shop.recommend(sku)),
        (24 * (release == "1.4.2"), "/orders/<id>", lambda: shop.unit_price(order)),
        (4 * (release != "1.4.2"), "/coupons", lambda: shop.read_coupon("{code: TEA10}")),
        (
            26 * (host == "web-3"),
            "/invoices",
            lambda: shop.write_invoice(draw.getrandbits(16), 512),
        ),
        (9 if hours_ago < 3 else 0.5, "/fulfil", lambda: asyncio.run(shop.fulfil("pot", postcode))),
        (0.6 * (hours_ago < 14), "/checkout", lambda: discounts["loyalty_discount"](21.0, {})),
    ]


def serve(route: str, work: Callable[[], object]) -> None:
    with treefall.scope({"route": route, "plan": draw.choice(["free", "free", "pro"])}):
        treefall.add_breadcrumb(f"POST {route}", category="http")
        treefall.add_breadcrumb("loaded the session", category="db", data={"rows": 1})
        try:
            work()
        except Exception:
            treefall.capture()


def start(hours_ago: float) -> None:
    environment = "staging" if host == "staging-1" else "production"
    treefall.init(host=host, release=release_at(hours_ago), environment=environment, trail=12)


def run_the_past() -> None:
    traffic = 0.2 if host == "staging-1" else 1
    release = ""
    for minutes_ago in range(30 * 60, 0, -1):
        os.environ["FAKETIME"] = f"-{minutes_ago * 60}"
        if release != (release := release_at(minutes_ago / 60)):
            start(minutes_ago / 60)
        for rate, route, work in requests_at(minutes_ago / 60):
            if draw.random() < traffic * rate / 60:
                serve(route, work)
    treefall.flush(60)


def run_now() -> None:
    start(0)
    while True:
        for rate, route, work in requests_at(0):
            if rate:
                serve(route, work)
        time.sleep(draw.uniform(10, 30))


shop.log.setLevel(logging.INFO)
run_the_past() if mode == "past" else run_now()
