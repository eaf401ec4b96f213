"""Twenty distinct functions that call each other, for workload.py. The last one fails."""


def step_1(order, basket):
    sku = f"sku-{order.id}-1"
    return step_2(order, {"sku": sku, "step": basket["step"] + 1})


def step_2(order, basket):
    sku = f"sku-{order.id}-2"
    return step_3(order, {"sku": sku, "step": basket["step"] + 1})


def step_3(order, basket):
    sku = f"sku-{order.id}-3"
    return step_4(order, {"sku": sku, "step": basket["step"] + 1})


def step_4(order, basket):
    sku = f"sku-{order.id}-4"
    return step_5(order, {"sku": sku, "step": basket["step"] + 1})


def step_5(order, basket):
    sku = f"sku-{order.id}-5"
    return step_6(order, {"sku": sku, "step": basket["step"] + 1})


def step_6(order, basket):
    sku = f"sku-{order.id}-6"
    return step_7(order, {"sku": sku, "step": basket["step"] + 1})


def step_7(order, basket):
    sku = f"sku-{order.id}-7"
    return step_8(order, {"sku": sku, "step": basket["step"] + 1})


def step_8(order, basket):
    sku = f"sku-{order.id}-8"
    return step_9(order, {"sku": sku, "step": basket["step"] + 1})


def step_9(order, basket):
    sku = f"sku-{order.id}-9"
    return step_10(order, {"sku": sku, "step": basket["step"] + 1})


def step_10(order, basket):
    sku = f"sku-{order.id}-10"
    return step_11(order, {"sku": sku, "step": basket["step"] + 1})


def step_11(order, basket):
    sku = f"sku-{order.id}-11"
    return step_12(order, {"sku": sku, "step": basket["step"] + 1})


def step_12(order, basket):
    sku = f"sku-{order.id}-12"
    return step_13(order, {"sku": sku, "step": basket["step"] + 1})


def step_13(order, basket):
    sku = f"sku-{order.id}-13"
    return step_14(order, {"sku": sku, "step": basket["step"] + 1})


def step_14(order, basket):
    sku = f"sku-{order.id}-14"
    return step_15(order, {"sku": sku, "step": basket["step"] + 1})


def step_15(order, basket):
    sku = f"sku-{order.id}-15"
    return step_16(order, {"sku": sku, "step": basket["step"] + 1})


def step_16(order, basket):
    sku = f"sku-{order.id}-16"
    return step_17(order, {"sku": sku, "step": basket["step"] + 1})


def step_17(order, basket):
    sku = f"sku-{order.id}-17"
    return step_18(order, {"sku": sku, "step": basket["step"] + 1})


def step_18(order, basket):
    sku = f"sku-{order.id}-18"
    return step_19(order, {"sku": sku, "step": basket["step"] + 1})


def step_19(order, basket):
    sku = f"sku-{order.id}-19"
    return step_20(order, {"sku": sku, "step": basket["step"] + 1})


def step_20(order, basket):
    sku = f"sku-{order.id}-20"
    return basket[sku]
