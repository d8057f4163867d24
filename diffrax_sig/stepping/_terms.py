"""What a solver asks of the arguments of `diffrax.diffeqsolve`, and what it says if not."""

from typing import Any, NoReturn

import diffrax

from ._fields import find


class _Options(property):
    """The first thing that `diffeqsolve` unpacks, which is itself if given a class."""

    def keys(self) -> NoReturn:
        raise TypeError(
            "solver must be an instance, but got a class; add parentheses, as in "
            "diffrax_sig.SPaRK()."
        )


NO_CONTROL_OPTIONS: Any = _Options(lambda solver: {})


class DrivenDrift(diffrax.AbstractTerm):
    """One step of a drift that is a sum of terms, or is driven by a path other than t."""

    term: diffrax.AbstractTerm
    change: Any

    def vf(self, t: Any, y: Any, args: Any) -> Any:
        return self.term.vf(t, y, args)

    def contr(self, t0: Any, t1: Any, **kwargs: Any) -> Any:
        return self.change

    def prod(self, vf: Any, control: Any) -> Any:
        return self.term.prod(vf, self.change)


def _refuse_adjoint(solver: str, terms: Any) -> None:
    # Diffrax does not export the class.
    if any(type(x).__name__ == "AdjointTerm" for x in _wrapped(terms)):
        raise ValueError(
            f"{solver} cannot solve the equation of diffrax.BacksolveAdjoint; use "
            "diffrax.RecursiveCheckpointAdjoint(), or give the backward pass a solver of "
            "its own with BacksolveAdjoint(solver=diffrax.Heun())."
        )


def _wrapped(term: Any) -> list[Any]:
    return [term, *_wrapped(term.term)] if hasattr(term, "term") else [term]


def require_drift_and_noise(solver: str, terms: Any) -> None:
    _refuse_adjoint(solver, terms)
    parts: Any = terms.terms if isinstance(terms, diffrax.MultiTerm) else (terms,)
    noisy = [bool(find(part, diffrax.AbstractBrownianPath)) for part in parts]
    if noisy == [False, False] and find(parts[1], diffrax.ControlTerm):
        raise ValueError(
            f"{solver} needs the space-time area H of each step, which only a Brownian "
            "path gives, but the control is of another kind; use diffrax_sig.BrownianGrid"
            " or BrownianTree, or for recorded noise diffrax.Heun() (Stratonovich) or "
            "diffrax.Euler() (Itô)."
        )
    if noisy != [False, True] or isinstance(parts[1], diffrax.MultiTerm):
        raise ValueError(
            f"{solver} needs terms of the form MultiTerm(ODETerm(drift), "
            "ControlTerm(diffusion, brownian_path)), in that order, but got "
            f"{len(parts)} term(s) of another form."
        )
