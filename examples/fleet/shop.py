"""A small shop with several bugs. simulate.py runs it as a fleet."""

import asyncio
import errno
import json
import logging
from pathlib import Path
from typing import Any

import treefall

log = logging.getLogger("shop")

PRICES = {"tea": 4.5, "cup": 12.0, "pot": 31.0}
RULES = Path(__file__).with_name("discounts.rules")


def price_of(sku: str) -> float:
    return PRICES[sku]


def line_total(line: dict[str, Any]) -> float:
    return float(price_of(line["sku"]) * line["quantity"])


def checkout(basket: list[dict[str, Any]], customer: str, api_token: str) -> float:
    log.info("checking out %d lines for %s", len(basket), customer)
    total = 0.0
    for line in basket:
        total += line_total(line)
    return total


def preview(basket: list[dict[str, Any]]) -> str:
    totals = map(line_total, basket)
    return f"{sum(totals):.2f}"


def recommend(sku: str) -> list[str]:
    limit = price_of(sku) * 2
    return [other for other, price in PRICES.items() if price <= limit]


def unit_price(order: dict[str, Any]) -> float:
    paid, shipped = order["paid"], order["shipped"]
    return float(round(paid / len(shipped), 2))


def read_coupon(text: str) -> Any:
    return json.loads(text)["code"]


def write_invoice(number: int, free_bytes: int) -> None:
    path = f"/var/invoices/{number}.pdf"
    if free_bytes < 80_000:
        raise OSError(errno.ENOSPC, "No space left on device", path)


def connect(address: str) -> None:
    raise ConnectionResetError(f"connection to {address} was reset")


async def reserve(warehouse: str, sku: str) -> None:
    try:
        connect(f"{warehouse}.stock.internal:7000")
    except ConnectionError as error:
        raise TimeoutError(f"no answer about {sku!r} in 2.5 s") from error


async def quote_shipping(postcode: str) -> int:
    return int(postcode[:2]) * 40


async def fulfil(sku: str, postcode: str) -> None:
    async with asyncio.TaskGroup() as group:
        for warehouse in ("oslo", "porto", "gdansk"):
            group.create_task(reserve(warehouse, sku), name=warehouse)
        group.create_task(quote_shipping(postcode), name="shipping")


def load_discounts() -> dict[str, Any]:
    """Translates the rules to Python, which has other lines than they do."""
    generated = ""
    for rule in RULES.read_text().split("rule ")[1:]:
        name, takes, gives = rule.strip().split("\n")
        generated += f"def {name}({takes.split(None, 1)[1]}): return {gives.split(None, 1)[1]}\n"
    treefall.register_generated("<discounts>", generated=generated, source=RULES)
    rules: dict[str, Any] = {}
    exec(compile(generated, "<discounts>", "exec"), rules)
    return rules
