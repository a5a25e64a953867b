import math


def g(u: float) -> float:
    """tanh's value and slope at its middle, but a tail that falls as 1 / u^2. No term cancels in that tail."""
    x = 2.0 * u - 1.0
    root = math.sqrt(1.0 + x * x)
    return 0.5 / (root * (root - x))
