import talweg


def moments(mean, sd):
    return {"mean": mean, "variance": sd**2, "square": mean**2 + sd**2}


def calibrate(**options):
    targets = {"mean": (1.0, 0.1), "variance": (4.0, 0.3), "square": (5.2, 0.4)}
    return talweg.calibrate(moments, {"mean": (0, 3), "sd": (0.1, 5)}, targets, **{"budget": 200, "out": "."} | options)
