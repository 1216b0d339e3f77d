"""What a run tells the user, with or without constraints, of why it ended or changed course."""

CHECK = "Test the derivatives with scipy_cubic.diagnostics.check_derivatives."


def success(reason: str) -> str:
    return f"Optimization terminated successfully: {reason}."


def no_progress(reason: str) -> str:
    return f"No further progress is possible: {reason}."


def iteration_limit(maxiter: float) -> str:
    return f"The iteration limit (maxiter={maxiter:.0f}) was reached."


def unbounded(how: str, f: float, size: float) -> str:
    return (
        f"The objective appears to be unbounded below{how}: "
        f"fun has fallen to {f:.3g} and x has reached {size:.3g}."
    )


def bad_start(fault: str) -> str:
    return f"{fault} at x0; a start with finite values is needed."


def replaced_hessian(whose: str, fault: str) -> str:
    return (
        f"The Hessian {whose} {fault}. The run goes on with its own approximation. "
        "scipy_cubic.diagnostics.check_derivatives tests the derivatives."
    )
