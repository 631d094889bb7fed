"""Figures as messages give them."""


def spelt_seconds(seconds: float) -> str:
    if seconds < 60:
        return f"{seconds:.0f} s"
    return f"{round(seconds / 60)} min" if seconds < 7200 else f"{seconds / 3600:.0f} h"
