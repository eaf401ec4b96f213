"""A small shop with a bug. It knows nothing of Treefall: scripts/demo runs it under the agent."""

import secrets

PRICES = {"tea": 4.5, "cup": 12.0}


def line_total(sku: str, quantity: int) -> float:
    return PRICES[sku] * quantity


def checkout(basket: dict[str, int], api_token: str) -> float:
    total = 0.0
    for sku, quantity in basket.items():
        total += line_total(sku, quantity)
    return total


if __name__ == "__main__":
    print(checkout({"tea": 2, "saucer": 1}, secrets.token_hex()))
